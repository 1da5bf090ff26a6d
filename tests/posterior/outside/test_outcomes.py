"""Rows that keep their identity, the figures of a classification, and outcomes."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import special, stats

import sip_numpyro as sip
from benchmarks.outcomes import simulate
from sip_numpyro import DataWarning
from sip_numpyro.model.reading import table_of

from ...support.models import posterior_of
from ...support.monte_carlo import assert_mean


def known_mixture(y, num_draws=400, seed=0):
    """Exact draws of the allocations under two unit normals at 0 and 2.6, whose slots switch now and then."""
    rng, table = np.random.default_rng(seed), table_of(sip.SIPMixture(), y)
    second = special.expit(2.6 * (np.nan_to_num(table.values[:, 0]) - 1.3))
    switched = np.arange(num_draws)[:, None] % 2
    sites = {
        "weights": np.full((num_draws, 2), 0.5),
        "means": 2.6 * (np.arange(2) ^ switched)[..., None],
        "covariances": np.ones((num_draws, 2, 1, 1)),
        "allocations": (rng.random((num_draws, len(second))) < second) ^ switched,
        "num_clusters": np.full(num_draws, 2),
        "imputed": np.zeros((num_draws, np.isnan(table.values).sum())),
    }
    return posterior_of({name: value[None] for name, value in sites.items()}, table), second


VALUES = np.array([-1, 0, 0.5, np.nan, 3, 4])
INDEXES = {
    "text": pd.Index(["007", "b", "=c", "ü", "e", "f"], name="id"),
    "large numbers": pd.Index(2**60 + np.array([5, 3, 1, 0, 2, 9])),
    "repeated": pd.Index([1, 1, 2, 2, 3, 3]),
    "range": pd.RangeIndex(10, 22, 2),
    "times": pd.date_range("2026-03-28", periods=6, tz="Europe/Vienna", name="day")._with_freq(None),  # noqa: SLF001
    "periods": pd.period_range("2026-01", periods=6, freq="M"),
    "categories": pd.CategoricalIndex(list("abcabc"), list("cbaz"), ordered=True),
    "objects": pd.Index([1, "1", 2.5, None, datetime.date(2026, 1, 2), (1, "a")], dtype=object),
    "two levels": pd.MultiIndex.from_product([["x", "y"], [1, 2, 3]], names=["site", "visit"]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_survives_and_reaches_every_answer(kind, tmp_path):
    index = INDEXES[kind]
    known_mixture(pd.DataFrame({"x": VALUES}, index))[0].save(tmp_path / "posterior.nc")
    loaded = sip.load(tmp_path / "posterior.nc")
    for frame in (loaded.data, loaded.to_frame()):
        pd.testing.assert_index_equal(frame.index, index)
    assert loaded.imputed().row.tolist() == [3] and loaded.imputed()["index"].tolist() == [index[3]]
    groups = loaded.to_arviz()
    assert (
        groups["posterior"]["row"].values[1]
        == groups["observed_data"]["row"].values[1]
        in (index[1], str(index.tolist()[1]))
    )
    assert type(loaded.partition()) is type(loaded.uncertainty()) is np.ndarray


def test_the_figures_of_a_classification():
    y = simulate(np.random.default_rng(0), 400).x
    posterior, second = known_mixture(y, 4000)
    labels = (second > 0.5).astype(int)
    rows = posterior.to_frame(labels)
    assert list(rows) == ["cluster", "probability", "probability_0", "probability_1"]
    np.testing.assert_allclose(rows.probability_1, second, atol=4.5 * 0.5 / 4000**0.5)
    np.testing.assert_allclose(rows.probability, 1 - posterior.uncertainty(labels))
    table = posterior.classification_table(labels)
    np.testing.assert_allclose(table[1], [second[labels == 0].mean(), second[labels == 1].mean()], atol=0.003)
    summary = posterior.summary(labels)
    assert summary.relative_entropy == pytest.approx(
        1 - stats.bernoulli(second).entropy().mean() / np.log(2), abs=0.003
    )
    assert "Relative entropy 0.6" in str(summary) and "entropy" not in str(posterior.summary(0 * labels))


def test_outside_variables_are_aligned_or_refused():
    study = simulate(np.random.default_rng(0), 100).rename(index="p{}".format)
    posterior, _ = known_mixture(study[["x"]][10:])
    outside, expected = study[["z", "flag"]], posterior.outcomes(study[["z", "flag"]][10:])
    shuffled = outside.sample(frac=1, random_state=0)
    columns = {name: column[10:].to_numpy() for name, column in outside.items()}
    for form in (
        shuffled,
        {"z": shuffled.z, "flag": outside.flag},
        columns,
        pl.DataFrame(columns),
        pa.table(columns),
    ):
        pd.testing.assert_frame_equal(posterior.outcomes(form), expected)
        pd.testing.assert_frame_equal(posterior.compare(form), posterior.compare(columns))
    labels = posterior.to_frame().cluster
    pd.testing.assert_series_equal(posterior.to_frame(labels[::-1]).cluster, labels)
    for method in (posterior.outcomes, posterior.compare):
        with pytest.raises(ValueError, match="lacks 1 of the clustered rows: 'p99'"):
            method(outside[9:-1])
        with pytest.raises(ValueError, match="duplicates"):
            method(pd.concat([outside, outside]))
    renumbered = outside[10:].reset_index(drop=True)
    with pytest.raises(ValueError, match="plain arrays"):
        posterior.outcomes(renumbered)
    with pytest.warns(DataWarning, match="taken in their own order"):
        posterior.compare(renumbered)


def test_outcomes_of_each_kind():
    study = simulate(np.random.default_rng(0), 300)
    posterior, second = known_mixture(study.x)
    labels, words = (second > 0.5).astype(int), np.where(study.flag, "yes", "no")
    found = posterior.outcomes(
        {"flag": study.flag, "word": words, "z": 1e9 + study.z.mask(study.index < 30)}, labels
    )
    assert found.index.names == ["variable", "cluster"] and list(found) == ["estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(found.loc["word=yes"], found.loc["flag"])
    np.testing.assert_allclose(found.estimate["word=yes"] + found.estimate["word=no"], 1)
    without_offset = posterior.outcomes(study.z.mask(study.index < 30), labels)
    np.testing.assert_allclose(found.loc["z"] - 1e9, without_offset, atol=1e-5)
    with pytest.warns(DataWarning, match=r"Cluster\(s\) \[1\] have under two rows"):
        assert posterior.outcomes(study.z.where(study.x < -0.5), labels).estimate.isna().tolist() == [
            False,
            True,
        ]
    for message, values in {
        "identifier": study.index.astype(str),
        "dates": pd.date_range("2026", periods=300),
    }.items():
        with pytest.raises(ValueError, match=message):
            posterior.outcomes({"other": np.asarray(values)})


def assert_unbiased_and_covering(results):
    estimates, lower, upper = np.moveaxis(results, -1, 0)
    truth = [0, 1, 0.2, 0.6]
    assert_mean(estimates, truth, "estimates")
    assert_mean((lower < truth) & (upper > truth), 0.9, "coverage")


def test_outcomes_are_unbiased_and_cover_where_labels_shrink():
    rng, results, by_label = np.random.default_rng(0), [], []
    for seed in range(300):
        study = simulate(rng, 300)
        posterior, second = known_mixture(study.x, 100, seed)
        results.append(posterior.outcomes(study[["z", "flag"]], (second > 0.5).astype(int)).to_numpy())
        by_label.append(study.z.groupby(second > 0.5).mean().diff().iloc[1])
    assert_unbiased_and_covering(results)
    assert_mean(by_label, 2 * stats.norm.cdf(1.3) - 1, "the difference by label")


@pytest.mark.slow
def test_outcomes_cover_when_the_mixture_is_fitted_too():
    from benchmarks.outcomes import replicate

    assert_unbiased_and_covering([replicate(seed, 1000)[0] for seed in range(100)])


def test_polars_and_arrow_are_read_as_pandas_is():
    frame = pd.DataFrame(
        {
            "x": [1.5, None, 3.0],
            "n": pd.array([1, None, 3], "Int64"),
            "ok": pd.array([True, None, False], "boolean"),
        }
    ).assign(kind=pd.Categorical(["b", "a", None]))
    model = sip.SIPMixture()
    expected = table_of(model, frame)
    for form in (pl.from_pandas(frame), pl.from_pandas(frame).lazy(), pa.Table.from_pandas(frame)):
        table = table_of(model, form)
        pd.testing.assert_frame_equal(table.to_frame(), expected.to_frame())
        np.testing.assert_array_equal(expected.matching(form).values, expected.values)
        assert table.index is None
    assert table_of(model, pl.Series("mass", [1, 2])).names == ("mass",)


def test_an_index_that_only_counts_cannot_pick_rows():
    study = simulate(np.random.default_rng(0), 220)
    kept = study.mask(study.index.to_series() % 15 == 3, axis=0).dropna()
    posterior, second = known_mixture(kept[["x"]].reset_index(drop=True))
    for other in (study.z, study[["z"]], {"z": study.z}, study.z[::-1], study.z[:100]):
        for method in (posterior.outcomes, posterior.compare):
            with pytest.raises(ValueError, match="only counts them"):
                method(other)
    with pytest.raises(ValueError, match="only counts them"):
        posterior.to_frame(study.flag)
    for fit in (sip.fit, sip.fit_map):
        with pytest.raises(ValueError, match="only counts them"):
            fit(posterior.data, sip.SIPMixture(num_components=2), covariates=study[["z"]])
    # The labels that dropna leaves do pick them, and so does a named identifier.
    expected = posterior.outcomes(kept.z.to_numpy()).to_numpy()
    np.testing.assert_array_equal(known_mixture(kept[["x"]])[0].outcomes(study.z), expected)
    named = study.rename_axis("id")
    assert len(known_mixture(named[["x"]][:200])[0].outcomes(named.z)) == 2


def test_outcomes_are_unbiased_on_few_draws_of_many_rows():
    rng, results = np.random.default_rng(0), []
    for seed in range(30):
        study = simulate(rng, 40_000)
        posterior, second = known_mixture(study.x, 10, seed)
        results.append(posterior.outcomes(study[["z", "flag"]], (second > 0.5).astype(int)).to_numpy())
    assert_unbiased_and_covering(results)


def test_outcomes_stay_within_what_the_variable_can_be():
    study = simulate(np.random.default_rng(1), 200)
    posterior, second = known_mixture(study.x)
    # The correction overshoots for a variable that is almost the cluster itself.
    inside = posterior.samples["allocations"][0] == 1
    score, word = np.where(inside, 5, 1), np.select([inside, study.flag], ["a", "b"], "c")
    found = posterior.outcomes({"score": score, "word": word})
    assert found.loc["score"].to_numpy().min() == 1 and found.loc["score"].to_numpy().max() == 5
    np.testing.assert_allclose(found.drop("score").estimate.groupby("cluster").sum(), 1)
    assert ((found.lower <= found.estimate) & (found.estimate <= found.upper)).all()


def test_declared_levels_are_kept_in_every_kind_of_frame():
    frame = pd.DataFrame(
        {
            "site": pd.Categorical([11, 13, 11], [13, 12, 11]),
            "pain": pd.Categorical(["low", "high", "low"], ["low", "mid", "high"], ordered=True),
            "lead": np.array([2.7, 3.1, 2.9], np.float32),
        }
    )
    model = sip.SIPMixture(column_types={"pain": "rounded"}, limits={"lead": (2.7, None)})
    for form in (frame, pa.Table.from_pandas(frame)):
        table = table_of(model, form)
        assert table.levels == {0: (13, 12, 11)} and table.values[:, 1].tolist() == [1, 3, 1]
        assert table.values[0, 2] == 2.7
    assert table.matching(frame.assign(site=12)).values[:, 0].tolist() == [1, 1, 1]
    identifiers = pa.table({"id": [2**60, None, 2**60 + 1]})
    assert len(table_of(sip.SIPMixture(column_types="categorical"), identifiers).levels[0]) == 2
