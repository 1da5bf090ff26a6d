"""Families that users write."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Gibbs

import sip_numpyro as sip
from sip_numpyro.model.binding import data_of
from sip_numpyro.model.reading import describe

Y = np.random.default_rng(0).normal(size=(60, 2))


def normal(location, params):
    return dist.Normal(location, 1.0)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        (sip.Family(normal, lambda: numpyro.sample("k", dist.Poisson(1.0))), Y, "latent and continuous"),
        (sip.Family(normal, lambda: numpyro.sample("weights", dist.Normal())), Y, "Rename"),
        (
            sip.Family(
                normal, lambda: numpyro.sample("b", dist.Uniform(0, numpyro.sample("a", dist.Gamma(2.0))))
            ),
            Y,
            "fixed support",
        ),
        (sip.Family(normal, location_size=3), Y, "a row has 2"),
        (sip.Family(lambda location, _: dist.Poisson(jnp.exp(location))), [1, 2.5], "Row 1 of y"),
    ],
)
def test_bad_families(family, y, message):
    with pytest.raises(ValueError, match=message):
        sip.fit(y, sip.SIPMixture(family=family))


def spread():
    numpyro.sample("scale", dist.HalfNormal(1.0))


def line(coefficients, params, x):
    return dist.Normal(x @ coefficients, params["scale"])


def units_of(family, y, covariates=None):
    return data_of(describe(sip.SIPMixture(family=family), y), covariates).units.location


@pytest.mark.parametrize(
    "family",
    [sip.Family(normal), sip.Family(lambda location, params: dist.Normal(location, params["scale"]), spread)],
)
def test_the_units_of_a_normal_mean_are_those_of_the_columns(family):
    y = Y * [30, 0.01] + [5000, -1]
    units = units_of(family, y)
    np.testing.assert_allclose((units.center - y.mean(0)) / y.std(0), 0, atol=0.02)
    np.testing.assert_allclose(units.scale, y.std(0), rtol=0.01)


@pytest.mark.extended
@pytest.mark.parametrize(
    "likelihood", [lambda at, _: dist.StudentT(3.0, at, 1.0), lambda at, _: dist.Laplace(at, 1.0)]
)
def test_the_units_follow_a_shift_where_the_likelihood_is_not_concave(likelihood):
    near, far = (units_of(sip.Family(likelihood), Y + shift) for shift in (0, 500))
    np.testing.assert_allclose(far.center - 500, near.center, atol=0.1)
    np.testing.assert_allclose(far.scale, near.scale, rtol=0.1)


@pytest.mark.extended
def test_the_units_of_a_logit_and_of_a_positive_location():
    y = 1.0 * (np.arange(100) < 20)
    units = units_of(sip.Family(lambda at, _: dist.Bernoulli(logits=at)), y)
    np.testing.assert_allclose([units.center[0], units.scale[0]], [np.log(1 / 4), 1 / y.std()], rtol=0.03)
    units = units_of(sip.Family(lambda at, _: dist.Poisson(at, validate_args=False)), counts := 400 + 50 * y)
    np.testing.assert_allclose([units.center[0], units.scale[0]], [counts.mean(), counts.std()], rtol=0.03)


def three_lines():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(240), rng.normal(size=240)])
    coefficients = np.array([[3, 2], [0, -1], [-3, 0]])
    y = 500 + (x * np.repeat(coefficients, 80, 0)).sum(1) + 0.5 * rng.normal(size=240)
    # The covariate is an age, with a mean of 50 and a deviation of 10.
    return y, x * [1, 10] + [0, 50], coefficients @ [[1, 0], [-5, 0.1]] + [500, 0]


@pytest.mark.extended
def test_regression_lines_in_natural_units():
    (y, x, truth), model = three_lines(), sip.SIPMixture(family=sip.Family(line, shared=spread))
    posterior = sip.fit(y, model, covariates=x, progress_bar=False)
    assert posterior.num_clusters().idxmax() == 3
    clusters = posterior.clusters(prob=0.999)
    order = np.argsort(clusters.mean["means"][:, 1])[[2, 0, 1]]
    assert ((clusters.lower["means"][order] < truth) & (truth < clusters.upper["means"][order])).all()
    point = sip.fit_map(y, model.replace(num_components=1), covariates=x)
    np.testing.assert_allclose(x @ point["means"][0], x @ np.linalg.lstsq(x, y)[0], atol=0.1)


@pytest.mark.extended
def test_the_sampler_and_the_program_have_the_same_units():
    """Under ``jit_model_args`` the units are found from traced rows."""
    (y, x, _), model = three_lines(), sip.SIPMixture(family=sip.Family(line, spread), num_components=2)
    mcmc = MCMC(
        sip.SIPKernel(model, moves="paper"),
        num_warmup=5,
        num_samples=2,
        jit_model_args=True,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), y, x)
    draws, fields, differences = mcmc.get_samples(), mcmc.get_extra_fields(), []
    for index in range(2):
        draw = {name: value[index] for name, value in draws.items()}
        site = handlers.trace(handlers.substitute(model, draw)).get_trace(y, x)
        of_sites = sum(
            site[name]["fn"].log_prob(draw[name]) for name in ("gamma", "weights", "means", "scale")
        )
        # The sampler's density of a scale is that of its logarithm.
        differences.append(
            fields["log_joint"][index] - fields["log_rows"][index] - np.log(draw["scale"]).sum() - of_sites
        )
    np.testing.assert_allclose(differences, 0, atol=0.02)


@pytest.mark.extended
def test_a_family_after_other_sites():
    family = sip.Family(normal)

    def start(moves=False, **settings):
        def model():
            shift = numpyro.sample("shift", dist.Normal())
            sip.SIPMixture(family=family, num_components=1, **settings)(Y + 500 + shift if moves else Y + 500)

        Gibbs([(sip.SIPKernel(model), sip.SIPKernel.sites), (NUTS(model), None)]).init(
            jax.random.key(0), 1, None, (), {}
        )

    with pytest.raises(ValueError, match="reach about 500.*Pass standardize=True"):
        start()
    with pytest.raises(ValueError, match="depend on latent values"):
        start(moves=True, standardize=True)
    start(standardize=True)


def test_a_likelihood_may_use_what_its_model_has_computed():
    def centre(width):
        return units_of(sip.Family(lambda location, _: dist.Normal(location, width)), Y + 500).center

    np.testing.assert_allclose(jax.jit(centre)(2.0), 500 + Y.mean(0), atol=0.02)
