"""``Posterior`` on the penguins."""

import arviz
import h5py
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special

import sip_numpyro as sip
from sip_numpyro import RelabellingWarning
from sip_numpyro.cli.demo import adjusted_rand_index
from sip_numpyro.model.settings import log_size_masses
from sip_numpyro.posterior.posterior import analysis_of
from sip_numpyro.posterior.storage import settings
from sip_numpyro.tables.table import Table

from ..released.test_files import FORMAT_1
from ..support import oracle
from ..support.models import posterior_of

Y, SPECIES = sip.data.penguins()
SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 100, "progress_bar": False}
short_run = pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")


def test_the_penguins(posterior):
    assert posterior.num_clusters()[3] > 0.7 and posterior.num_components().sum() == pytest.approx(1)
    assert adjusted_rand_index(pd.crosstab(SPECIES, posterior.partition())) >= 0.95
    assert "342 rows" in repr(posterior) and "means[body_mass_g]" in str(posterior.summary())
    assert posterior.expected_loss(posterior.partition("binder")) < posterior.expected_loss(SPECIES)


def test_similarity_and_uncertainty(posterior, monkeypatch):
    labels = posterior.samples["allocations"][:, ::20]
    np.testing.assert_allclose(
        posterior.similarity(range(0, 342, 20)), (labels[:, :, None] == labels[:, None]).mean(0)
    )
    own = posterior.predict_proba(Y)[np.arange(342), posterior.partition()]
    np.testing.assert_allclose(posterior.uncertainty(), 1 - own, atol=0.06)
    assert posterior.credible_ball().radius > 0
    monkeypatch.setattr("sip_numpyro.posterior.partitions.partitioning.MAX_SIMILARITY_ROWS", 100)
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
    return posterior_of(sites, Table(np.array([[0, -3], [0, 3]])[truth] + rng.normal(size=(50, 2))))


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
    record = analysis_of(posterior).record
    drawn = np.tile(posterior.partition(), (4, 1000, 1))
    drawn[..., 0] = np.arange(1000) % 3
    drawn[0, 0, 0] = 3
    doubtful = posterior_of({**record.sites, "allocations": drawn}, record.y)
    summary = doubtful.summary(doubtful.partition("binder"))
    assert "Binder's loss" in summary.notes[0] and str(summary).count("Binder's loss") == 1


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
    np.testing.assert_array_equal(log_size_masses(restored), log_size_masses(model))


def test_allocations_left_out_are_drawn_again(posterior):
    record = analysis_of(posterior).record
    sites = {name: value for name, value in record.sites.items() if name != "allocations"}
    without = posterior_of(sites, record.y)
    np.testing.assert_allclose(without.similarity(), posterior.similarity(), atol=0.06)
