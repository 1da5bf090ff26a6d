import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import sip_numpyro as sip

from ..support.monte_carlo import Z_LIMIT, assert_mean

KEY = jax.random.key(0)

# Each entry builds a distribution from one positive parameter of any shape.
TABLE = {
    "selberg": lambda p: sip.SelbergDirichlet(1.5, p, 4),
    "selberg ordered": lambda p: sip.SelbergDirichlet(p, 1.0, 3, symmetric=True, ordered=True),
    "ensemble": lambda p: sip.GaussianEnsemble(p, 3, loc=1.0, scale=2.0),
    "ensemble ordered": lambda p: sip.GaussianEnsemble(p, 3, ordered=True),
    "generalized": lambda p: sip.GeneralizedSelbergDirichlet([1, 2, 3], p, num_steps=4, unnormalized=True),
    "shifted": sip.ShiftedPoisson,
    "geometric": sip.ShiftedGeometric,
    "sparse": lambda p: sip.SparsePoisson(3.0, gamma=p, max_components=8),
}


@pytest.mark.parametrize("name", TABLE)
def test_batching_plates_pytrees_and_gradients(name, float64):
    build, parameters = TABLE[name], np.array([0.5, 2.0])

    @jax.jit
    def exercise(batch):
        def model():
            with numpyro.plate("outer", 5, dim=-2):
                return numpyro.sample("x", batch)

        x = numpyro.handlers.seed(model, 0)()
        one_by_one = jax.vmap(lambda p, x: build(p).log_prob(x), (0, 1), 1)(parameters, x)
        total = lambda p: build(p).log_prob(x).sum()  # noqa: E731
        slope = (total(parameters + 1e-6) - total(parameters - 1e-6)) / 2e-6
        return x, batch.expand((5, 2)).log_prob(x), one_by_one, jax.grad(total)(parameters).sum(), slope

    x, log_prob, one_by_one, gradient, slope = exercise(build(parameters))
    assert x.shape == (5, 2, *build(1.0).event_shape)
    assert np.all(build(1.0).support(np.asarray(x)))
    np.testing.assert_allclose(log_prob, one_by_one, atol=1e-10)
    np.testing.assert_allclose(gradient, slope, rtol=1e-5)
    with pytest.raises(ValueError, match="must be finite and"):
        build(-1.0)


@pytest.mark.parametrize("name", ["selberg", "ensemble", "generalized"])
def test_gradient_in_the_value(name, float64):
    distribution = TABLE[name](0.7)
    x = np.array([0.1, 0.25, 0.6, 0.05]) if name == "selberg" else np.array([0.1, 0.3, 0.6])
    step = 1e-7 * (np.eye(len(x))[0] - np.eye(len(x))[1])
    rise = jax.jit(distribution.log_prob)(np.stack([x + step, x - step])) @ np.array([0.5, -0.5])
    np.testing.assert_allclose(jax.jit(jax.grad(distribution.log_prob))(x) @ step, rise, rtol=1e-5)


def simplex_rule(num_points=120):
    """Tanh-sinh nodes and weights on the ascending sixth of the 3-simplex, where no wall is crossed."""
    t = np.linspace(-3, 3, num_points)
    u = special.expit(np.pi * np.sinh(t))
    du = np.pi * np.cosh(t) * u * (1 - u) * (t[1] - t[0])
    a, b = np.meshgrid(u, u, indexing="ij")
    increments = np.stack([a / 3, (1 - a) * b / 2, (1 - a) * (1 - b)], -1)
    nodes = np.cumsum(increments, -1).reshape(-1, 3)
    return nodes, (np.outer(du * (1 - u), du) / 6).ravel()


def integrate_simplex(function):
    nodes, weights = simplex_rule()
    orders = [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)]
    return sum(weights @ np.asarray(function(nodes[:, order])) for order in orders)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("alpha", "gamma"), [(0.4, 0.05), (1, 1), (0.5, 12), (40, 0.5), (3, 0)])
def test_selberg_normaliser_and_moments_match_quadrature(alpha, gamma, symmetric, float64):
    weights = sip.SelbergDirichlet(alpha, gamma, 3, symmetric=symmetric)

    def expect(function):
        return integrate_simplex(lambda w: np.exp(weights.log_prob(w))[:, None] * function(w))

    np.testing.assert_allclose(expect(lambda w: np.ones((1, 1))), 1, rtol=1e-4)
    np.testing.assert_allclose(expect(lambda w: w), weights.mean, rtol=1e-4)
    second = weights.covariance_matrix + np.outer(weights.mean, weights.mean)
    products = expect(lambda w: (w[:, :, None] * w[:, None]).reshape(-1, 9))
    np.testing.assert_allclose(products, second.ravel(), rtol=1e-4)
    np.testing.assert_allclose(expect(lambda w: w.prod(1)[:, None] ** 2), weights.product_moment(2), 1e-4)
    pairs = [(0, 1), (0, 2), (1, 2)] if symmetric else [(0, 1)]
    dispersion = expect(lambda w: math.prod(np.abs(w[:, [i]] - w[:, [j]]) for i, j in pairs) ** 1.5)
    np.testing.assert_allclose(dispersion, weights.expected_dispersion(1.5), rtol=1e-4)


@pytest.mark.parametrize("symmetric", [False, True])
def test_ordered_selberg_is_normalised(symmetric, float64):
    weights = sip.SelbergDirichlet(1.5, 1.0, 3, symmetric=symmetric, ordered=True)
    np.testing.assert_allclose(integrate_simplex(jax.jit(lambda w: jnp.exp(weights.log_prob(w)))), 1, 1e-6)


@pytest.mark.parametrize("zeta", [0.05, 1.0, 40.0])
def test_ensemble_normaliser_matches_quadrature(zeta, float64):
    ensemble = sip.GaussianEnsemble(zeta, 3, loc=1.0, scale=2.0, ordered=True)
    spread = 2 * math.sqrt(1 / zeta + 1)
    centres = 1 + np.linspace(-1, 1, 41) * 8 * 2 / math.sqrt(3 * zeta)
    roots, root_weights = special.roots_legendre(80)
    roots, root_weights = (roots + 1) / 2, root_weights / 2
    gaps, gap_weights = 10 * spread * roots**2, 20 * spread * roots * root_weights
    c, a, b = np.meshgrid(centres, gaps, gaps, indexing="ij")
    x = np.stack([0 * a, a, a + b], -1)
    density = np.exp(jax.jit(ensemble.log_prob)(x - x.mean(-1, keepdims=True) + c[..., None]))
    np.testing.assert_allclose(integrate.trapezoid(density @ gap_weights @ gap_weights, centres), 1, 1e-4)


def assert_two_moments(distribution):
    x = np.asarray(distribution.sample(KEY, (20_000,)), float)
    assert_mean(x, distribution.mean, "mean")
    centred = x - np.asarray(distribution.mean)
    assert_mean(centred[..., :, None] * centred[..., None, :], distribution.covariance_matrix, "covariance")
    assert_mean(centred**2, distribution.variance, "variance")
    assert np.isfinite(jax.jit(distribution.log_prob)(x)).all()


@pytest.mark.parametrize(("size", "symmetric"), [(1, False), (2, False), (2, True), (5, False), (5, True)])
def test_selberg_draws_match_the_moments(size, symmetric):
    alpha, gamma = np.array([0.01, 0.01, 1, 0.3, 200]), np.array([0, 0.02, 1, 30, 0.5])
    assert_two_moments(sip.SelbergDirichlet(alpha, gamma, size, symmetric=symmetric))


@pytest.mark.parametrize("size", [1, 5])
def test_ensemble_draws_match_the_moments(size):
    assert_two_moments(sip.GaussianEnsemble(np.array([0.001, 0.1, 1, 100]), size, loc=-2.0, scale=0.5))


def test_tiny_alpha_puts_no_false_mass_at_the_centre():
    weights = sip.SelbergDirichlet(0.01, 0.0, 3).sample(KEY, (100_000,))
    assert weights.dtype == np.float32
    for bound in (1e-20, 0.3, 0.4):
        assert_mean(weights[:, 0] < bound, stats.beta(0.01, 0.02).cdf(bound))


def test_no_repulsion_is_the_dirichlet_even_at_ties():
    tied = jnp.array([0.25, 0.25, 0.5])
    free, dirichlet = sip.SelbergDirichlet(2.0, 0.0, 3), dist.Dirichlet(jnp.full(3, 2.0))
    np.testing.assert_allclose(free.log_prob(tied), dirichlet.log_prob(tied), rtol=1e-5)
    np.testing.assert_allclose(jax.grad(free.log_prob)(tied), jax.grad(dirichlet.log_prob)(tied), rtol=1e-5)
    assert sip.SelbergDirichlet(2.0, 0.1, 3).log_prob(tied) == -np.inf


@pytest.mark.parametrize(
    ("alpha", "gamma", "symmetric"),
    [([2, 5, 2], 1, False), pytest.param([0.5, 3, 20], 3, True, marks=pytest.mark.extended)],
)
def test_generalized_draws_and_normaliser_match_quadrature(alpha, gamma, symmetric, float64):
    weights = sip.GeneralizedSelbergDirichlet(alpha, gamma, symmetric=symmetric)
    normaliser = integrate_simplex(lambda w: np.exp(weights.log_prob(w)))
    estimate = weights.estimate_log_normalizer(KEY, 4000)
    assert abs(estimate.value - np.log(normaliser)) < Z_LIMIT * estimate.standard_error < 0.1
    draws = weights.sample(KEY, (4000,))
    for power in (1, 2):
        moment = integrate_simplex(lambda w, k=power: np.exp(weights.log_prob(w))[:, None] * w**k)
        assert_mean(draws**power, moment / normaliser)


def test_learning_the_generalized_parameters_warns():
    def log_prob(gamma):
        return sip.GeneralizedSelbergDirichlet([1, 2, 3], gamma).log_prob(np.array([0.2, 0.3, 0.5]))

    for transform in (jax.grad, jax.jit):
        with pytest.warns(UserWarning, match="unnormalised"):
            transform(log_prob)(1.0)


def test_priors_on_the_number_of_components():
    sizes = np.arange(1, 9)
    shifted = sip.ShiftedPoisson(3.0)
    np.testing.assert_allclose(shifted.log_prob(sizes), stats.poisson(3, loc=1).logpmf(sizes), rtol=1e-5)
    sparse = sip.SparsePoisson(3.0, gamma=0.25)
    np.testing.assert_allclose(np.exp(sparse.log_prob(sizes[:4])), [0.453, 0.453, 0.087, 0.006], atol=6e-4)
    geometric = sip.ShiftedGeometric(3.0)
    np.testing.assert_allclose(geometric.log_prob(sizes), stats.geom(0.25).logpmf(sizes), rtol=1e-5)
    for prior in (shifted, sparse, geometric):
        draws = prior.sample(KEY, (20_000,))
        assert_mean(draws, prior.mean)
        assert_mean((draws - prior.mean) ** 2, prior.variance)


def test_shapes_are_checked():
    with pytest.raises(TypeError, match="num_components must be a plain integer"):
        sip.SelbergDirichlet(1.0, 1.0, 2.5)
    with pytest.raises(ValueError, match="needs 3 entries"):
        sip.GaussianEnsemble(1.0, 3).log_prob(np.zeros(2))
