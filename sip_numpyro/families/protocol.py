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
    # The core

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

    @property
    @abstractmethod
    def updates(self) -> list[Update]:
        """The steps that update all of its parameters, given the allocations."""

    @property
    @abstractmethod
    def proposal(self) -> Proposal: ...

    @property
    @abstractmethod
    def sites(self) -> Sites: ...

    # What follows from the core, unless the family knows better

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

    # The optional parts, each of which says what it buys

    @property
    def shared_prior(self) -> SharedPrior:
        return SharedPrior()

    @property
    def allocator(self) -> Allocator | None:
        return None

    @property
    def flow(self) -> Flow | None:
        return None

    @property
    def conjugacy(self) -> Conjugacy | None:
        return None

    @property
    def censoring(self) -> Censoring | None:
        return None

    @property
    def closed_forms(self) -> ClosedForms | None:
        return None

    @property
    def user_code(self) -> UserCode | None:
        return None
