"""The rule by which every Metropolis-Hastings step accepts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .random_numbers import RandomNumbers
from .shapes import Flag


class LogRatio(NamedTuple):
    """The terms of a Metropolis-Hastings-Green ratio (Green 1995), each as new over old."""

    prior: Any = 0.0
    likelihood: Any = 0.0
    proposal: Any = 0.0  # the way back over the way there
    jacobian: Any = 0.0

    @property
    def total(self) -> Float[Array, "*proposals"]:
        return self.prior + self.likelihood + self.proposal + self.jacobian

    def plus(self, other: "LogRatio") -> "LogRatio":
        return LogRatio(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))

    def over(self, other: "LogRatio") -> "LogRatio":
        return LogRatio(*(ours - theirs for ours, theirs in zip(self, other, strict=True)))

    def toward(self, grow: Flag) -> "LogRatio":
        """This ratio of a birth or a split if ``grow``; else its reciprocal, that of the reverse move."""
        return LogRatio(*(jnp.where(grow, term, -term) for term in self))

    def only_if(self, possible: Bool[Array, "*proposals"]) -> "LogRatio":
        return self._replace(prior=jnp.where(possible, self.prior, -jnp.inf))

    def accepts(self, uniform: Float[Array, "*proposals"]) -> Bool[Array, "*proposals"]:
        """Whether each proposal is accepted. A ratio of NaN rejects."""
        return jnp.log(uniform) < self.total


def random_lengths(
    rng: RandomNumbers, shape: tuple[int, ...], shortest: Any, longest: Any
) -> Float[Array, "*shape"]:
    """Steps that are uniform on the log scale, so that a random walk needs no tuning."""
    return shortest * (longest / shortest) ** rng.uniform(*shape)
