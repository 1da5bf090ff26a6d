"""A model, its data and a plan, checked and put into the form that the compiled sampler takes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ..families.options import is_users_own
from ..model.binding import Data, data_of, labels_of, prior_of
from ..model.fitted import remember
from ..model.labelling import LABEL_SHARES, UNLABELLED_WEIGHTS
from ..model.prior import Prior
from ..model.reading import Described, describe, steps_for_skew
from ..model.settings import Settings
from ..system.arguments import is_traced
from ..tables.resolution import spaced_rows
from ..tables.table import Table
from . import init_params
from .chain import MANY_ROWS, Chain, Plan
from .report import Draw, extra_fields, label_dtype, parameter_sites
from .sharding import mesh_of, row_axes
from .start import blank_mixture

# These two are asked only for their shapes, which jit remembers.
_parameter_sites = jax.jit(parameter_sites)


@jax.jit
def _blank_chain(prior: Prior) -> Chain:
    return Chain.new(blank_mixture(prior, dict.fromkeys(prior.learned, jnp.ones(()))), 0)


@dataclasses.dataclass(frozen=True)
class Problem:
    data: Data
    prior: Prior
    plan: Plan
    mesh: Any

    def given(self, params: Mapping[str, Any] | None) -> dict[str, Any]:
        return init_params.prepare(params, self.data, self.prior)

    def chain_shapes(self) -> Chain:
        cells = jax.ShapeDtypeStruct(self.data.matrix.shape, jnp.result_type(float))
        return _blank_chain.eval_shape(self.prior)._replace(
            cells=cells if self.prior.family.censoring else None
        )

    def draw_shapes(self) -> Draw:
        """The shapes and types of a draw, without tracing a sweep."""
        prior, real, array = self.prior, jnp.result_type(float), jax.ShapeDtypeStruct
        sites = dict(_parameter_sites.eval_shape(self.chain_shapes().mixture, prior))
        if prior.has_own_rates:
            sites |= {UNLABELLED_WEIGHTS: sites["weights"], LABEL_SHARES: array((prior.num_known + 1,), real)}
        sites["num_clusters"] = array((), jnp.int32)
        if self.plan.store_allocations:
            sites["allocations"] = array((len(self.data.matrix),), label_dtype(prior.capacity))
        if self.plan.num_missing:
            sites["imputed"] = array((self.plan.num_missing,), real)
        return Draw(sites, dict.fromkeys(extra_fields(prior, self.plan), array((), real)))

    def blank_draw(self, given: Mapping[str, Any] | None = None) -> Draw:
        """Stands in for a draw before the first sweep: zeros, but for the given sites."""
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self.draw_shapes())
        if self.mesh is not None and "allocations" in blank.sites:
            # NumPyro lays out its store of draws like this one.
            by_row = NamedSharding(self.mesh, PartitionSpec(row_axes(self.mesh)))
            blank.sites["allocations"] = jax.device_put(blank.sites["allocations"], by_row)
        for name, value in (given or {}).items():
            if name in blank.sites and np.shape(value) == blank.sites[name].shape:
                blank.sites[name] = jnp.asarray(value, blank.sites[name].dtype)
        return blank

    def check_continues(self, chain: Chain, sites: Mapping[str, Any]) -> None:
        rows = sites["allocations"].shape[-1] if "allocations" in sites else len(self.data.matrix)
        same = chain.mixture.components.location.shape[-1] == self.prior.family.location_size
        matrix = self.data.matrix
        if chain.cells is not None and not self.prior.family.censoring:
            raise ValueError(
                'Under "sqrt" the zeros of a column are censored, and under family="skewed" tied values are '
                "rounded, but traced data cannot show either. State limits=(0, None) or the resolution of "
                "such a column, or leave jit_model_args out."
            )
        same &= chain.cells is None or chain.cells.shape[-2:] == matrix.shape
        if isinstance(matrix, np.ndarray) and self.prior.family.user_code is None:
            same &= np.isnan(matrix).sum() == self.plan.num_missing
        if not same or rows != len(matrix):
            raise ValueError(
                "The data differs in shape or in its missing cells from that of the state being continued. "
                "Set mcmc.post_warmup_state = None to start afresh."
            )


def _check_on_devices(described: Described) -> None:
    """Sharded data stays where it is, so only its summaries and a few of its rows are checked."""
    model, matrix, columns = described.model, described.y.values, described.columns
    lowest, highest, finite, broken = jax.device_get(
        (matrix.min(0), matrix.max(0), jnp.isfinite(matrix).all(), (matrix % 1).max(0))
    )
    if not finite:
        raise ValueError("Sharded data must be finite. Remove NaN and infinite cells; sip.fit allows NaN.")
    if steps := steps_for_skew(model, Table(np.asarray(spaced_rows(matrix), float)), columns):
        raise ValueError(
            f"Sharded data must state the steps of its tied columns. Use SIPMixture(resolution={steps})."
        )
    if not np.isfinite(columns.transformed(np.array([lowest, highest]))).all():
        raise ValueError("Some cells lie where their column's transform has no value. Correct them.")
    for column, kind in enumerate(columns.kinds):
        if (kind == "count" or (kind == "rounded" and columns.steps[column] == 1)) and (
            broken[column] or (kind == "count" and lowest[column] < 0)
        ):
            raise ValueError(
                f"The {kind} column {column} has fractions or negative counts. Correct them, or change its "
                "type."
            )
    if model.standardize and (lowest == highest).any():
        raise ValueError(f"Column(s) {np.flatnonzero(lowest == highest)} are constant. Leave them out.")


def build_problem(
    model: Settings, y: Any, covariates: Any, plan: Plan, *, check: bool, known_labels: Any = None
) -> Problem:
    """The one way from a model and a table to the sampler, for ``fit`` and for ``MCMC``."""
    described = describe(model, y)
    values, imputes = described.y.values, not is_users_own(model.family)
    on_host = isinstance(values, np.ndarray)
    if check and not on_host and not is_traced(values):
        _check_on_devices(described)
    if check and is_traced(values) and model.missing == "impute" and imputes:
        raise ValueError(
            "missing='impute' must count the missing values, so y cannot be traced or latent. Pass an array."
        )
    data = data_of(described, covariates, labels_of(y, described.y, known_labels), check=check and on_host)
    if check and on_host:
        remember(*described)
        plan = dataclasses.replace(plan, num_missing=int(np.isnan(values).sum()) if imputes else 0)
    plan = dataclasses.replace(plan, many_rows=len(values) >= MANY_ROWS)
    prior = prior_of(data.model, data.columns, data.num_covariates, data.units, data.known)
    return Problem(data, prior, plan, mesh_of(y) if isinstance(y, jax.Array) else None)
