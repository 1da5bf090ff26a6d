"""Heavy tails, skew, limits and typed columns: their densities, and whole posteriors against exact ones."""

import itertools
from dataclasses import replace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_likelihood
from scipy import special, stats

import sip_numpyro as sip
from sip_numpyro.model.reading import table_of
from sip_numpyro.tables.table import Table

from ...support import mixed_oracle, oracle
from ...support.mixed import model_of
from ...support.mixed_oracle import Shape
from ...support.models import posterior_of
from ...support.monte_carlo import Z_LIMIT, assert_mean, chain_mean
from ...support.oracle import Spec

pytestmark = pytest.mark.filterwarnings("ignore:The posterior presses")

ONE = Spec(columns=1, symmetric=True)
CASES = {
    "t": (Shape(ONE, "student_t", limits=((0, -np.inf, 2.0),)), [[-2.1], [-1.7], [0.3], [2.0], [2.0]]),
    "skewed": (Shape(ONE, "skewed", limits=((0, -1.0, np.inf),)), [[-1.0], [-0.8], [-0.7], [0.4], [3.0]]),
    "mixed": (
        Shape(ONE, rounded=(0,), limits=((0, -1, 2),), counts=1, levels=(2,)),
        [[-1, 0, 0], [-1, 1, 0], [0, 0, 1], [2, 4, 1], [1, 6, 1]],
    ),
}
RUN = {"num_chains": 2, "num_warmup": 200, "num_samples": 8000, "sweeps_per_draw": 2, "progress_bar": False}


def some_draws(shape, count=3):
    draws = mixed_oracle.draw_joint(shape, count)
    names = {"weights", "means", "covariances", "tail_df", "skews", "skew_powers"}
    names |= {name for name in ("dispersions", "probabilities") if draws[name].size}
    return draws, {name: value for name, value in draws.items() if name in names}


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.extended) for name in CASES])
def test_the_density_of_observed_rows_in_any_units(name):
    shape, y = CASES[name]
    (draws, sites), y = some_draws(shape), np.array(y, float)
    expected = special.logsumexp(mixed_oracle.row_terms(shape, draws, y, observed=True), 1)
    table = Table(y, levels={2: (0, 1)} if shape.levels else {})
    for standardize in (False, True):
        model = model_of(shape, standardize=standardize)
        posterior = posterior_of({name: value[None] for name, value in sites.items()}, table, model)
        np.testing.assert_allclose(
            posterior.log_density(y), special.logsumexp(expected, 0) - np.log(3), atol=5e-3
        )
        given = {**sites, "num_components": (sites["weights"] > 0).sum(1)}
        np.testing.assert_allclose(log_likelihood(model, given, y)["y"], expected, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_prior_predictions_follow_the_oracle(name):
    shape, y = CASES[name]
    ours = Predictive(model_of(shape), num_samples=4000)(jax.random.key(0), np.array(y, float))
    ours.pop("y")
    posterior = posterior_of(
        {name: np.asarray(value)[None] for name, value in ours.items()},
        Table(np.array(y, float), levels={2: (0, 1)} if shape.levels else {}),
        model_of(shape),
    )
    drawn = np.asarray(posterior.sample_predictive(1000), float)
    theirs = mixed_oracle.observe(shape, mixed_oracle.draw_joint(shape, 100_000)["y"])[:, 0]
    for edge in (-1, 0, 1.5):
        assert_mean(drawn <= edge, (theirs <= edge).mean(0), f"cells up to {edge}")


def assert_close(draws, expected, error, name):
    found, variance = chain_mean(np.reshape(draws, (RUN["num_chains"], -1)))
    assert abs(found - expected) <= Z_LIMIT * np.sqrt(variance + error**2), (
        f"{name}: {found} against {expected}"
    )


@pytest.mark.extended
@pytest.mark.parametrize("name", CASES)
def test_a_posterior_against_weighted_prior_draws(name):
    shape, y = CASES[name]
    draws = sip.fit(np.array(y, float), model_of(shape), **RUN).samples
    labels = draws["allocations"].astype(int)
    ours = {
        "clusters": draws["num_clusters"],
        "together": labels[:, 0] == labels[:, -1],
        "location": draws["means"][np.arange(len(labels)), labels[:, 0], 0],
    }
    for feature, (expected, error) in mixed_oracle.posterior_means(
        shape, np.array(y, float), 300_000
    ).items():
        assert_close(ours[feature], expected, error, feature)


@pytest.mark.extended
def test_latent_classes_against_enumeration():
    """Every labelling of the rows, with the repelled weights' moments from exact draws. One cell is a gap."""
    y = np.array([[0, 0, 0], [0, 0, 1], [0, np.nan, 0], [1, 1, 2], [1, 1, 2], [1, 0, 2]])
    spec = Spec(columns=0, capacity=3, symmetric=True)
    weights = oracle.draw_joint(replace(spec, columns=1, rows=1), 200_000)["weights"]
    labellings = np.array(list(itertools.product(range(3), repeat=len(y))))
    members = labellings[..., None] == np.arange(3)
    sizes, which = np.unique(members.sum(1), axis=0, return_inverse=True)
    log_masses = np.log([(weights**size).prod(1).mean() for size in sizes])[which.ravel()]
    for column, levels in enumerate((2, 2, 3)):
        counts = members.mT.astype(int) @ (y[:, column, None] == np.arange(levels))
        log_masses += (special.gammaln(1 + counts).sum(-1) - special.gammaln(levels + counts.sum(-1))).sum(1)
    masses = special.softmax(log_masses)

    draws = sip.fit(y, model_of(Shape(spec, levels=(2, 2, 3)), missing="impute"), **RUN).samples
    for count in (1, 2, 3):
        expected = masses[members.any(1).sum(1) == count].sum()
        assert_close(draws["num_clusters"] == count, expected, 0.002, f"{count} clusters")
    for row in (1, 3):
        expected = masses[labellings[:, 0] == labellings[:, row]].sum()
        assert_close(
            draws["allocations"][:, 0] == draws["allocations"][:, row], expected, 0.002, f"row {row}"
        )


@pytest.mark.extended
def test_a_censored_and_a_rounded_column_against_quadrature():
    """In the data's own units, with cells past the limit and a scale whose ends come from the data."""
    y = pd.DataFrame({"cd4": [510, 560, 600, 600, 999, 470, 600, 585], "pain": [1, 1, 1, 2, 3, 2, 1, 4]})
    model = sip.SIPMixture(
        num_components=1,
        covariance="diagonal",
        cov_scale=3.0,
        cov_df=5.0,
        column_types={"pain": "rounded"},
        limits={"cd4": (None, 600)},
    )
    draws = sip.fit(y, model, **RUN).samples
    mean, log_variance = (x[..., None] for x in np.meshgrid(np.linspace(-6, 6, 400), np.linspace(-4, 5, 300)))
    log_prior = (
        -0.1 * mean**2 / 2 + stats.invgamma(2.5, scale=1.5).logpdf(np.exp(log_variance)) + log_variance
    )
    for column, cells in enumerate([np.minimum(y.cd4, 600).to_numpy(), y.pain.to_numpy()]):
        location, scale = cells.mean() + cells.std() * mean, cells.std() * np.exp(log_variance / 2)
        law = stats.norm(location, scale)
        masses = law.cdf(np.where(cells == 4, np.inf, cells + 0.5)) - law.cdf(
            np.where(cells == 1, -np.inf, cells - 0.5)
        )
        log_cells = (
            np.log(masses + 1e-300) if column else np.where(cells < 600, law.logpdf(cells), law.logsf(600))
        )
        shares = special.softmax(log_prior + log_cells.sum(-1, keepdims=True))
        assert_close(draws["means"][:, 0, column], (shares * location).sum(), 0, "mean")
        assert_close(
            np.log(draws["variances"][:, 0, column]), (shares * 2 * np.log(scale)).sum(), 0, "variance"
        )


def test_latent_classes_have_no_locations_but_every_answer(tmp_path):
    """Draws of two classes that are certain, and so need no sampler."""
    truth = np.repeat([0, 1], [30, 20])
    y = pd.DataFrame({"a": np.array(["no", "$yes^$"])[truth], "b": np.where(truth, 2, np.arange(50) % 2)})
    model = sip.SIPMixture(column_types="categorical")
    draw = {
        "weights": [0.6, 0.4],
        "means": np.zeros((2, 0)),
        "probabilities": [[0.1, 0.9, 0.4, 0.4, 0.2], [0.8, 0.2, 0.1, 0.1, 0.8]],
        "allocations": truth,
        "num_clusters": 2,
    }
    sites = {name: np.broadcast_to(value, (2, 5, *np.shape(value))) for name, value in draw.items()}
    posterior_of(sites, table_of(model, y), model).save(tmp_path / "classes.nc")
    loaded = sip.load(tmp_path / "classes.nc")
    assert loaded.data.astype({"a": y.a.dtype, "b": y.b.dtype}).equals(y)
    assert loaded.clusters().to_frame().loc[(1, "probabilities[b=2]"), "mean"] == pytest.approx(0.8)
    assert "probabilities[a=no]" in str(loaded.summary())
    joint = np.array([0.6 * 0.9 * 0.2, 0.4 * 0.2 * 0.8])
    np.testing.assert_allclose(loaded.predict_proba({"b": 2, "a": "no"}), [joint / joint.sum()], rtol=1e-5)
    np.testing.assert_allclose(loaded.log_density({"b": 2, "a": "no"}), np.log(joint.sum()), rtol=1e-5)
    np.testing.assert_allclose(sip.plots.profiles(loaded).lines[1].get_ydata(), [0.2, np.nan, 0.1, 0.1, 0.8])
    sip.plots.clusters(loaded).figure.canvas.draw()
    assert sip.plots.overview(loaded)[0, 0].get_title() == "Profiles"
    plt.close("all")


@pytest.mark.extended
@pytest.mark.parametrize("name", ["skewed", "mixed"])
def test_gradient_methods_get_the_oracles_gradient(name):
    shape, y = CASES[name]
    shape, y = (
        replace(shape, spec=replace(ONE, size="fixed", capacity=2), rounded=(), limits=()),
        np.array(y, float),
    )
    draw = {site: value[0] for site, value in some_draws(shape)[1].items()}

    def theirs(shift):
        terms = mixed_oracle.row_terms(shape, {**draw, "means": draw["means"] + shift}, y, observed=True)
        return special.logsumexp(terms, 0).sum()

    def ours(shift):
        return log_likelihood(model_of(shape), {**draw, "means": draw["means"] + shift}, y, batch_ndims=0)[
            "y"
        ].sum()

    assert jax.jit(jax.grad(ours))(0.0) == pytest.approx((theirs(1e-5) - theirs(-1e-5)) / 2e-5, rel=5e-3)
