"""The prior of the parameters that all components have in common."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..distributions.hyperprior import Hyperprior
from ..numerics.shapes import Scalar
from .components import Shared, union


class SharedPrior:
    """As it stands, that of a family which shares nothing."""

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        """Those that the user chose, by site."""
        return {}

    @property
    def hyperparameters(self) -> list[str]:
        """The sites that are learned, and that enter only the components' prior."""
        return list(self.hyperpriors)

    @property
    def sets_spread(self) -> bool:
        """Whether a shared parameter may set the width of all components."""
        return False

    def start(self, given: Shared) -> Shared:
        """All shared parameters, from a value for each of ``hyperpriors`` and any other that is given."""
        return {}

    def log_prob(self, shared: Shared) -> Scalar:
        terms = (prior.log_prob(shared[name]).sum() for name, prior in self.hyperpriors.items())
        return sum(terms, jnp.zeros(()))


@dataclasses.dataclass(frozen=True)
class OneParameter(SharedPrior):
    name: str
    first_value: Callable[[], Array]
    log_density: Callable[[Array], Scalar]
    may_set_spread: bool = False

    @property
    def sets_spread(self) -> bool:
        return self.may_set_spread

    def start(self, given: Shared) -> Shared:
        return {self.name: self.first_value()}

    def log_prob(self, shared: Shared) -> Scalar:
        return self.log_density(shared[self.name])


class Independent(SharedPrior):
    def __init__(self, *priors: SharedPrior) -> None:
        self.priors = priors

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        return union(prior.hyperpriors for prior in self.priors)

    @property
    def hyperparameters(self) -> list[str]:
        return [name for prior in self.priors for name in prior.hyperparameters]

    @property
    def sets_spread(self) -> bool:
        return any(prior.sets_spread for prior in self.priors)

    def start(self, given: Shared) -> Shared:
        return union(prior.start(given) for prior in self.priors)

    def log_prob(self, shared: Shared) -> Scalar:
        terms = (prior.log_prob(shared) for prior in self.priors)
        return sum(terms, next(terms))
