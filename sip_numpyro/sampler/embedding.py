"""Finding a mixture inside a larger NumPyro model, and refusing what its updates would ignore."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, latent_sample_sites
from numpyro.infer.initialization import init_to_sample
from numpyro.ops.provenance import eval_provenance

from ..model.mixture import SIPMixture
from ..model.program import MARKER, Call
from ..model.table import listed


class Found(NamedTuple):
    model: SIPMixture
    y: Any
    covariates: Any
    names: dict[str, str]  # from the mixture's own name of each latent site to the trace's


def mixture_sites(trace: Mapping[str, Any]) -> list[str]:
    """The latent sites of the mixtures in a trace, but for their rows."""
    marked = {name: trace[name]["infer"].get(MARKER) for name in latent_sample_sites(trace)}
    return [name for name, mark in marked.items() if mark is not None and mark[1] != "y"]


def _trace(model: Callable, args: tuple, kwargs: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
    seeded = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_sample)
    return handlers.trace(handlers.substitute(seeded, dict(values))).get_trace(*args, **kwargs)


def _sites_of(call: Call, trace: Mapping[str, Any]) -> dict[str, Any]:
    marks = ((site.get("infer", {}).get(MARKER), site) for site in trace.values() if site["type"] == "sample")
    return {mark[1]: site for mark, site in marks if mark is not None and mark[0] is call}


def _own_call(trace: Mapping[str, Any]) -> Call:
    calls = list(dict.fromkeys(trace[name]["infer"][MARKER][0] for name in mixture_sites(trace)))
    if len(calls) != 1:
        raise ValueError(
            f"SIPKernel samples one SIPMixture, but the model leaves it {len(calls)}. Call one inside the "
            "model, and give each further mixture a Gibbs block of its own."
        )
    return calls[0]


def find(model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> Found:
    """The mixture and its rows, at the current values of the other blocks."""
    if isinstance(model, SIPMixture):
        y, covariates = _arguments(*args, **kwargs)
        return Found(model, y, covariates, {})
    trace = _trace(model, args, kwargs, {})
    call = _own_call(trace)
    sites = _sites_of(call, trace)
    if "y" not in sites:
        raise ValueError("The mixture's rows are reparameterised or blocked. Leave the site 'y' as it is.")
    rows = sites.pop("y")
    y = rows["value"] if call.y is None else call.y
    return Found(call.model, y, call.covariates, {name: site["name"] for name, site in sites.items()})


def _arguments(y: Any = None, covariates: Any = None) -> tuple[Any, Any]:
    if y is None:
        raise ValueError("SIPKernel needs data: call mcmc.run(key, y). To simulate the prior use Predictive.")
    return y, covariates


def _check_handlers(sites: Mapping[str, Any]) -> None:
    for own_name, site in sites.items():
        name = site["name"]
        if site["scale"] is not None or isinstance(site["fn"], dist.MaskedDistribution):
            raise ValueError(f"SIPKernel would ignore the scale or mask on {name!r}. Remove that handler.")
        if len(site["cond_indep_stack"]) > (own_name in ("y", "allocations")):
            raise ValueError(f"SIPKernel would ignore the plate around {name!r}. Call the mixture outside it.")
        if site["is_observed"] and own_name != "y":
            raise ValueError(
                f"{name!r} is conditioned on or belongs to another block, but SIPKernel updates all sites of "
                "its mixture. Use the block (SIPKernel(model), SIPKernel.sites); to fix a value, pass it to "
                "SIPMixture."
            )


def check(model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> None:
    """The kernel sees the rest of the model through the rows and the settings alone."""
    trace = _trace(model, args, kwargs, {})
    call = _own_call(trace)
    sites = _sites_of(call, trace)
    _check_handlers(sites)
    own = {site["name"]: site["value"] for name, site in sites.items() if name != "y"}
    if foreign := [name for name in latent_sample_sites(trace) if name not in own]:
        raise ValueError(
            f"SIPKernel cannot sample {listed(foreign)}. Use Gibbs([(SIPKernel(model), SIPKernel.sites), "
            "(NUTS(model), None)])."
        )
    in_gibbs = bool(kwargs.get(GIBBS_SITES_KWARG))
    if call.model.standardize and (call.y is None or (in_gibbs and _moves(model, args, kwargs))):
        raise ValueError(
            "standardize=True would make the prior depend on latent values. Use "
            "SIPMixture(standardize=False), and put the values on a scale near 1 yourself."
        )

    def rest(**values: Any) -> dict[str, Any]:
        trace = _trace(model, args, kwargs, values)
        inside = {site["name"] for site in _sites_of(_own_call(trace), trace).values()}
        others = {name: site for name, site in trace.items() if site["type"] == "sample" and name not in inside}
        return {name: site["fn"].log_prob(site["value"]) for name, site in others.items()}

    for name, sources in eval_provenance(rest, **own).items():
        if sources:
            raise ValueError(
                f"The site {name!r} depends on the mixture's {listed(sorted(sources))}, which SIPKernel's "
                "updates would ignore. Let other sites depend on the mixture's rows only."
            )


def _moves(model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> bool:
    """Whether observed rows are a function of other blocks' sites."""

    def rows(**values: Any) -> Any:
        trace = _trace(model, args, {**kwargs, GIBBS_SITES_KWARG: values}, {})
        return jax.numpy.asarray(_sites_of(_own_call(trace), trace)["y"]["value"])

    return bool(eval_provenance(rows, **kwargs[GIBBS_SITES_KWARG]))
