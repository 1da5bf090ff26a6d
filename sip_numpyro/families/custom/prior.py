"""A user's function of NumPyro sites, as a density on one unconstrained vector."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    LogUniform,
    Uniform,
    biject_to,
    truncated,
)
from numpyro.distributions.transforms import Transform
from numpyro.infer.util import log_density

from ...distributions.site import Site
from ...distributions.walls import without_walls
from ...numerics.backend import in_full_precision
from ...numerics.shapes import RandomKey, Scalar, SlotMask
from ..laplace.proposal import PRIOR_DRAWS

RESERVED_SITES = frozenset(
    {"weights", "means", "allocations", "num_clusters", "num_components", "gamma", "zeta", "y"}
    | {"covariances", "variances", "cov_scale", "imputed", "merged_into", "_other_sites"}
    | {"unlabelled_weights", "label_shares"}
)
# Priors whose bounds are the user's choice, and not those of the parameter itself.
BOUNDED = (
    Uniform,
    LogUniform,
    truncated.LeftTruncatedDistribution,
    truncated.RightTruncatedDistribution,
    truncated.TwoSidedTruncatedDistribution,
)
Vector = Float[Array, " size"]


def unwrapped(given: Distribution) -> Distribution:
    return unwrapped(given.base_dist) if isinstance(given, Independent | ExpandedDistribution) else given


class Entry(NamedTuple):
    """One of the user's sites within the vector."""

    to_support: Transform
    free_shape: tuple[int, ...]
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class UserPrior:
    function: Callable[[], Any]

    @in_full_precision
    def _trace(self, key: RandomKey, values: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The sample sites, hidden from any enclosing model."""
        with handlers.block():
            function = handlers.substitute(handlers.seed(self.function, key), dict(values or {}))
            trace = handlers.trace(function).get_trace()
        return {name: site for name, site in trace.items() if site["type"] == "sample"}

    @functools.cached_property
    def _example(self) -> dict[str, Any]:
        with jax.ensure_compile_time_eval():
            return self._trace(jax.random.key(0))

    @property
    def layout(self) -> dict[str, Entry]:
        layout = {}
        for name, site in self._example.items():
            if not isinstance(name, str):
                raise ValueError(f"The name of the family's site {name!r} is not a string. Rename it.")
            if name in RESERVED_SITES:
                raise ValueError(f"The family's site {name!r} has a name that the mixture uses. Rename it.")
            if site["is_observed"] or site["fn"].support.is_discrete:
                raise ValueError(
                    f"The family's site {name!r} must be latent and continuous. Fix it as a constant, or "
                    "sum it out in the likelihood."
                )
            # Checkpoints hold the vector, so its bijectors must stay what they are.
            transform, shape = biject_to(without_walls(site["fn"].support)), jnp.shape(site["value"])
            layout[name] = Entry(transform, tuple(transform.inverse_shape(shape)), shape)
        return layout

    @property
    def size(self) -> int:
        return sum(math.prod(entry.free_shape) for entry in self.layout.values())

    @property
    def bounded(self) -> dict[str, Distribution]:
        sites = self._example.items()
        return {name: site["fn"] for name, site in sites if isinstance(unwrapped(site["fn"]), BOUNDED)}

    def check_supports(self) -> None:
        def bounds(seed: int) -> list[Any]:
            return jax.tree.leaves([s["fn"].support for s in self._trace(jax.random.key(seed)).values()])

        with jax.ensure_compile_time_eval():
            if not all(map(np.array_equal, bounds(0), bounds(1))):
                raise ValueError(
                    "The support of a site in the family's prior depends on another site. Sample it on a "
                    "fixed support, and rescale it in the likelihood."
                )

    def draw(self, key: RandomKey) -> dict[str, Array]:
        return {name: site["value"] for name, site in self._trace(key).items()}

    def draw_vectors(self, keys: RandomKey) -> Float[Array, "count size"]:
        return jax.vmap(lambda key: self.unconstrain(self.draw(key)))(keys)

    @functools.cached_property
    def fixed_draws(self) -> Float[Array, "count size"]:
        """The same few draws on every call, which show where the prior lies."""
        with jax.ensure_compile_time_eval():
            return self.draw_vectors(jax.random.split(jax.random.key(0), PRIOR_DRAWS))

    @in_full_precision
    def _constrained(self, vector: Vector) -> tuple[dict[str, Array], Scalar]:
        values, log_jacobian, start = {}, jnp.zeros(()), 0
        for name, entry in self.layout.items():
            free = vector[start : start + math.prod(entry.free_shape)].reshape(entry.free_shape)
            start += free.size
            values[name] = entry.to_support(free)
            log_jacobian += entry.to_support.log_abs_det_jacobian(free, values[name]).sum()
        return values, log_jacobian

    def constrain(self, vector: Vector) -> dict[str, Array]:
        return self._constrained(vector)[0]

    @in_full_precision
    def unconstrain(self, values: Mapping[str, Any]) -> Vector:
        layout = self.layout.items()
        parts = [entry.to_support.inv(jnp.asarray(values[name], float)).ravel() for name, entry in layout]
        return jnp.concatenate([jnp.zeros(0), *parts])

    @in_full_precision
    def log_density(self, vector: Vector) -> Scalar:
        values, log_jacobian = self._constrained(vector)
        with handlers.block():
            return log_density(self.function, (), {}, values)[0] + log_jacobian

    def site(self, name: str, earlier: Mapping[str, Array], live: SlotMask | None = None) -> Site:
        """One of the sites, given those before it. With ``live`` it has a value for each slot."""

        def draw(key: RandomKey, earlier: Mapping[str, Array]) -> Array:
            return self._trace(key, earlier)[name]["value"]

        def log_prob(value: Array, earlier: Mapping[str, Array]) -> Scalar:
            return self._trace(jax.random.key(0), earlier)[name]["fn"].log_prob(value).sum()

        support, shape = self._example[name]["fn"].support, self.layout[name].shape
        if live is None:
            return Site(
                lambda key: draw(key, earlier), lambda value: log_prob(value, earlier), support, shape
            )
        return Site(
            lambda key: jax.vmap(draw)(jax.random.split(key, len(live)), earlier),
            lambda values: jax.vmap(log_prob)(values, earlier).sum(where=live),
            support,
            (len(live), *shape),
        )
