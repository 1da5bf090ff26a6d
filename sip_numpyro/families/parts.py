"""Families made of parts: groups of columns that are independent within a cluster.

A part sees its own cells, coordinates of the location and parameters, the last as one flat vector. Its
methods mean what their namesakes do in ``protocol`` and ``abilities``.
"""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..distributions.hyperprior import Hyperprior
from ..numerics.noise import Noise
from ..numerics.rows import Rows
from ..numerics.shapes import Block, InBlock, Labels, Matrix, PerRow, RandomKey, Scalar, SlotMask
from ..numerics.skew import Straightened
from ..tables.units import Units
from . import shift_split
from .components import Atom, Children, Params, Shared
from .protocol import ComponentFamily, Program, Sites

STATIC = {"static": True}


@dataclasses.dataclass(frozen=True)
class Part(ABC):
    columns: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @property
    def form(self) -> str:
        return f"{type(self).__qualname__}{self.columns}"

    @property
    def location_size(self) -> int:
        return len(self.columns)

    @property
    @abstractmethod
    def blank_params(self) -> Params: ...

    # What the components share

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        return {}

    @property
    def hyperparameter_sites(self) -> list[str]:
        return []

    def start_shared(self, hyperparameters: Shared) -> Shared:
        return {}

    def given(self, shared: Shared) -> Self:
        return self

    def log_shared_prior(self, shared: Shared) -> Scalar:
        return jnp.zeros(())

    # Densities and draws

    @abstractmethod
    def draw_params(self, noise: Noise, count: int) -> Float[Array, "count params"]: ...

    @abstractmethod
    def log_prior(self, params: Params) -> Scalar: ...

    @abstractmethod
    def log_likelihood(self, atom: Atom, block: Block) -> InBlock: ...

    def log_density_with_gaps(self, atom: Atom, row: Float[Array, " columns"]) -> Scalar:
        return self.log_likelihood(atom, row[:, None])[0]

    def log_observed_density(self, atom: Atom, row: Float[Array, " columns"]) -> Scalar:
        return self.log_density_with_gaps(atom, row)

    @abstractmethod
    def fill_gaps(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix: ...

    # Blind splits: by default a shift of the location and the parameters

    def draw_splits(self, noise: Noise, shares: Float[Array, "count 2"]) -> Any:
        gaps = shift_split.draw_gaps(noise, len(shares), self.location_size + self.blank_params.size)
        return Atom(*jnp.split(gaps, [self.location_size], 1))

    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: Any) -> Children:
        return shift_split.split(parent, first_share, second_share, drawn)

    def merge(self, children: Children) -> Atom:
        return shift_split.merge(children)

    def log_split_density(self, parent: Atom, children: Children) -> Scalar:
        return shift_split.log_gap_density(jnp.concatenate(shift_split.gap_between(children)))

    # Fitted proposals

    @abstractmethod
    def features(self, block: Block) -> Float[Array, "features length"]:
        """Numbers on a scale near 1, for k-means."""

    @abstractmethod
    def seedling(self) -> Any: ...

    @abstractmethod
    def fit(self, rows: Rows, weights: PerRow, rough: bool) -> Any:
        """A ``rough`` fit is quick, and serves only to divide rows."""

    @abstractmethod
    def typical(self, tally: Any) -> Atom: ...

    @abstractmethod
    def propose(self, noise: Noise, tally: Any) -> Atom: ...

    @abstractmethod
    def log_proposal(self, atom: Atom, tally: Any) -> Scalar: ...

    # Sites and units

    @property
    @abstractmethod
    def required_sites(self) -> list[str]: ...

    @abstractmethod
    def to_sites(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]: ...

    def location_sites(self, locations: Float[Array, "K D"]) -> dict[str, Array]:
        return {}

    @abstractmethod
    def params_from_sites(self, sites: Sites) -> Float[Array, "K params"]: ...

    @abstractmethod
    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]: ...

    def choose_units(self, matrix: Float[Any, "rows columns"]) -> Units:
        return Units.identity(len(self.columns))

    def in_units(self, units: Units) -> Self:
        return self

    def location_units(self, units: Units) -> Units:
        return Units.identity(self.location_size)

    def unit_factors(self, scale: Float[Any, " columns"]) -> dict[str, Any]:
        return {}

    def log_unit_jacobian(self, units: Units, size: Any) -> Any:
        return 0.0


class Redraws(Part):
    """It has no location, and its parameters have an exact full conditional."""

    @abstractmethod
    def draw_conditional(
        self, noise: Noise, labels: Labels, rows: Rows, capacity: int
    ) -> Float[Array, "K params"]: ...


class Walks(Part):
    """Each column stands alone, with one coordinate of the location and one parameter."""

    @abstractmethod
    def log_cells(self, atom: Atom, cells: Float[Array, "... columns length"]) -> Array:
        """Elementwise, so the atom has an axis for the rows too."""

    @abstractmethod
    def log_priors(self, params: Float[Array, "... columns"]) -> Float[Array, "... columns"]: ...

    @abstractmethod
    def location_spread(self, params: Float[Array, "K columns"], size: Array, total: Array) -> Array:
        """About the posterior's, for this number of cells with this total."""


class Margins(NamedTuple):
    """What turns a cell into a normal residual. Only a skewed part has the last two."""

    location: Float[Array, "*cells"]
    lean: Any = None
    power: Any = None


class HasCore(Part):
    """A row's residuals are normal, given any weight. ``core`` is a ``Conjugate`` family for them."""

    core: Any

    @abstractmethod
    def core_atom(self, atom: Atom) -> Atom:
        """Leading axes pass through here and in the next two."""

    @abstractmethod
    def with_core(self, atom: Atom, core: Atom) -> Atom: ...

    @abstractmethod
    def margins(self, atom: Atom) -> Margins: ...

    @abstractmethod
    def straighten(self, margins: Margins, cells: Float[Array, "*cells"]) -> Straightened:
        """Elementwise, here and in its inverse."""

    @abstractmethod
    def bend(self, margins: Margins, residuals: Float[Array, "*cells"]) -> Float[Array, "*cells"]: ...

    @abstractmethod
    def precision(self, atom: Atom) -> Float[Array, "D D"]: ...

    @abstractmethod
    def stretched(self, atom: Atom, log_factors: Float[Array, " D"]) -> tuple[Atom, Scalar]:
        """With each column's residuals wider by a factor, and the log Jacobian of that."""

    def row_weights(self, key: RandomKey, atoms: Atom, labels: Labels, rows: Rows) -> PerRow | None:
        """What multiplies each row's precision, from its full conditional. None: 1."""
        return None

    @property
    @abstractmethod
    def coarse_columns(self) -> tuple[int, ...]:
        """Those whose cells say only that a value lies in an interval."""

    @abstractmethod
    def bounds(self, block: Float[Array, "... D length"]) -> tuple[Array, Array]:
        """Of the values behind observed cells: equal for an exact cell, infinite for a gap."""


class HasTails(HasCore):
    """A row's density is Student's t, with the shared ``tail_df``."""

    @abstractmethod
    def distances(self, atoms: Atom, labels: Labels, rows: Rows) -> PerRow:
        """Squared, from each row's own component."""

    @abstractmethod
    def log_df_prior(self, df: Scalar) -> Scalar: ...


class Leans(HasCore):
    """Each component leans its own way in each column. The columns' ``skew_powers`` are shared."""

    @abstractmethod
    def with_leans(self, atom: Atom, leans: Float[Array, "... D"]) -> Atom: ...

    @abstractmethod
    def scales(self, params: Float[Array, "... params"]) -> Float[Array, "... D"]:
        """The residuals' standard deviations."""

    @abstractmethod
    def log_lean_priors(self, leans: Array, scales: Array) -> Array:
        """Elementwise."""

    @abstractmethod
    def log_powers_prior(self, powers: Float[Array, " D"]) -> Scalar: ...

    @abstractmethod
    def slid(self, atom: Atom, shift: Float[Array, " D"]) -> tuple[Atom, Scalar]:
        """With the location shifted and the ends of the short tails kept, and the log Jacobian of that.

        The opposite shift undoes it.
        """


def own_entries(by_slot: Any, labels: Array) -> Any:
    """Each row's entry of every leaf, with the rows on the last axis. A row of no slot gets the first's."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1)[..., jnp.maximum(labels, 0)], by_slot)


class HasParts(ComponentFamily):
    """Each part is updated by the moves that its abilities allow."""

    parts: tuple[Part, ...]

    @abstractmethod
    def divide(self, atom: Atom) -> list[Atom]:
        """One for each part. Leading axes pass through here and in its inverse."""

    @abstractmethod
    def join(self, atoms: list[Atom]) -> Atom: ...

    @abstractmethod
    def cells_of(self, part: Part, block: Float[Array, "... columns length"]) -> Array: ...

    @abstractmethod
    def with_cells(self, part: Part, block: Float[Array, "... columns length"], cells: Array) -> Array: ...

    @abstractmethod
    def features(self, rows: Rows) -> Rows:
        """For k-means."""

    @property
    @abstractmethod
    def is_coarse(self) -> bool:
        """Whether some cells are rounded or censored. The sampler then keeps the exact values behind them."""

    @abstractmethod
    def within_bounds(self, exact: Rows, seen: Rows) -> Rows:
        """Exact values that agree with the observed cells, and have the same gaps."""

    @abstractmethod
    def log_observed_density(self, atom: Atom, row: Float[Array, " columns"]) -> Scalar:
        """With the gaps and the values behind coarse cells integrated out, in general approximately."""


def is_coarse(family: ComponentFamily) -> bool:
    return isinstance(family, HasParts) and family.is_coarse
