"""What a family can do beyond the minimum. It says so by inheriting, and the recipe picks moves by that.

A family that is neither ``Conjugate`` nor made of parts keeps its parameters in one unconstrained vector, and
gets Langevin steps.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Float

from ..numerics.noise import Noise
from ..numerics.rows import Rows
from ..numerics.shapes import Flag, Labels, Matrix, PerRow, PerSlot, RandomKey, RowMask, Scalar, SlotMask
from .components import Atom, Components, Shared
from .protocol import ComponentFamily


class Tally(Protocol):
    """A pytree of sufficient statistics, for one set of rows or for several on a leading axis."""

    @property
    def size(self) -> Float[Array, "*count"]: ...


class Normal(NamedTuple):
    """Independent groups of coordinates, each with the covariance ``factor @ factor.T``."""

    mean: Float[Array, "*count G d"]
    factor: Float[Array, "*count G d d"]


class Conjugate(ComponentFamily):
    """Sufficient statistics give a normal conditional for the location, and an exact one for the rest."""

    @abstractmethod
    def tally(self, near: Float[Array, "K D"], size: Array | int, labels: Labels, rows: Rows) -> Any:
        """The ``Tally`` of the first ``size`` slots. ``near`` their rows' centres, it loses no precision."""

    @abstractmethod
    def log_tally_likelihood(self, atoms: Atom, tally: Any) -> PerSlot: ...

    @abstractmethod
    def location_conditional(self, params: Float[Array, "K ..."], tally: Any, precision: Scalar) -> Normal:
        """The likelihood times a centred normal density of this precision."""

    @abstractmethod
    def draw_conditional(
        self, noise: Noise, atoms: Atom, shared: Shared, tally: Any, live: SlotMask
    ) -> "Redrawn":
        """All but the locations and the hyperparameters, from the full conditional."""

    @abstractmethod
    def estimate(self, tally: Any, shared: Shared) -> tuple[Atom, Shared]:
        """Components that fit the tallies, for a start."""


class Redrawn(NamedTuple):
    params: Float[Array, "K ..."]
    shared: Shared
    failures: Scalar  # draws that the precision could not hold, and that were not taken


class PairFit(NamedTuple):
    """Tallies of the rows on each side of a split, and of all of them."""

    first: Any
    second: Any
    whole: Any


class KnownSides(NamedTuple):
    """Sides to use in place of a search, where ``used``."""

    used: Flag
    sides: Components  # two


class FitsPairs(ComponentFamily):
    """It can propose one component, or two, that fit a set of rows."""

    @abstractmethod
    def fit_pair(self, noise: Noise, rows: Rows, member: RowMask, known: KnownSides | None = None) -> PairFit:
        """Divide the member rows in two, at random. Without ``known`` it sees no current component."""

    @abstractmethod
    def propose(self, noise: Noise, tally: Any) -> Atom:
        """For each of several tallies, a component from about its posterior."""

    @abstractmethod
    def log_proposal(self, atom: Atom, tally: Any) -> Scalar:
        """The density of ``propose``."""


class Forecast(NamedTuple):
    """A predictive's view of a further row."""

    log_density: Float[Array, "*count"]
    absorb: Callable[[Float[Array, "*count"]], Any]  # the predictive after the row, where this is 1


class Forecasts(ComponentFamily):
    @abstractmethod
    def seedling(self) -> Any:
        """A pytree that predicts a cluster's rows one by one, for proposals.

        It has ``size``, ``at(row)`` for the cluster of that row alone, and ``forecast(row)``. That leaves
        out what depends on the size alone, which is ``log_constants(sizes)``.
        """


class Refits(FitsPairs, Forecasts):
    """Its parameters do not integrate out, but it can fit a proposal to any set of rows."""

    @abstractmethod
    def fit(self, rows: Rows, weights: PerRow) -> Any:
        """The ``Tally`` that ``propose`` takes. It depends on no current component."""

    @abstractmethod
    def typical(self, tally: Any) -> Atom:
        """One component near the middle of what ``propose`` draws."""


class Integrates(Conjugate, Forecasts):
    """Its parameters integrate out, and under a flat prior its locations too. Seedlings have those."""

    def rest(self, locations: Float[Array, "K D"], others: SlotMask, tally: Callable[[], Any]) -> Any:
        """What the other slots' rows say about the parameters that all share."""
        return None

    @abstractmethod
    def log_evidence(self, tallies: Any, rest: Any) -> Scalar:
        """The integrated likelihood of several clusters, some of which may be empty."""

    @abstractmethod
    def draw_integrated(self, noise: Noise, tallies: Any, rest: Any, shared: Shared) -> tuple[Atom, Shared]:
        """From the posterior of what ``log_evidence`` integrates. Without rows a location is arbitrary."""


class Collapses(Conjugate):
    """Given its location, each component's parameters integrate out on their own."""

    @abstractmethod
    def predictives(self, locations: Float[Array, "K D"], tally: Any) -> Any:
        """A pytree over the slots. One slot's has ``log_density(row, own)`` and ``changed(row, sign)``."""


class GammaKernel(NamedTuple):
    """``x ** shape * exp(-rate * x)``"""

    shape: Scalar
    rate: Float[Array, "*scales"]


class LearnsScale(ComponentFamily):
    """Its prior has the scale ``cov_scale``, on which the components act as a gamma likelihood."""

    @abstractmethod
    def scale_likelihood(
        self, params: Float[Array, "K ..."], shared: Shared, live: SlotMask
    ) -> GammaKernel: ...


class FactorKernel(NamedTuple):
    """``det(V0) ** power * exp(-trace(V0 @ precision) / 2)``, and each loading's prior variance."""

    power: Scalar
    precision: Float[Array, "D D"]
    prior_variance: Scalar


class LearnsFactor(LearnsScale):
    """Its scale matrix may be ``diag(cov_scale) + outer(cov_factor, cov_factor)``."""

    @property
    @abstractmethod
    def has_factor(self) -> bool: ...

    @abstractmethod
    def factor_likelihood(
        self, params: Float[Array, "K ..."], shared: Shared, live: SlotMask
    ) -> FactorKernel: ...


class FillsGaps(ComponentFamily):
    """It can integrate missing cells out, and draw them."""

    @abstractmethod
    def log_density_with_gaps(self, atom: Atom, row: Float[Array, " columns"]) -> Scalar:
        """Of the cells that are not NaN."""

    @abstractmethod
    def fill_gaps(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        """NaN cells drawn given the others. ``own`` has each row's component on its leading axis."""
