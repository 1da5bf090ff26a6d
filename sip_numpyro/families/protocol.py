"""What every family of components provides, and the parts that it may have.

A family is a pytree, so that its numbers are traced. Its methods work in the units of the prior, and on one
component. It needs no conjugacy: ``LaplaceFamily`` derives the updates and the proposal from the densities.
"""

from abc import ABC, abstractmethod
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.random_numbers import RandomNumbers
from ..numerics.shapes import Block, InBlock, Matrix, RandomKey, Scalar
from ..numerics.trees import take
from ..tables.units import Units
from .components import Atom, Params, Row, Shared
from .parts import Allocator, Censoring, ClosedForms, Conjugacy, Flow, UserCode
from .proposal import Proposal
from .shared_prior import SharedPrior
from .sites import Sites
from .updates import Update


class ComponentFamily(ABC):
    updates: list[Update]  # the steps that update all of its parameters, given the allocations
    proposal: Proposal
    sites: Sites

    # A family may lack these. Each class says what it buys.
    shared_prior: SharedPrior = SharedPrior()
    allocator: Allocator | None = None
    flow: Flow | None = None
    conjugacy: Conjugacy | None = None
    censoring: Censoring | None = None
    closed_forms: ClosedForms | None = None
    user_code: UserCode | None = None

    @property
    @abstractmethod
    def location_size(self) -> int: ...

    @property
    @abstractmethod
    def blank_params(self) -> Params:
        """Valid parameters, for padding."""

    @abstractmethod
    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count ..."]:
        """Parameters from their prior."""

    @abstractmethod
    def log_prior(self, params: Params) -> Scalar: ...

    @abstractmethod
    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        """The density of each row, with any latent values integrated out. Covariates follow the columns."""

    @abstractmethod
    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        """NaN cells drawn given the others. ``own`` has each row's component on its leading axis."""

    # What follows from those, unless the family knows better

    @property
    def num_columns(self) -> int:
        return self.location_size

    def log_density_with_missing(self, atom: Atom, row: Row) -> Scalar:
        """The density of the cells that are not NaN."""
        return self.log_likelihood(atom, row[:, None])[0]

    def draw_row(self, key: RandomKey, atom: Atom, covariates: Float[Array, " covariates"]) -> Row:
        unseen = jnp.full((1, self.num_columns), jnp.nan, float)
        return take(self.impute(key, jax.tree.map(lambda x: x[None], atom), unseen), 0)

    def given(self, shared: Shared) -> Self:
        """The family at these values of the shared parameters. Its densities, draws and fits need them."""
        return self

    def in_units(self, units: Units) -> Self:
        """The family for rows that were standardised so."""
        return self
