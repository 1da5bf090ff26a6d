"""Known labels and frequencies, from the data to the results."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs, init_to_value
from scipy import special

import sip_numpyro as sip
from sip_numpyro.model.binding import labels_of
from sip_numpyro.model.reading import table_of
from sip_numpyro.sklearn import SIPClustering
from sip_numpyro.tables.known_labels import known_labels_of
from sip_numpyro.tables.table import as_table

from ..support import models, oracle
from ..support.marks import slow_unless
from ..support.monte_carlo import Z_LIMIT, assert_same_mean, chain_mean

Y, SPECIES = sip.data.penguins()
KNOWN = SPECIES.where((np.arange(len(Y)) % 25 == 0) & (SPECIES != "Gentoo"))


@pytest.mark.extended
@pytest.mark.parametrize("columns", slow_unless([3], [1, 3]))
def test_the_posterior_is_that_of_weighted_prior_draws(columns):
    """The rows 0 and 1 share a name, and row 2 has another. One column and three have different moves."""
    spec = oracle.Spec(columns=columns, cov_scale=6.0, cov_df=6.0)
    y = np.array([[-1.0], [0.8], [0.5], [1.5], [-1.4]]) * [1.0, 0.5, -0.3][:columns]
    draws = oracle.draw_joint(spec, 400_000)
    terms = np.exp(oracle.row_terms(draws, y))
    densities = terms / np.maximum(draws["weights"], 1e-100)[..., None]  # a labelled row has no weight
    first, second = densities[..., 0] * densities[..., 1], densities[..., 2]
    pairs = first[:, :, None] * second[:, None] * (1 - np.eye(spec.capacity))
    weights = pairs.sum((1, 2)) * terms[..., 3:].sum(1).prod(1)
    weights, shares = weights / weights.sum(), special.softmax(oracle.row_terms(draws, y), 1)
    with_second = (pairs.sum(1) * shares[..., 3]).sum(1) / np.maximum(pairs.sum((1, 2)), 1e-300)
    kernel = sip.SIPKernel(models.from_spec(spec), sweeps_per_draw=2)
    mcmc = MCMC(kernel, num_warmup=200, num_samples=20_000, progress_bar=False)
    mcmc.run(jax.random.key(0), y, known_labels=["a", "a", "b", None, None])
    found = mcmc.get_samples(group_by_chain=True)
    assert (found["allocations"][..., :3] == np.array([0, 0, 1])).all()
    for exact, drawn in [
        ((draws["weights"] > 0).sum(1), found["num_components"]),
        (with_second, found["allocations"][..., 3] == 1),
    ]:
        (mean, variance), expected = chain_mean(drawn), weights @ exact
        assert abs(mean - expected) < Z_LIMIT * np.sqrt(
            variance + ((weights * (exact - expected)) ** 2).sum()
        )
    with pytest.warns(UserWarning, match="presses on max_components"):
        assert sip.Posterior.from_mcmc(mcmc).names[:2] == ["a", "b"]


@pytest.mark.extended
@pytest.mark.parametrize("store_allocations", slow_unless([False], [True, False]))
def test_clusters_carry_the_names_and_a_new_one_is_found(store_allocations, tmp_path):
    sip.fit(Y, known_labels=KNOWN, store_allocations=store_allocations, progress_bar=False).save(
        tmp_path / "a.nc"
    )
    posterior = sip.load(tmp_path / "a.nc")
    rows = posterior.to_frame()
    assert posterior.names == ["Adelie", "Chinstrap", "new 1"] == posterior.merged().names
    assert np.mean(rows.cluster.astype(str).replace("new 1", "Gentoo") == SPECIES) > 0.97
    np.testing.assert_allclose(rows.probability[KNOWN.notna()], 1)
    assert posterior.merged(2).names == ["Adelie", "Chinstrap"] and "Chinstrap" in str(posterior.summary())
    assert len(sip.plots.tree(posterior).get_xticks()) == 3 and sip.plots.overview(posterior).size
    # A labelled row's log likelihood is that of its own component alone.
    own = posterior.to_arviz(log_likelihood=True)["log_likelihood"]["y"].values[0, 0, 0]
    draw = {name: x[0] for name, x in posterior.samples.items()}
    assert own == pytest.approx(
        oracle.row_terms(draw, Y.to_numpy()[:1])[0, 0] - np.log(draw["weights"][0]), abs=1e-3
    )


@pytest.mark.extended
def test_the_estimator_takes_known_labels_with_gaps_and_many_rows():
    rng, truth = np.random.default_rng(0), np.arange(6000) % 3
    x = np.array([[0, 0], [8, 0], [0, 8]])[truth] + rng.normal(size=(6000, 2))
    x[5::50, 0] = np.nan
    known = np.where((np.arange(6000) > 5990) & (truth < 2), 1 - truth, -1)
    estimator = SIPClustering(missing="impute").fit(x, known_labels=known)
    assert estimator.cluster_names_.tolist() == [0, 1, 2]
    assert np.mean(estimator.labels_ == np.array([1, 0, 2])[truth]) > 0.99


@pytest.mark.extended
def test_frequencies_give_the_posterior_of_the_expanded_table(tmp_path):
    counts = np.ones(len(Y), int)
    counts[[0, 1, 200, 201]] = [3, 0, 0, 1]
    model, y = sip.SIPMixture(num_components=3), Y.set_axis([f"p{row}" for row in range(len(Y))])
    sip.fit(y, model, frequencies=counts, progress_bar=False).save(tmp_path / "a.nc")
    posterior, whole = (
        sip.load(tmp_path / "a.nc"),
        sip.fit(y.loc[y.index.repeat(counts)], model, progress_bar=False),
    )
    np.testing.assert_array_equal(posterior.samples["means"], whole.samples["means"])
    rows = posterior.to_frame()
    assert rows.index.equals(y.index) and posterior.data.equals(y)
    np.testing.assert_allclose(rows.iloc[:, 2:], whole.predict_proba(y), atol=1e-5)
    assert rows.cluster.tolist() == posterior.partition().tolist() == whole.predict(y).tolist()
    assert posterior.similarity().shape == (342, 342) and posterior.similarity([200, 201])[0, 1] > 0.9
    assert len(posterior.credible_ball().center) == len(posterior.uncertainty()) == len(y)
    outcomes = posterior.outcomes(SPECIES.to_numpy(), posterior.partition())
    pd.testing.assert_frame_equal(outcomes, whole.outcomes(SPECIES.to_numpy().repeat(counts)))
    assert posterior.summary().clusters.sizes.sum() == counts.sum() and sip.plots.overview(posterior).size


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:Some clusters may exist only because of skew")  # repeated rows show it
@pytest.mark.parametrize("path", ["cpu", "accelerator"])
def test_labels_and_frequencies_with_censored_cells_a_start_and_a_checkpoint(path, tmp_path, monkeypatch):
    monkeypatch.setenv("SIP_NUMPYRO_PATH", path)
    y, model = (
        Y.iloc[:, :2].mask(np.arange(684).reshape(-1, 2) % 75 == 0),
        sip.SIPMixture(resolution=0.5, missing="impute", max_components=8),
    )
    run = {
        "known_labels": KNOWN,
        "frequencies": 1 + np.arange(len(y)) % 2,
        "num_warmup": 200,
        "sweeps_per_draw": 1,
    }
    run |= {"init_params": {"allocations": pd.factorize(SPECIES)[0]}, "num_chains": 2, "progress_bar": False}
    sip.fit(y, model, num_samples=100, checkpoint=tmp_path / "run.nc", **run)
    resumed, whole = (
        sip.fit(y, model, num_samples=200, checkpoint=x, **run) for x in (tmp_path / "run.nc", None)
    )
    np.testing.assert_array_equal(resumed.samples["means"], whole.samples["means"])
    rows = resumed.to_frame()
    assert (rows.cluster.astype(str) == KNOWN)[KNOWN.notna()].all() and len(
        resumed.imputed()
    ) == y.isna().sum().sum()
    assert rows.cluster[SPECIES == "Gentoo"].str.startswith("new").mean() > 0.8
    with pytest.raises(ValueError, match="data"):
        sip.fit(y, model, checkpoint=tmp_path / "run.nc", **run | {"known_labels": SPECIES})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"known_labels": ["a", None]}, "one entry for each"),
        ({"known_labels": SPECIES, "model": sip.SIPMixture(num_components=2)}, "3 names"),
        ({"frequencies": np.full(len(Y), 1.5)}, "whole numbers"),
        ({"frequencies": np.full(len(Y), np.nan)}, "at least 0"),
        ({"frequencies": Y.body_mass_g}, "also a clustered column"),
        ({"frequencies": np.full(len(Y), 1e12)}, "memory"),
    ],
)
def test_bad_labels_and_frequencies(arguments, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        sip.fit(Y, **arguments)


def partly_labelled(rates, rows=2000):
    """Two overlapping classes. The second has a share of 0.4."""
    rng = np.random.default_rng(0)
    truth = (np.arange(rows) % 5 < 2).astype(int)
    names = pd.Series(np.array(["control", "case"])[truth])
    return rng.normal(2.0 * truth), names.where(rng.random(rows) < np.array(rates)[truth]), truth


@pytest.mark.extended
@pytest.mark.parametrize("rates", [(0, 0.5), (0.02, 0.8)])
def test_a_share_does_not_depend_on_how_often_its_class_is_labelled(rates):
    y, known, truth = partly_labelled(rates)
    posterior = sip.fit(y, known_labels=known, progress_bar=False)
    clusters, case = posterior.clusters(), posterior.names.index("case")
    assert len(posterior.names) == 2
    assert clusters.lower["weights"][case] < 0.4 < clusters.upper["weights"][case] < 0.5
    # Without labelled controls, a third cluster at times takes a part of the cases.
    among_two = posterior.samples["weights"][posterior.samples["num_clusters"] == 2, case]
    assert np.quantile(among_two, 0.05) > 0.3
    assert abs(clusters.mean["weights"][case] - 0.4) < Z_LIMIT * posterior.samples["weights"][:, case].std()
    # An unlabelled row is less likely to be a case than a new row with the same value is.
    unlabelled, fitted = known.isna(), posterior.to_frame()["probability_case"]
    assert fitted[unlabelled].mean() == pytest.approx(truth[unlabelled].mean(), abs=0.04)
    assert posterior.predict_proba(y)[:, case].mean() == pytest.approx(0.4, abs=0.04)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")
def test_nuts_and_a_block_of_gibbs_have_the_same_shares():
    (y, known, _), mixture = partly_labelled((0.05, 0.5), 300), sip.SIPMixture(num_components=2, gamma=0.0)

    def model():
        numpyro.sample("other", dist.Normal())
        mixture(y, known_labels=known)

    kernels = [
        NUTS(model, init_strategy=init_to_value(values={"means": np.array([[2.0], [0.0]])})),
        Gibbs([(sip.SIPKernel(model), sip.SIPKernel.sites), (NUTS(model), None)]),
    ]
    shares = []
    for kernel in kernels:
        mcmc = MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        posterior = sip.Posterior.from_mcmc(mcmc)
        assert posterior.names == ["case", "control"]
        assert posterior.to_arviz()["posterior"]["label_shares"].shape == (1, 2000, 3)
        shares.append(posterior.samples["weights"][None, :, 0])
    assert_same_mean(*shares)
    assert abs(shares[0].mean() - 0.4) < Z_LIMIT * shares[0].std()


def test_labels_that_a_rule_gave_out_have_no_rates():
    y, at_random, truth = partly_labelled((0, 0.5))
    two = np.column_stack([y, np.random.default_rng(1).normal(size=len(y))])
    for rows, known, expected in [
        (y, at_random, True),
        (y, np.where(truth, "case", None), True),
        (y, np.where(y == y.max(), "case", None), True),
        (y, np.select([y > 2.5, y < -1], ["case", "control"], None), False),
        (two, np.where(two.sum(1) > 3, "case", None), False),
    ]:
        assert labels_of(rows, table_of(sip.SIPMixture(), rows), known).has_own_rates == expected


TWELVE = as_table(np.arange(12.0))
NAMES = ["a", "b", None] * 4


@pytest.mark.parametrize(
    "labels",
    [
        dict(enumerate(NAMES)),
        np.array(["a", "b", np.nan] * 4),
        np.array(["a", "b", -1] * 4),
        np.array(NAMES, str),
        np.array(["a", "b", "nan", "a", "b", "-1", "a", "b", "", "a", "b", " "]),
        pd.Series(["a", "b", "<NA>"] * 4, dtype="category"),
        np.ma.masked_equal(["a", "b", "c"] * 4, "c"),
        ["a", "b", "unknown"] * 4,
        [0, 1, -1] * 4,
        [0, 1, np.nan] * 4,
        [-1, 1, None] * 4,
        ["None", "mild", None] * 4,
    ],
)
def test_the_ways_to_leave_a_row_unlabelled(labels):
    assert known_labels_of(labels, TWELVE).codes.tolist() == [0, 1, -1] * 4


def test_labels_of_evenly_spaced_rows():
    for labels in ({0: "a", 5: "b", 10: "a"}, pd.Series(list("axxxxbxxxxax"))[::5]):
        assert known_labels_of(labels, TWELVE).codes.tolist() == [0, -1, -1, -1, -1, 1, -1, -1, -1, -1, 0, -1]
    assert known_labels_of({0: 0, 1: 1}, TWELVE).counts.tolist() == [1, 1, 10]
    with pytest.raises(ValueError, match="12, which are not in the rows' index"):
        known_labels_of({0: "a", 12: "b"}, TWELVE)


@pytest.mark.parametrize("labels", [[1, 2, 0] * 4, np.array(["a", "b", 0] * 4), np.arange(12) < 3])
def test_zero_may_mean_unlabelled(labels):
    with pytest.raises(ValueError, match="ambiguous"):
        known_labels_of(labels, TWELVE)
    assert known_labels_of(pd.Categorical(labels), TWELVE).codes.min() == 0
