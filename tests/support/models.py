"""Models that several test files use."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import sip_numpyro as sip
from sip_numpyro.model.binding import family_of
from sip_numpyro.model.reading import columns_of
from sip_numpyro.posterior.analysis import Analysis
from sip_numpyro.posterior.record import Record

REFERENCE = Path(__file__).parents[1] / "reference"
SIMULATION = np.loadtxt(REFERENCE / "simulation.csv", delimiter=",")
SMALL_CASES = json.loads((REFERENCE / "small_posteriors.json").read_text())
SIMULATION_CASES = json.loads((REFERENCE / "simulation_posteriors.json").read_text())


def _spread_prior():
    numpyro.sample("spread", dist.LogNormal(0.0, 0.5))


def _normal(location, params):
    return dist.Normal(location, params["spread"])


FAMILIES = {
    "full": {},
    "diagonal": {"covariance": "diagonal"},
    "tied": {"covariance": "tied"},
    "spherical": {"covariance": "spherical"},
    "parts": {"family": "student_t", "limits": {2: (-2.5, None)}},
    "custom": {"family": sip.Family(_normal, _spread_prior)},
}


def posterior_of(sites, table, model=None):
    """From draws that a test has made up."""
    model, sites = model or sip.SIPMixture(), {"num_clusters": (sites["weights"] > 0).sum(-1), **sites}
    columns = columns_of(model, table)
    return sip.Posterior(Analysis(Record(sites, {}, family_of(model, columns), table, columns), model))


def from_json(settings):
    def value(setting):
        if not isinstance(setting, dict):
            return setting
        ((name, arguments),) = setting.items()
        return getattr(dist if name == "Gamma" else sip, name)(*map(float, arguments))

    return {name: value(setting) for name, setting in settings.items()}


def from_spec(spec):
    def value(setting):
        return dist.Gamma(*setting) if isinstance(setting, tuple) else setting

    sizes = {
        "fixed": spec.capacity,
        "shifted": sip.ShiftedPoisson(spec.rate),
        "sparse": sip.SparsePoisson(spec.rate),
    }
    return sip.SIPMixture(
        **{
            name: value(getattr(spec, name))
            for name in ("alpha", "gamma", "zeta", "rho", "cov_scale", "cov_df")
        },
        num_components=sizes[spec.size],
        max_components=spec.capacity,
        symmetric=spec.symmetric,
        cov_factor=spec.cov_factor,
        covariance=spec.covariance,
        standardize=False,
    )


def with_custom_gaussian(settings, columns):
    """The same model, with its Gaussian components written as a user would."""
    settings = dict(settings)
    scale, df = settings.pop("cov_scale"), settings.pop("cov_df")
    is_tied = settings.pop("covariance", None) == "tied"

    def prior():
        numpyro.sample("root", dist.InverseWishartCholesky(float(df), scale * jnp.eye(columns)))

    def likelihood(location, params):
        return dist.MultivariateNormal(location, scale_tril=params["root"])

    family = sip.Family(likelihood, shared=prior) if is_tied else sip.Family(likelihood, prior)
    return sip.SIPMixture(**{**settings, "family": family})
