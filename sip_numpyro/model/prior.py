"""The prior of a mixture as a pytree: its numbers are traced, so one compilation serves all of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..distributions import gaussian_ensemble, selberg_dirichlet, sparse_poisson
from ..distributions.gaps import log_gap, log_gap_of_logs, log_power
from ..distributions.hyperprior import Hyperprior
from ..numerics.random_numbers import to_index
from ..numerics.rows import Rows
from ..numerics.shapes import Index, Location, PerSlot, Scalar, SlotMask
from ..numerics.slots import map_slots
from ..numerics.trees import take
from .state import Mixture

STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """Densities here are exchangeable: the paper's form is averaged over which weight does not repel."""

    family: Any  # a ComponentFamily
    alpha: Any
    gamma: Any  # a number or a Hyperprior
    zeta: Any  # the same, or None when rho ties it to gamma
    rho: Any
    log_size_base: Any  # the unnormalised prior on M, which may go beyond the slots; None if M is fixed
    fixed_size: Any  # M otherwise; below the capacity, several sizes can share one program
    capacity: int = dataclasses.field(metadata=STATIC)
    sparse: bool = dataclasses.field(metadata=STATIC)
    symmetric: bool = dataclasses.field(metadata=STATIC)
    num_known: int = dataclasses.field(default=0, metadata=STATIC)  # names, which have the first slots
    # Each name has its own rate of labelling, unless the cells decide which rows are labelled.
    has_own_rates: bool = dataclasses.field(default=False, metadata=STATIC)
    labelled_rows: Any = None  # PerSlot, once ``for_rows`` has counted them

    @property
    def random_size(self) -> bool:
        return self.log_size_base is not None

    @property
    def learned_strengths(self) -> dict[str, Hyperprior]:
        values = {"gamma": self.gamma, "zeta": self.zeta}
        return {name: value for name, value in values.items() if isinstance(value, Hyperprior)}

    @property
    def learned(self) -> dict[str, Hyperprior]:
        return {**self.learned_strengths, **self.family.shared_prior.hyperpriors}

    @property
    def hyperparameter_sites(self) -> list[str]:
        return [*self.learned_strengths, *self.family.shared_prior.hyperparameters]

    @property
    def varying(self) -> list[str]:
        """The hyperparameters that are sites."""
        tied = ["zeta"] if self.rho is not None and "gamma" in self.learned else []
        return [*self.learned, *tied]

    @property
    def setter_of_zeta(self) -> str:
        """Under rho, that is gamma."""
        return "zeta" if self.rho is None else "gamma"

    @property
    def is_screened(self) -> bool:
        """Whether the family has a predictive that is close enough to screen the sequential tries by."""
        return (allocator := self.family.allocator) is not None and allocator.is_close

    def for_rows(self, rows: Rows) -> "Prior":
        """The weights are those of the unlabelled rows, so a labelled row has no factor w_j.

        The moves give every row that factor, and the prior on the weights takes it back.
        """
        if not self.has_own_rates:
            return self
        labelled = rows.sum_by_label(
            jnp.ones(rows.shape), rows.known, jnp.int32(self.num_known), self.capacity
        )
        return dataclasses.replace(self, labelled_rows=labelled)

    @property
    def labelled(self) -> Any:
        """By slot, how many rows say nothing about the weights."""
        return self.labelled_rows if self.has_own_rates else 0.0

    def labelled_in(self, slot: Index) -> Scalar | float:
        return take(self.labelled, slot) if self.has_own_rates else 0.0

    def label_counts(self, rows: Rows) -> Float[Array, " names+1"]:
        return jnp.append(self.labelled[: self.num_known], rows.total_count - self.labelled.sum())

    def family_at(self, mixture: Mixture) -> Any:
        return self.family.given(mixture.shared)

    def with_fixed_values(self, mixture: Mixture) -> Mixture:
        """Inside a larger model, a number that is fixed for the mixture may be another block's variable."""
        gamma = mixture.gamma if "gamma" in self.learned else jnp.asarray(self.gamma, float)
        if "zeta" in self.learned:
            return mixture._replace(gamma=gamma)
        zeta = self.zeta if self.rho is None else self.rho * gamma
        return mixture._replace(gamma=gamma, zeta=jnp.asarray(zeta, float))

    def with_strength(self, mixture: Mixture, name: str, value: Scalar) -> Mixture:
        """The mixture at another gamma or zeta. Under rho, zeta follows gamma."""
        mixture = mixture._replace(gamma=value) if name == "gamma" else mixture._replace(zeta=value)
        return mixture if self.rho is None else mixture._replace(zeta=self.rho * mixture.gamma)

    def log_size_probs(self, gamma: Scalar) -> PerSlot:
        """log p(M | gamma) for M = 1, ..., K."""
        if not self.random_size:
            return jnp.where(jnp.arange(self.capacity) == self.fixed_size - 1, 0.0, -jnp.inf)
        if self.sparse:
            return sparse_poisson.tilt(self.log_size_base, self.alpha, gamma)[: self.capacity]
        return jax.nn.log_softmax(self.log_size_base)[: self.capacity]

    def log_normalizers(self, gamma: Scalar, zeta: Scalar) -> PerSlot:
        """The normalisers of the weights and the locations, for M = 1, ..., K."""
        weights = selberg_dirichlet.log_normalizers(self.alpha, gamma, self.capacity, self.symmetric)
        locations = gaussian_ensemble.log_normalizers(zeta, self.capacity)
        return weights + self.family.location_size * locations

    def size_terms(self, gamma: Scalar, zeta: Scalar) -> PerSlot:
        """The factors of the prior that depend on M alone."""
        terms = self.log_size_probs(gamma) - self.log_normalizers(gamma, zeta)
        return terms + self.log_namings(jnp.arange(1, self.capacity + 1)).sum(-1) if self.num_known else terms

    def log_namings(self, size: Any) -> Float[Array, "... names"]:
        """For each known name in turn, the log of the number of components that could carry it."""
        return jnp.log(jnp.maximum(jnp.asarray(size, float)[..., None] - jnp.arange(self.num_known), 0))

    def unnamed_slot(self, uniform: Scalar, size: Index) -> Index:
        """Any of the first ``size`` slots that no known name holds."""
        return self.num_known + to_index(uniform, size - self.num_known)

    def log_weight_gaps(self, mixture: Mixture) -> Scalar | PerSlot:
        """The log Vandermonde product of the weights; in the paper's form, without each slot in turn."""
        log_w = mixture.components.log_weight

        def of_slot(slot: Index) -> Scalar:
            return log_gap_of_logs(take(log_w, slot), log_w, mixture.live & (mixture.slots != slot)).sum()

        gaps = map_slots(of_slot, mixture.size, mixture.capacity)
        return gaps.sum() / 2 if self.symmetric else gaps.sum() / 2 - gaps

    def log_weight_repulsion(self, mixture: Mixture, gaps: Scalar | PerSlot | None = None) -> Scalar:
        terms = log_power(self.log_weight_gaps(mixture) if gaps is None else gaps, 2 * mixture.gamma)
        if self.symmetric:
            return terms
        return jax.nn.logsumexp(terms, where=mixture.live) - jnp.log(mixture.size.astype(float))

    def log_weight_kernel(self, mixture: Mixture) -> Scalar:
        dirichlet = ((self.alpha - 1 - self.labelled) * mixture.components.log_weight).sum(where=mixture.live)
        return dirichlet + self.log_weight_repulsion(mixture)

    def log_repulsions(self, mixture: Mixture) -> Scalar:
        """All factors of the joint density that hold gamma or zeta, but for their own priors."""
        sizes = self.size_terms(mixture.gamma, mixture.zeta)[mixture.size - 1]
        return sizes + self.log_weight_repulsion(mixture) + mixture.zeta * log_location_kernel(mixture)

    def log_size_and_weights(self, mixture: Mixture, size_terms: PerSlot) -> Scalar:
        """The factors that any change of size touches. -inf beyond the capacity and at no components."""
        possible = (mixture.size >= 1) & (mixture.size <= mixture.capacity)
        return jnp.where(
            possible, take(size_terms, mixture.size - 1) + self.log_weight_kernel(mixture), -jnp.inf
        )


def log_location_gaps(location: Location, mixture: Mixture, others: SlotMask) -> Float[Array, " D"]:
    """For each coordinate, the summed log distance from ``location`` to the slots in ``others``."""
    return log_gap(location, mixture.components.location, others[:, None]).sum(0)


def log_location_kernel(mixture: Mixture) -> Scalar:
    """The ensemble's unnormalised log density at zeta = 1. It is linear in zeta."""

    def of_slot(slot: Index) -> Scalar:
        location = take(mixture.components.location, slot)
        return (log_location_gaps(location, mixture, mixture.slots < slot) - location**2 / 2).sum()

    return map_slots(of_slot, mixture.size, mixture.capacity).sum()


def log_location_factor(location: Location, mixture: Mixture, others: SlotMask) -> Scalar:
    """The factors of the ensemble's kernel that hold ``location`` alone or with one of ``others``."""
    return mixture.zeta * (log_location_gaps(location, mixture, others) - location**2 / 2).sum()
