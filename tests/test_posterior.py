"""``fit`` and ``Posterior`` on the penguins. All fits of them share one compilation."""

import subprocess
import sys
import warnings
from decimal import Decimal

import arviz
import h5py
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import sip_numpyro as sip
from sip_numpyro.cli.commands import adjusted_rand_index
from sip_numpyro.model.table import Table
from sip_numpyro.posterior import diagnostics, settings
from sip_numpyro.posterior.diagnostics import ConvergenceWarning
from sip_numpyro.posterior.record import Record
from sip_numpyro.posterior.relabel import RelabellingWarning

from . import oracle
from .released.test_files import FORMAT_1

Y, SPECIES = sip.data.penguins()
SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 100, "progress_bar": False}
short_run = pytest.mark.filterwarnings("ignore::sip_numpyro.posterior.diagnostics.ConvergenceWarning")


@pytest.fixture(scope="module")
def posterior():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return sip.fit(Y, progress_bar=False)


def test_the_penguins(posterior):
    assert posterior.num_clusters()[3] > 0.7 and posterior.num_components().sum() == pytest.approx(1)
    assert adjusted_rand_index(pd.crosstab(SPECIES, posterior.partition())) >= 0.95
    assert "342 rows" in repr(posterior) and "means[body_mass_g]" in str(posterior.summary())
    assert posterior.expected_loss(posterior.partition()) < posterior.expected_loss(SPECIES)


@pytest.mark.extended
def test_two_seeds_agree_on_one_compilation(posterior, compilations):
    other = sip.fit(Y, seed=1, progress_bar=False)
    assert not compilations
    assert not np.array_equal(other.samples["gamma"], posterior.samples["gamma"])
    for loss in ("binder", "vi"):
        np.testing.assert_array_equal(other.partition(loss), posterior.partition(loss))


@short_run
def test_units_change_nothing():
    posterior, other = (sip.fit(y, **SHORT) for y in (Y, 1000 * Y + 1e6))
    np.testing.assert_array_equal(other.samples["allocations"], posterior.samples["allocations"])
    np.testing.assert_allclose(other.samples["means"], 1000 * posterior.samples["means"] + 1e6, rtol=1e-9)
    np.testing.assert_allclose(
        other.log_density(1000 * Y + 1e6), posterior.log_density(Y) - 4 * np.log(1000), atol=1e-3
    )


def test_similarity_and_uncertainty(posterior, monkeypatch):
    labels = posterior.samples["allocations"][:, ::20]
    np.testing.assert_allclose(
        posterior.similarity(range(0, 342, 20)), (labels[:, :, None] == labels[:, None]).mean(0)
    )
    np.testing.assert_allclose(posterior.uncertainty(), 1 - posterior.predict_proba(Y).max(1), atol=0.06)
    assert posterior.credible_ball().radius > 0
    monkeypatch.setattr("sip_numpyro.posterior.posterior.MAX_SIMILARITY_ROWS", 100)
    with pytest.raises(ValueError, match="subset"):
        posterior.similarity()


def test_densities_match_the_oracle(posterior):
    draws = {name: value.astype(float) for name, value in posterior.samples.items()}
    by_draw = special.logsumexp(oracle.row_terms(draws, Y.to_numpy()[:5]), 1)
    np.testing.assert_allclose(posterior.log_density(Y[:5]), np.log(np.exp(by_draw).mean(0)), atol=1e-4)
    np.testing.assert_allclose(
        posterior.density_band(Y[:5]), np.quantile(np.exp(by_draw), [0.05, 0.95], 0), rtol=1e-3
    )
    pointwise = posterior.to_arviz(log_likelihood=True).log_likelihood["y"]
    np.testing.assert_allclose(pointwise.values.reshape(4000, -1)[:, :5], by_draw, atol=1e-3)
    new = posterior.sample_predictive(20_000)
    np.testing.assert_allclose([new.mean(0), new.std(0)], [Y.mean(), Y.std()], rtol=0.04)


def test_prediction_matches_columns_by_name(posterior):
    shuffled = Y[Y.columns[::-1]].assign(species=SPECIES)
    assert np.mean(posterior.predict(shuffled) == posterior.partition()) > 0.99
    assert posterior.predict(Y.iloc[0]).shape == (1,)
    with pytest.raises(ValueError, match="3 column.*fitted to 4"):
        posterior.predict(Y.to_numpy()[:, :3])
    with pytest.raises(ValueError, match="lacks the column.*body_mass_g"):
        posterior.predict(Y.drop(columns="body_mass_g"))


def switching(second_mean):
    """Two clusters at (0, -3) and (0, 3), whose labels switch at random; the second may vanish."""
    rng, truth = np.random.default_rng(0), np.repeat([0, 1], [30, 20])
    swapped = rng.integers(2, size=(1, 200))
    slots = np.stack([swapped, 1 - swapped], -1)
    labels = np.where(second_mean[:, None], truth ^ swapped[..., None], swapped[..., None])
    sites = {
        "weights": np.array([0.6, 0.4])[slots],
        "means": np.array([[0, -3], [0, 3]])[slots] + 0.1 * rng.normal(size=(1, 200, 2, 2)),
        "covariances": np.broadcast_to(np.eye(2), (1, 200, 2, 2, 2)),
        "allocations": labels,
        "num_clusters": 1 + second_mean[None],
    }
    return sip.Posterior(Record(sites, {}, Table(rng.normal(size=(50, 2)))), sip.SIPMixture())


def test_relabelling():
    clusters = switching(np.ones(200, bool)).clusters()
    np.testing.assert_allclose(clusters.mean["means"], [[0, -3], [0, 3]], atol=0.03)
    np.testing.assert_allclose(clusters.upper["means"] - clusters.lower["means"], 2 * 0.1645, atol=0.06)
    np.testing.assert_allclose(clusters.mean["weights"], [0.6, 0.4])
    with pytest.warns(RelabellingWarning, match="60%"):
        switching(np.arange(200) < 120).clusters()


def test_the_summary_explains_a_partition_with_too_many_clusters(posterior):
    labels = posterior.partition().copy()
    assert posterior.summary(labels).notes == []
    labels[0] = 3
    note = posterior.summary(labels).notes[0]
    assert "has 4 clusters, though 3 is the most probable number" in note and "Binder" not in note

    # Row 0 joins each of the three clusters in turn, so Binder's loss leaves it alone.
    record = posterior._record
    drawn = np.tile(posterior.partition(), (4, 1000, 1))
    drawn[..., 0] = np.arange(1000) % 3
    drawn[0, 0, 0] = 3
    doubtful = sip.Posterior(Record({**record.sites, "allocations": drawn}, {}, record.y), posterior.model)
    summary = doubtful.summary(doubtful.partition("binder"))
    assert "Binder's loss" in summary.notes[0] and str(summary).count("Binder's loss") == 1


def test_the_overview_follows_the_given_labels(posterior):
    labels = np.arange(342) % 2
    matrix = sip.plots.overview(posterior, labels=labels)[1, 0].images[0].get_array()
    assert matrix[:171, :171].sum() == pytest.approx(posterior.similarity(range(0, 342, 2)).sum())
    plt.close("all")


def test_compared_variables_do_not_affect_each_other(posterior):
    first, second = Y["body_mass_g"], pd.Series(np.random.default_rng(0).normal(size=342))
    alone = [posterior.compare({"v": v}).statistic["v"] for v in (first[::-1], second)]
    with pytest.warns(UserWarning, match="indexes differ"):
        together = posterior.compare({"u": first[::-1], "v": second})
    np.testing.assert_allclose(together.statistic, alone)


def test_decimals_and_dates_are_compared_as_numbers(posterior):
    mass = Y["body_mass_g"]
    days = pd.to_timedelta(mass, "D")
    dates = pd.Timestamp("2000-01-01") + days
    forms = [
        mass.map(Decimal),
        days,
        dates,
        dates.dt.date,
        dates.dt.tz_localize("UTC"),
        dates.dt.to_period("D"),
    ]
    table = posterior.compare(dict(enumerate([mass, *forms])))
    assert set(table.test) == {"one-way ANOVA"}
    np.testing.assert_allclose(table.statistic, table.statistic[0])
    with pytest.raises(ValueError, match="342 levels in 342 rows"):
        posterior.compare({"name": [f"bird {row}" for row in range(342)]})


def test_comparison(posterior):
    rng, labels = np.random.default_rng(0), posterior.partition()
    level = np.minimum(rng.integers(3, size=342) + (labels == 1) * (rng.random(342) < 0.3), 3)
    outside = pd.DataFrame(
        {
            "age": rng.normal(size=342),
            "level": pd.Categorical(level, ordered=True),
            "code": level,
            "species": SPECIES,
        }
    )
    outside.loc[0, "age"] = np.nan
    table = posterior.compare(outside, ordered=["code"])
    anova = stats.f_oneway(*(outside.age[labels == k].dropna() for k in range(3)))
    assert table.p_value["age"] == pytest.approx(anova.pvalue) and table.rows["age"] == 341
    # The multinomial statistic is a weighted sum of the binary ones, each of which is N r^2.
    binary = [342 * np.corrcoef(labels == k, level)[0, 1] ** 2 * np.mean(labels != k) for k in range(3)]
    np.testing.assert_allclose(table.statistic[["level", "code"]], sum(binary))
    assert table.test["species"] == "chi-squared" and table.p_value["species"] < 1e-50


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")  # two clusters fit badly
def test_arviz(posterior):
    data = posterior.to_arviz(log_likelihood=True)
    assert list(data.posterior["means"].column) == list(Y.columns) and data.observed_data["y"].shape == (
        342,
        4,
    )
    assert np.isfinite(data.sample_stats["lp"]).all()
    small = sip.fit(Y, sip.SIPMixture(num_components=2), progress_bar=False).to_arviz(log_likelihood=True)
    table = arviz.compare({"learned": data, "two": small})
    assert (
        np.isfinite(table.filter(regex="^elpd(_loo)?$").to_numpy(float)).all() and table.index[0] == "learned"
    )


def test_diagnostics():
    assert diagnostics.r_hat_and_ess(np.full((4, 50), 3)) == (1.0, 200.0)
    assert diagnostics.problems({"num_clusters": np.full((4, 50), 3)}) == []
    assert "disagree" in diagnostics.problems({"num_clusters": np.repeat([[2], [3]], 50, 1)})[0]
    with pytest.warns(ConvergenceWarning) as caught:
        sip.fit(Y, **{**SHORT, "num_samples": 20})
    assert any("Raise num_samples" in str(warning.message) for warning in caught)


def test_a_count_is_settled_only_in_every_chain():
    counts = np.full((4, 1000), 3)
    counts[0, :390] = 4
    assert "disagree" in diagnostics.problems({"num_clusters": counts})[0]
    counts = np.repeat([3] * 19 + [4], 50).reshape(20, 50)
    assert "disagree" in diagnostics.problems({"num_clusters": counts})[0]
    assert diagnostics.problems({"num_clusters": np.tile(np.repeat([3, 4], [950, 50]), (4, 1))}) == []


def test_chains_that_differ_in_spread_alone_disagree():
    values = np.random.default_rng(0).normal(size=(4, 1000)) * [[1], [1], [1], [5]]
    assert "disagree" in diagnostics.problems({"log_rows": values})[0]


def test_a_run_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="Lower num_samples"):
        sip.fit(Y, num_samples=10**9)


def test_save_and_load(posterior, tmp_path):
    path = tmp_path / "fit.nc"
    posterior.save(path)
    loaded = sip.load(path)
    jax.tree.map(np.testing.assert_array_equal, loaded.samples, posterior.samples)
    assert repr(loaded.model) == repr(posterior.model) and str(loaded.summary()) == str(posterior.summary())
    assert arviz.from_netcdf(path).posterior["gamma"].shape == (4, 1000)
    assert [file.name for file in tmp_path.iterdir()] == ["fit.nc"]


def test_altered_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes((FORMAT_1 / "penguins_posterior.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        file["posterior/gamma"][0, 0] += 1
    with pytest.raises(ValueError, match="fit.nc is damaged"):
        sip.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["sip_numpyro_format"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        sip.load(path)


@pytest.mark.parametrize(
    "prior",
    [
        dist.HalfCauchy(2.0),
        dist.InverseGamma(3.0, 2.0),
        dist.LogNormal(0.0, 0.5),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform()),
    ],
)
def test_settings_survive_as_json(prior):
    model = sip.SIPMixture(gamma=prior, cov_scale=np.eye(2), num_components=dist.DiscreteUniform(1, 5))
    restored = settings.decode(settings.encode(model))
    assert restored.gamma.log_prob(0.7) == pytest.approx(prior.log_prob(0.7))
    np.testing.assert_array_equal(restored._log_sizes, model._log_sizes)


@pytest.mark.extended
@short_run
def test_a_killed_run_resumes_to_the_same_draws(tmp_path):
    path = tmp_path / "run.nc"
    program = f"""
import os, sip_numpyro as sip
from sip_numpyro.fitting import checkpoint
write = checkpoint.Checkpoint.write_if_due
def write_and_die(self):
    self.next_write = 0
    write(self)
    if self.chains.done > 100:
        os._exit(9)
checkpoint.Checkpoint.write_if_due = write_and_die
sip.fit(sip.data.penguins()[0], checkpoint={str(path)!r}, **{SHORT})
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 9
    longer = {**SHORT, "num_samples": 150}
    resumed = sip.fit(Y, checkpoint=path, **longer)
    jax.tree.map(np.testing.assert_array_equal, resumed.samples, sip.fit(Y, **longer).samples)


@short_run
def test_foreign_and_damaged_checkpoints_are_left_alone(tmp_path):
    path = tmp_path / "run.nc"
    sip.fit(Y, checkpoint=path, **SHORT)
    whole = path.read_bytes()
    for content, changes, message in [
        (whole, {"y": Y[::-1]}, "run.nc comes from a run with other data"),
        (whole, {"model": sip.SIPMixture(alpha=2.0)}, "another model"),
        (whole, {"seed": 1}, "another seed"),
        (whole[: len(whole) // 2], {}, "run.nc is damaged"),
        ((FORMAT_1 / "penguins_posterior.nc").read_bytes(), {}, "holds a posterior"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            sip.fit(**{"y": Y, "checkpoint": path, **SHORT, **changes})
        assert path.read_bytes() == content


def test_allocations_left_out_are_drawn_again(posterior):
    record = posterior._record
    sites = {name: value for name, value in record.sites.items() if name != "allocations"}
    without = sip.Posterior(Record(sites, record.stats, record.y), posterior.model)
    np.testing.assert_allclose(without.similarity(), posterior.similarity(), atol=0.06)


def test_plots_use_the_given_axes_and_keep_names_as_text(posterior):
    record, names = posterior._record, ("$a^$ b", "c", "d", "e")
    renamed = sip.Posterior(
        Record(record.sites, record.stats, Table(record.y.values, names)), posterior.model
    )
    figure, axes = plt.subplots(2, 2)
    assert sip.plots.clusters(renamed, axes[0, 0], columns=names[:2]) is axes[0, 0]
    assert len(axes[0, 0].patches) == 3 and axes[0, 0].get_xlabel() == names[0]
    assert len(sip.plots.density(renamed, axes[0, 1]).collections) == 2
    curve = sip.plots.density(renamed, axes[1, 0], columns=[0]).lines[0]
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(1, abs=0.01)
    assert sum(
        bar.get_height() for bar in sip.plots.num_clusters(renamed, axes[1, 1]).patches
    ) == pytest.approx(2, abs=0.01)
    figure.canvas.draw()
    assert len(sip.plots.traces(posterior)[0, 1].lines) >= 4
    plt.close("all")
