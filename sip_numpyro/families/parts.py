"""The parts that a family may have. Each opens a move, a kind of data or a summary to it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ..numerics.random_numbers import RandomNumbers
from ..numerics.rows import Rows
from ..numerics.shapes import Block, InBlock, Location, PerSlot, Scalar, SlotMask
from ..tables.table import Table
from .components import Atom, Row, Shared, Values
from .updates import Allocated


class Predictive(Protocol):
    """The density of a cluster's further rows, with its parameters integrated out.

    It is a pytree, and knows a cluster by ``sums``: the ``statistics`` of its rows, about one of them. It
    only shapes proposals, so it may be rough.
    """

    def statistics(self, block: Block, weights: InBlock, near: Row) -> Any: ...

    def log_density(self, sums: Any, near: Row, block: Block) -> InBlock:
        """Of each row of the block, were it the cluster's next."""

    def log_evidence(self, sums: Any) -> Scalar:
        """The density of all the cluster's rows, under a flat prior on its location."""

    def location(self, sums: Any, near: Row) -> Location: ...


class Allocator(NamedTuple):
    """What the sequential split-merge allocates rows by. A family gives one of the two functions."""

    predictive: Callable[[], Predictive] | None = None
    # Without statistics: from the rows, other rows and their predictive, to stand in for the family's own.
    row_estimates: Callable[[Rows], Any] | None = None
    is_close: bool = True  # whether the predictive is close enough to screen proposals by


class Flow(Protocol):
    """Coordinates in which Hamiltonian dynamics moves the components, which lie on a leading axis."""

    @property
    def scales(self) -> Array:
        """For each coordinate, about one over the root of a row's information; 0 if it does not move."""

    def statistics(self, atom: Atom, weights: InBlock, block: Block) -> Any:
        """The weighted sums over a block that one component's gradient needs."""

    def gradient(self, atoms: Atom, sizes: PerSlot, statistics: Any) -> Array:
        """Of the log likelihood and the parameters' log prior."""

    def moved(self, atoms: Atom, velocity: Array) -> Atom:
        """A step that the opposite velocity undoes."""

    def log_volume(self, atoms: Atom) -> PerSlot:
        """What takes ``log_prior`` to the measure that such steps keep."""


class Conjugacy(Protocol):
    """The parameters integrate out, and under a flat prior the locations too.

    That sharpens the split-merge, and allows collapsed allocations and allocations that serve several sweeps.
    """

    def summarize(self, state: Allocated) -> Allocated:
        """The state with each slot's sufficient statistics, which are all that the updates then need."""

    def log_likelihoods(self, atoms: Atom, statistics: Any) -> PerSlot: ...

    def pool_others(self, state: Allocated, others: SlotMask) -> Any:
        """What the rows of the slots in ``others`` say about the parameters that all share."""

    def log_marginal_likelihood(self, fits: Any, pooled: Any) -> Scalar:
        """The integrated likelihood of several clusters, some of which may be empty."""

    def draw_posterior(self, rng: RandomNumbers, fits: Any, pooled: Any) -> tuple[Atom, Shared]:
        """What ``log_marginal_likelihood`` integrates. Without rows a location is arbitrary."""

    def predictives(self, state: Allocated) -> Any:
        """Each slot's exact predictive given its location, or None if that depends on other slots.

        One slot's has ``log_density(block, own)`` and ``changed(row, sign)``.
        """


class Censoring(Protocol):
    """Some cells are rounded or at a limit. The sampler then keeps the values behind them."""

    def within_bounds(self, exact: Rows, observed: Rows) -> Rows:
        """Exact values that agree with the observed cells, and are missing where those are."""

    def log_density(self, atom: Atom, row: Row) -> Scalar:
        """With missing and censored values integrated out, in general approximately."""


class ClosedForms(Protocol):
    """For summaries and plots of the measured columns, in the data's units."""

    @property
    def is_normal(self) -> bool:
        """Whether its covariances are those of the rows, so that merged clusters can pool them."""

    def outline(
        self, estimates: Values, pair: list[int], prob: float
    ) -> Float[np.ndarray, "points 2"] | None:
        """A curve that holds ``prob`` of a cluster with these estimates in two columns, if one is known."""

    def quantiles(self, sites: Values, place: int, scores: np.ndarray) -> Float[np.ndarray, "draws scores"]:
        """A measured column's quantiles before any rounding or limit, at those of the standard normal.

        ``sites`` holds one component of each draw.
        """

    def marginal(self, sites: Values, columns: list[int]) -> tuple[Any, dict[str, Any]] | None:
        """A family and its sites for some of the columns, if there is one."""


class UserCode(Protocol):
    """A ``Family`` of the user's. It may take covariates, and its likelihood integrates missing cells out."""

    @property
    def is_available(self) -> bool:
        """False if it was read from a file, which holds no code."""

    @property
    def has_continuous_cells(self) -> bool:
        """False if the likelihood is discrete, so that ties are to be expected."""

    @property
    def has_coefficients(self) -> bool:
        """Of a location with one entry for each covariate: whether it takes their names."""

    @property
    def num_parameters(self) -> tuple[int, int]:
        """Those of one component, with its location; and the shared ones."""

    @property
    def bounded_priors(self) -> dict[str, Distribution]:
        """By site, the priors to which the user has set bounds."""

    def row_mean(self, atom: Atom, covariates: Float[Array, " covariates"]) -> Row: ...

    def check_data(self, y: Table, covariates: Table | None) -> None:
        """Refuse code that cannot fit these rows."""

    def check_missing_covariates(self, y: np.ndarray, covariates: np.ndarray) -> None:
        """Refuse rows whose density depends on a covariate that they lack."""
