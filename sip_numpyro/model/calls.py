"""Finding a mixture and its rows inside a larger NumPyro model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from numpyro import handlers
from numpyro.infer.gibbs import latent_sample_sites
from numpyro.infer.initialization import init_to_sample

from .mixture import SIPMixture
from .program import MARKER, Call


class Found(NamedTuple):
    model: Any  # the SIPMixture
    y: Any
    covariates: Any
    known_labels: Any
    names: dict[str, str]  # from the mixture's own name of each site but y to the trace's


def trace_of(model: Callable, args: tuple, kwargs: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
    def value_of(site: dict[str, Any]) -> Any:
        return values[site["name"]] if site["name"] in values else init_to_sample(site)

    return handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=value_of)).get_trace(
        *args, **kwargs
    )


def mixture_sites(trace: Mapping[str, Any]) -> list[str]:
    """The latent sites of the mixtures in a trace, but for their rows."""
    marks = {name: trace[name]["infer"].get(MARKER) for name in latent_sample_sites(trace)}
    return [name for name, mark in marks.items() if mark is not None and mark.name != "y"]


def sites_by_mixture(trace: Mapping[str, Any]) -> list[dict[str, str]]:
    """For each mixture, the names of those sites in the trace, by their own names."""
    found: dict[Call, dict[str, str]] = {}
    for name in mixture_sites(trace):
        mark = trace[name]["infer"][MARKER]
        found.setdefault(mark.call, {})[mark.name] = name
    return list(found.values())


def is_one_mixture(trace: Mapping[str, Any]) -> bool:
    """Whether all latent sites belong to one mixture of observed rows."""
    return len(sites_by_mixture(trace)) == 1 and len(mixture_sites(trace)) == len(latent_sample_sites(trace))


def is_derived(site: Mapping[str, Any]) -> bool:
    """Whether it is a deterministic site of a mixture."""
    return site["type"] == "deterministic" and MARKER in site.get("infer", ())


def own_sites(trace: Mapping[str, Any], site: str | None = None) -> tuple[Call, dict[str, Any]]:
    """The one mixture that has latent sites, or the one with the given site, and its sites by own name."""
    names = mixture_sites(trace)
    calls = {trace[name]["infer"][MARKER].call for name in names if site in (None, name)}
    if len(calls) != 1:
        raise ValueError(
            f"Expected one SIPMixture in the model, but found {len(calls)}. With several, name a site of "
            "one in Posterior.from_mcmc(mcmc, site=...). Without any, use arviz.from_numpyro(mcmc)."
        )
    call = calls.pop()
    marks = ((site["infer"].get(MARKER), site) for site in trace.values() if site["type"] == "sample")
    sites = {mark.name: site for mark, site in marks if mark is not None and mark.call is call}
    if "y" not in sites:
        raise ValueError("The mixture's rows are reparameterised or blocked. Leave the site 'y' as it is.")
    return call, sites


def _arguments(
    y: Any = None, covariates: Any = None, *, known_labels: Any = None, name: str = "y"
) -> tuple[Any, Any, Any]:
    if y is None:
        raise ValueError(
            "The mixture needs data: call mcmc.run(key, y). To simulate the prior use Predictive."
        )
    return y, covariates, known_labels


def find(
    model: Callable,
    args: tuple,
    kwargs: Mapping[str, Any],
    values: Mapping[str, Any] | None = None,
    site: str | None = None,
) -> Found:
    """The mixture and its rows, at the given values of the model's other sites."""
    if isinstance(model, SIPMixture):
        return Found(model, *_arguments(*args, **kwargs), {})
    call, sites = own_sites(trace_of(model, args, kwargs, values or {}), site)
    rows = sites.pop("y")
    y = rows["value"] if call.y is None else call.y
    return Found(
        call.model,
        y,
        call.covariates,
        call.known_labels,
        {name: site["name"] for name, site in sites.items()},
    )
