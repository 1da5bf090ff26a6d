"""Refusing anything in a surrounding model that the kernel's updates would silently ignore."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, latent_sample_sites
from numpyro.ops.provenance import eval_provenance

from ...families.options import is_users_own
from ...model.calls import own_sites, trace_of
from ...model.reading import columns_of, describe
from ...model.settings import DEFAULT_ZETA, left_to_default
from ...system.arguments import is_traced
from ...system.caution import DataWarning
from ...tables.table import listed
from ..chain import Plan
from ..problem import Problem, build_problem

# In standard deviations of the prior.
REACH = 4.0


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
            f"As a block of Gibbs, SIPKernel samples one mixture, and not {listed(foreign)}. Give it the "
            "sites SIPKernel.sites, or use MCMC(SIPKernel(model)) without Gibbs."
        )
    in_gibbs = bool(kwargs.get(GIBBS_SITES_KWARG))
    fixed = own if is_users_own(call.model.family) else None
    if call.model.standardize and (call.y is None or (in_gibbs and _moves(model, args, kwargs, fixed))):
        raise ValueError(
            "standardize=True would make the prior depend on latent values. Use "
            "SIPMixture(standardize=False), and put the values on a scale near 1 yourself."
        )

    columns = (
        columns_of(call.model, sites["y"]["fn"].shape()[-1])
        if call.y is None
        else describe(call.model, call.y).columns
    )
    if (columns.is_transformed or not columns.is_plain) and (
        call.y is None or (in_gibbs and _moves(model, args, kwargs))
    ):
        raise ValueError(
            "column_types and limits, like resolution and transforms, describe observed cells, so they do "
            "not work with latent rows or with rows that other sites move. Leave them out, and model the "
            'rounding or the counts outside the mixture. Under family="skewed", pass resolution=0.'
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
                "updates would ignore. Make it a further column of the mixture's rows, or write it into the "
                "likelihood of a sip.Family, where it can depend on the component's location and params."
            )


def check_rows(model: Callable, args: tuple, kwargs: Mapping[str, Any], plan: Plan) -> Plan:
    """Run the checks of the data on one evaluation of the model. The plan then counts the NaNs.

    Parallel chains start under a trace, where whatever the model computes from its data is abstract.
    """
    others = kwargs.get(GIBBS_SITES_KWARG, {})
    plain = {name: value for name, value in kwargs.items() if name != GIBBS_SITES_KWARG}
    moving = bool(others) and _moves(model, args, kwargs)
    with contextlib.ExitStack() as stack:
        if not is_traced(args, plain):
            stack.enter_context(jax.core.eval_context())
        if is_traced(others):
            drawn = trace_of(model, args, plain, {})
            kwargs = {**plain, GIBBS_SITES_KWARG: {name: drawn[name]["value"] for name in others}}
        call, sites = own_sites(trace_of(model, args, kwargs, {}))
        if moving or call.y is None:
            # What is awkward about one arbitrary value of the rows says nothing.
            stack.enter_context(warnings.catch_warnings(action="ignore", category=DataWarning))
        y = sites["y"]["value"] if call.y is None else call.y
        problem = build_problem(
            call.model, y, call.covariates, plan, check=True, known_labels=call.known_labels
        )
        if call.y is not None and not call.model.standardize and "standardize" in left_to_default(call.model):
            own = {site["name"]: site["value"] for name, site in sites.items() if name != "y"}
            if not (others and _moves(model, args, kwargs, own)):
                _check_reach(problem)
        return problem.plan


def _check_reach(problem: Problem) -> None:
    """For a ``Family`` that is not standardised only because other sites come before it."""
    matrix, zeta = problem.data.matrix, problem.prior.zeta
    if not isinstance(matrix, np.ndarray):
        return
    zeta = zeta if isinstance(zeta, np.ndarray) else DEFAULT_ZETA
    units = problem.prior.family.sites.choose_units(matrix).location
    if (farthest := np.maximum(np.abs(units.center), units.scale).max()) > REACH / np.sqrt(zeta):
        raise ValueError(
            f"The family's locations reach about {farthest:.3g}, but their prior is centred at 0 with a "
            "scale near 1/sqrt(zeta), because other sites come before the mixture. Pass standardize=True, "
            "or standardize=False to keep that prior."
        )


def _moves(model: Callable, args: tuple, kwargs: Mapping[str, Any], own: dict | None = None) -> bool:
    """Whether observed rows are a function of other blocks' sites; or their density is, at ``own`` sites."""

    def rows(**values: Any) -> Any:
        site = own_sites(trace_of(model, args, {**kwargs, GIBBS_SITES_KWARG: values}, own or {}))[1]["y"]
        return jnp.asarray(site["value"]) if own is None else site["fn"].log_prob(site["value"])

    return bool(eval_provenance(rows, **kwargs[GIBBS_SITES_KWARG]))
