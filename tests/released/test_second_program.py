"""A user's program that uses every name, argument, site and flag that commit 16647dd added."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpyro.infer import Predictive

import sip_numpyro as sip
from sip_numpyro.sklearn import SIPClustering

from .runs import SHORT
from .runs_of_format_2 import MIXED, NAMED, RUNS
from .test_program import KEY, SPECIES, Y, close_figures, command  # noqa: F401

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def posterior():
    run = {"num_chains": 2, "num_warmup": 200, "num_samples": 200, "progress_bar": False}
    return sip.fit(Y.set_axis(NAMED.index), devices=jax.local_devices()[:1], **run)


@pytest.mark.parametrize(
    ("settings", "shapes"),
    [
        ({"cov_factor": True}, {"cov_factor": (2,), "cov_scale": (2,), "covariances": (3, 2, 2)}),
        ({"covariance": "tied", "cov_factor": False}, {"covariance": (2, 2), "covariances": (3, 2, 2)}),
        ({"covariance": "spherical"}, {"variance": (3,), "variances": (3, 2), "cov_scale": ()}),
        ({"family": "student_t"}, {"tail_df": ()}),
        ({"family": "skewed"}, {"skews": (3, 2), "skew_powers": (2,)}),
    ],
)
def test_the_sites_of_each_shape(settings, shapes):
    model = sip.SIPMixture(num_components=3, **settings)
    assert model.settings.keys() >= {"cov_factor", "column_types", "limits"}
    draws = Predictive(model, num_samples=2, parallel=True)(KEY, num_rows=5, num_columns=2)
    assert {name: draws[name].shape[1:] for name in shapes} == shapes


def test_types_and_limits():
    posterior = sip.fit(**RUNS["mixed"], **SHORT)
    shapes = {"means": (20, 3), "rates": (20, 1), "dispersions": (20, 1), "probabilities": (20, 3)}
    assert {name: posterior.samples[name].shape[1:] for name in shapes} == shapes
    assert posterior.samples["tail_df"].shape == (40,)
    assert posterior.data.index.equals(MIXED.index) and "index" in posterior.imputed()
    new = posterior.sample_predictive(5)
    assert isinstance(new, pd.DataFrame) and set(new.species) <= set(SPECIES)
    assert sip.plots.density(posterior, columns=["species"]).has_data()
    assert sip.SIPMixture(column_types="rounded", limits={0: (1, None)}).column_types == "rounded"


def test_tables_of_results(posterior):
    labels = posterior.partition(loss=None)
    frame = posterior.to_frame(labels=labels)
    assert list(frame) == ["cluster", "probability", *map("probability_{}".format, range(3))]
    assert frame.index.equals(NAMED.index) and frame.cluster.tolist() == labels.tolist()
    np.testing.assert_allclose(posterior.classification_table(labels=labels).sum(axis=1), 1, rtol=1e-5)
    assert 0.9 < posterior.summary().relative_entropy <= 1
    outside = pd.DataFrame({"species": SPECIES.to_numpy(), "row": np.arange(342)}, NAMED.index)
    outcomes = posterior.outcomes(variables=outside[::-1], labels=labels, prob=0.8)
    assert list(outcomes) == ["estimate", "lower", "upper"]
    assert outcomes.index.names == ["variable", "cluster"]
    assert outcomes.loc["species=Gentoo", "estimate"].max() > 0.99 and len(outcomes.loc["row"]) == 3
    assert posterior.to_arviz()["observed_data"]["row"].values.tolist() == NAMED.index.tolist()
    for rows in (pl.from_pandas(Y[:3]), pa.table(Y[:3])):
        assert posterior.predict(rows).tolist() == posterior.predict(Y[:3]).tolist()
    ax = plt.subplots()[1]
    drawn = sip.plots.profiles(posterior=posterior, ax=ax, labels=labels, prob=0.5, standardize=False)
    assert ax.has_data() and ax in np.ravel(drawn)


def test_the_estimator():
    estimator = SIPClustering(
        model=sip.SIPMixture(),
        num_components=3,
        max_components=None,
        covariance="diagonal",
        family=None,
        column_types=None,
        limits=None,
        missing="error",
        sweeps_per_draw=2,
        random_state=1,
        **SHORT,
    )
    assert estimator.fit_predict(X=Y, y=None).tolist() == estimator.labels_.tolist()
    assert estimator.fit(X=Y, y=None) is estimator and isinstance(estimator.posterior_, sip.Posterior)
    assert estimator.predict(X=Y).shape == (342,)
    assert estimator.predict_proba(X=Y).shape == (342, estimator.n_clusters_)
    assert estimator.score(X=Y, y=None) == pytest.approx(estimator.score_samples(X=Y).mean())


SURVEY = pd.DataFrame(
    {
        "id": 1000 + 7 * np.arange(342),
        "bill": Y.bill_length_mm,
        "depth": Y.bill_depth_mm.round(),
        "hectograms": Y.body_mass_g // 100,
        "flipper": Y.flipper_length_mm,
        "kind": 1 + pd.factorize(SPECIES)[0],
        "species": SPECIES,
    }
)


def test_read_table(tmp_path):
    SURVEY.mask(SURVEY == 39.1, -99).to_csv(
        tmp_path / "a.txt", sep=";", decimal=",", encoding="cp1250", index=False
    )
    table = sip.read_table(
        path=tmp_path / "a.txt",
        index="id",
        columns=["bill", "flipper"],
        exclude="flipper",
        na=[-99],
        categorical=["kind", "species"],
        rounded="depth",
        count="hectograms",
        encoding="cp1250",
        delimiter=";",
        decimal=",",
        header=True,
        sheet=None,
    )
    assert table.index.tolist() == SURVEY.id.tolist() and list(table) == list(SURVEY)[1:]
    assert table.attrs["columns"] == ["bill", "depth", "hectograms", "kind", "species"]
    assert table.attrs["left_out"] == {"id": "identifier", "flipper": "not requested"}
    assert isinstance(table.attrs["notes"], list) and table.bill.isna().sum() == 1
    assert list(table.kind.cat.categories) == [1, 2, 3] and table.species.dtype == "category"

    SURVEY.to_excel(tmp_path / "a.xlsx", sheet_name="birds", index=False)
    SURVEY.to_parquet(tmp_path / "a.parquet")
    labels = {"variable_value_labels": {"kind": {1: "a", 2: "b", 3: "c"}}, "column_labels": {"bill": "Bill"}}
    pyreadstat.write_sav(SURVEY, str(tmp_path / "a.sav"), **labels)
    pyreadstat.write_dta(SURVEY, str(tmp_path / "a.dta"), **labels)
    for name, options in {"a.xlsx": {"sheet": "birds"}, "a.parquet": {}, "a.sav": {}, "a.dta": {}}.items():
        table = sip.read_table(tmp_path / name, **options)
        assert table.attrs["columns"] == ["bill", "depth", "hectograms", "flipper"]
        assert table.bill.tolist() == SURVEY.bill.tolist() and table.species.tolist() == SPECIES.tolist()
    assert table.attrs["value_labels"] == labels["variable_value_labels"] and table.kind[0] == "a"
    assert table.attrs["column_labels"] == labels["column_labels"]


def test_the_command(tmp_path):
    SURVEY.to_parquet(tmp_path / "in.parquet")
    for covariance in ("tied", "spherical"):
        assert "Read 342 rows" in command(
            tmp_path, f"fit in.parquet --covariance {covariance} --family gaussian --dry-run"
        )
    assert "Read 342 rows" in command(tmp_path, "fit in.parquet --family skewed --dry-run")
    command(
        tmp_path,
        "fit in.parquet --out out --family student_t --rounded depth --count hectograms --categorical kind "
        "--limits bill=:52 --outcomes flipper species --num-components 3 --num-chains 2 --num-warmup 20 "
        "--num-samples 20 --loss binder --quiet",
    )
    assert "Outcomes" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    model = sip.load(tmp_path / "out/posterior.nc").model
    assert (model.family, model.limits) == ("student_t", {"bill": (None, 52)})
    assert model.column_types == {"depth": "rounded", "hectograms": "count", "kind": "categorical"}
    assert "--rows" in command(tmp_path, "check --rows 10000 --seed 1 --help")
