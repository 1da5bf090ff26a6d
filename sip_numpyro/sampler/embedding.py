"""Refusing anything in a surrounding model that the kernel's updates would silently ignore."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from numpyro import distributions as dist
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, latent_sample_sites
from numpyro.ops.provenance import eval_provenance

from ..model.calls import own_sites, trace_of
from ..model.table import listed


def _check_handlers(sites: Mapping[str, Any]) -> None:
    for own_name, site in sites.items():
        name = site["name"]
        if site["scale"] is not None or isinstance(site["fn"], dist.MaskedDistribution):
            raise ValueError(f"SIPKernel would ignore the scale or mask on {name!r}. Remove that handler.")
        if len(site["cond_indep_stack"]) > (own_name in ("y", "allocations")):
            raise ValueError(
                f"SIPKernel would ignore the plate around {name!r}. Call the mixture outside it."
            )
        if site["is_observed"] and own_name != "y":
            raise ValueError(
                f"{name!r} is conditioned on or belongs to another block, but SIPKernel updates all sites of "
                "its mixture. Use the block (SIPKernel(model), SIPKernel.sites); to fix a value, pass it to "
                "SIPMixture."
            )


def check(model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> None:
    """The kernel sees the rest of the model through the rows and the settings alone."""
    trace = trace_of(model, args, kwargs, {})
    call, sites = own_sites(trace)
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
        trace = trace_of(model, args, kwargs, values)
        inside = {site["name"] for site in own_sites(trace)[1].values()}
        others = {
            name: site for name, site in trace.items() if site["type"] == "sample" and name not in inside
        }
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
        trace = trace_of(model, args, {**kwargs, GIBBS_SITES_KWARG: values}, {})
        return jnp.asarray(own_sites(trace)[1]["y"]["value"])

    return bool(eval_provenance(rows, **kwargs[GIBBS_SITES_KWARG]))
