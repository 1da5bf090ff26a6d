"""What every family of components provides.

A family is a pytree, so that its numbers are traced. Unless a method says otherwise it works in the units of
the prior, and on one component.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ..distributions.hyperprior import Hyperprior
from ..numerics.random_numbers import RandomNumbers
from ..numerics.rows import Rows
from ..numerics.shapes import Block, InBlock, Location, Matrix, PerRow, PerSlot, RandomKey, Scalar, SlotMask
from ..numerics.trees import take
from ..tables.columns import Columns
from ..tables.table import Table
from ..tables.units import Units
from .components import Atom, Params, Shared
from .options import Options
from .updates import Allocated, Update

Sites = Mapping[str, Any]
Row = Float[Array, " columns"]


class SiteInfo(NamedTuple):
    """A family's declaration of one of its sites."""

    dims: tuple[str, ...]  # of one draw; they start with "component" if each slot has a value
    # A parameter enters the density of a row, a hyperparameter only the prior, and a derived site neither.
    role: Literal["parameter", "hyperparameter", "derived"] = "parameter"
    unit: Callable[[Any], Any] | None = None  # what multiplies it, given what multiplies each column
    diagnosed: bool = False  # whether it is a scalar by which the chains are judged


class Program(Protocol):
    """The NumPyro program of a mixture, to which a family adds its sites."""

    def sample(self, name: str, fn: Distribution, dims: Sequence[str] = ()) -> Any: ...

    def derive(self, name: str, value: Any, dims: Sequence[str] = ()) -> None: ...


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


class ComponentFamily(ABC):
    is_built_in: ClassVar[bool] = True  # else it runs code of the user's
    imputes: ClassVar[bool] = True  # else its likelihood integrates the missing cells out

    # From the user's settings to a family

    @classmethod
    @abstractmethod
    def build(cls, options: Options, columns: Columns) -> Self:
        """The family for these columns in the data's units, from completed options."""

    @property
    def form(self) -> str:
        """All that shapes its compiled code, besides the shapes of its arrays."""
        return type(self).__qualname__

    def check_data(self, y: Table, covariates: Table | None = None) -> None:  # noqa: B027
        """Refuse rows that this family alone cannot fit. ``model/reading.py`` has the usual checks."""

    @property
    @abstractmethod
    def location_size(self) -> int: ...

    @property
    @abstractmethod
    def blank_params(self) -> Params:
        """Valid parameters, for padding."""

    # Parameters that all components share

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        """The user's priors on shared parameters, by site."""
        return {}

    @property
    def hyperparameter_sites(self) -> list[str]:
        """The hyperparameters that this model learns."""
        return list(self.hyperpriors)

    @property
    def num_shared(self) -> int:
        """The length of a user's shared parameters, as one unconstrained vector."""
        return 0

    def start_shared(self, hyperparameters: Shared) -> Shared:
        """All shared parameters, from a value for each of ``hyperpriors`` and any other that is given."""
        return {}

    def given(self, shared: Shared) -> Self:
        """The family at these values. Its densities, draws and fits need it."""
        return self

    def log_shared_prior(self, shared: Shared) -> Scalar:
        terms = (prior.log_prob(shared[name]).sum() for name, prior in self.hyperpriors.items())
        return sum(terms, jnp.zeros(()))

    # Densities and draws

    @abstractmethod
    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count ..."]:
        """Parameters from their prior."""

    @abstractmethod
    def log_prior(self, params: Params) -> Scalar: ...

    @abstractmethod
    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        """The density of each row, with any latent values integrated out. Covariates follow the columns."""

    def draw_row(self, key: RandomKey, atom: Atom, covariates: Float[Array, " covariates"]) -> Row:
        unseen = jnp.full((1, self.num_columns), jnp.nan, float)
        return take(self.impute(key, jax.tree.map(lambda x: x[None], atom), unseen), 0)

    def row_mean(self, atom: Atom, covariates: Float[Array, " covariates"]) -> Row:
        """Only a family that takes covariates is asked."""
        raise NotImplementedError

    def check_missing_covariates(self, y: np.ndarray, covariates: np.ndarray) -> None:  # noqa: B027
        """Refuse rows whose density depends on a covariate that they lack."""

    @property
    def num_columns(self) -> int:
        return self.location_size

    # Missing and censored values

    def log_density_with_missing(self, atom: Atom, row: Row) -> Scalar:
        """The density of the cells that are not NaN."""
        return self.log_likelihood(atom, row[:, None])[0]

    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        """NaN cells drawn given the others. ``own`` has each row's component on its leading axis."""
        raise ValueError("This family cannot impute missing values. Leave the incomplete rows out.")

    @property
    def is_censored(self) -> bool:
        """Whether some cells are rounded or at a limit. The sampler then keeps the values behind them."""
        return False

    def within_bounds(self, exact: Rows, observed: Rows) -> Rows:
        """Exact values that agree with the observed cells, and are missing where those are."""
        return observed

    def log_observed_density(self, atom: Atom, row: Row) -> Scalar:
        """With missing and censored values integrated out, in general approximately."""
        return self.log_density_with_missing(atom, row)

    # Sampling

    @property
    @abstractmethod
    def updates(self) -> list[Update]:
        """The steps that update all of its parameters, given the allocations."""

    @property
    def fields(self) -> list[str]:
        """The extra fields that the updates report."""
        return [update.field for update in self.updates if update.field]

    def estimate(self, rng: RandomNumbers, state: Allocated) -> Allocated:
        """Components that suit their rows, for a start. By default the typical one of each fit."""

        def of_slot(slot: Array) -> Atom:
            return self.typical(self.fit_rows(state.rows, (state.labels == slot).astype(float)))

        return state._replace(atoms=jax.lax.map(of_slot, state.slots))

    @property
    def rows_to_fit(self) -> int:
        """How many rows a cluster needs for a start."""
        return 4

    @property
    def may_share_spread(self) -> bool:
        """Whether a shared parameter may set the width of all components."""
        return bool(self.num_shared)

    # Proposals that are fitted to a set of rows

    @property
    def has_statistics(self) -> bool:
        """Whether a fit follows from sums over the rows. Otherwise it takes several passes over them."""
        return True

    def features(self, blocks: Float[Array, "... columns length"]) -> Float[Array, "... features length"]:
        """Numbers on a scale near 1, for k-means."""
        return blocks

    def statistics(self, block: Block, weights: InBlock, near: Row) -> Any:
        """Weighted sums over a block, about a row ``near`` their mean so that no precision is lost."""
        raise NotImplementedError

    def fit(self, statistics: Any, near: Row) -> Any:
        """What ``propose`` takes, from the total of ``statistics``. It depends on no current component."""
        raise NotImplementedError

    def scores(self, fit: Any, block: Block) -> Float[Array, "D length"]:
        """Where each row pulls the location of a fit, on a scale near 1."""
        return self.features(block)

    def refine(self, fit: Any, rows: Rows, weights: PerRow) -> Any:
        """A better fit, where that needs further passes over the rows."""
        return fit

    def fit_rows(self, rows: Rows, weights: PerRow) -> Any:
        total, size = rows.total(lambda block, weights: ((block * weights).sum(1), weights.sum()), weights)
        near = total / jnp.maximum(size, 1e-6)
        statistics = rows.total(lambda block, weights: self.statistics(block, weights, near), weights)
        return self.refine(self.fit(statistics, near), rows, weights)

    def refit(self, fit: Any, rows: Rows, weights: PerRow) -> Any:
        """Like ``fit_rows``, but it may start from the fit to similar rows."""
        return self.fit_rows(rows, weights)

    def typical(self, fit: Any) -> Atom:
        """One component near the middle of what ``propose`` draws."""
        raise NotImplementedError

    def propose(self, rng: RandomNumbers, fits: Any) -> Atom:
        """For each of several fits, a component from about its posterior."""
        raise NotImplementedError

    def log_proposal(self, atom: Atom, fit: Any) -> Scalar:
        """The density of ``propose``."""
        raise NotImplementedError

    def sequential_predictive(self) -> Predictive:
        raise NotImplementedError

    def row_estimates(self, rows: Rows) -> Any:
        """For a family without statistics: other rows and their predictive, to stand in for its own."""
        return None

    @property
    def has_predictive(self) -> bool:
        return self.has_statistics

    @property
    def has_close_predictive(self) -> bool:
        """Whether that predictive is close enough to screen proposals by."""
        return False

    def flow(self) -> Flow | None:
        return None

    # Conjugacy: the parameters integrate out, and under a flat prior the locations too.

    @property
    def is_conjugate(self) -> bool:
        return False

    def summarize(self, state: Allocated) -> Allocated:
        """The state with each slot's sufficient statistics, which are all that the updates then need."""
        raise NotImplementedError

    def log_cluster_likelihoods(self, atoms: Atom, statistics: Any) -> PerSlot:
        raise NotImplementedError

    def pool_others(self, state: Allocated, others: SlotMask) -> Any:
        """What the rows of the slots in ``others`` say about the parameters that all share."""
        return None

    def log_marginal_likelihood(self, fits: Any, pooled: Any) -> Scalar:
        """The integrated likelihood of several clusters, some of which may be empty."""
        raise NotImplementedError

    def draw_posterior(self, rng: RandomNumbers, fits: Any, pooled: Any) -> tuple[Atom, Shared]:
        """What ``log_marginal_likelihood`` integrates. Without rows a location is arbitrary."""
        raise NotImplementedError

    def collapsed_predictives(self, state: Allocated) -> Any:
        """Each slot's exact predictive given its location, or None if that depends on other slots.

        One slot's has ``log_density(block, own)`` and ``changed(row, sign)``.
        """
        return None

    # Sites

    @property
    @abstractmethod
    def sites(self) -> dict[str, SiteInfo]:
        """All sites that the family can have, besides ``weights`` and ``means``."""

    @abstractmethod
    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        """Add the family's sites to a NumPyro program, in the data's units."""

    @abstractmethod
    def to_sites(self, params: Float[Array, "K ..."], shared: Shared) -> dict[str, Array]:
        """The named values of all slots, and of what they share."""

    @abstractmethod
    def params_from_sites(self, sites: Sites) -> Float[Array, "K ..."]: ...

    def location_sites(self, locations: Float[Array, "K D"]) -> dict[str, Array]:
        """The sites that follow from the locations."""
        return {}

    def shared_from_sites(self, sites: Sites) -> Shared:
        """Those of the shared parameters that ``sites`` holds."""
        names = [name for name in self.required_sites if self.sites[name].dims[:1] != ("component",)]
        return {n: jnp.asarray(sites[n], float) for n in [*self.hyperparameter_sites, *names] if n in sites}

    @property
    def required_sites(self) -> list[str]:
        """With the weights and the means, these fix the density of a row."""
        return [name for name, site in self.sites.items() if site.role == "parameter"]

    @property
    def optional_sites(self) -> list[str]:
        return [name for name, site in self.sites.items() if site.role != "parameter"]

    @property
    def diagnosed_sites(self) -> list[str]:
        return [name for name, site in self.sites.items() if site.diagnosed]

    @property
    def shared_sites(self) -> list[str]:
        """The sites of a user's ``shared``."""
        return []

    def site_dims(self, name: str, ndim: int) -> list[str]:
        return list(self.sites[name].dims)

    # Units: by default the data's are the prior's

    def choose_units(self, matrix: Float[Any, "rows columns"]) -> Units:
        """For ``standardize=True``: what to take from each column, and what to divide it by."""
        return Units.identity(matrix.shape[1])

    def in_units(self, units: Units) -> Self:
        """The family for rows that were standardised so."""
        return self

    def location_units(self, units: Units) -> Units:
        return Units.identity(self.location_size)

    def unit_factors(self, units: Units) -> dict[str, Any]:
        """What takes each site from the units of the prior to those of the data."""
        return {name: site.unit(units.scale) for name, site in self.sites.items() if site.unit}

    def restore_sites(self, sites: Sites, units: Units) -> dict[str, Any]:
        """The sites in the data's units. They may have leading axes, and NumPy stays NumPy."""
        changed = {name: sites[name] * x for name, x in self.unit_factors(units).items() if name in sites}
        return {**sites, "means": self.location_units(units).restore(sites["means"]), **changed}

    def standardize_sites(self, sites: Sites, units: Units) -> dict[str, Any]:
        changed = {name: sites[name] / x for name, x in self.unit_factors(units).items() if name in sites}
        return {**sites, "means": self.location_units(units).standardize(sites["means"]), **changed}

    def log_unit_jacobian(self, units: Units, size: Any) -> Any:
        """The Jacobian of ``restore_sites``, for the locations and parameters of ``size`` components."""
        return 0.0

    # Summaries and plots

    @property
    def is_normal(self) -> bool:
        """Whether its covariances are those of the rows, so that merged clusters can pool them."""
        return False

    def axis_names(self, y: Table) -> dict[str, tuple[str, ...]]:
        """The names along dimensions of its own."""
        return {}

    def outline(self, estimates: Sites, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"] | None:
        """A curve that holds ``prob`` of a cluster with these estimates in two columns, if one is known."""
        return None

    def quantiles(self, sites: Sites, place: int, scores: np.ndarray) -> Float[np.ndarray, "draws scores"]:
        """A measured column's quantiles before any rounding or limit, at those of the standard normal.

        ``sites`` holds one component of each draw. Only rounded, censored and skewed columns are asked.
        """
        raise NotImplementedError

    @property
    def has_continuous_cells(self) -> bool:
        """False if a user's likelihood is discrete, so that ties are to be expected."""
        return True

    @property
    def has_code(self) -> bool:
        """False for a user's family that was read from a file."""
        return True

    @property
    def has_coefficients(self) -> bool:
        """Of a location with one entry for each covariate: whether it takes their names."""
        return False

    def bounded_priors(self) -> dict[str, Any]:
        """The priors of the components' sites to which the user has set bounds."""
        return {}

    def marginal(self, sites: Sites, columns: list[int]) -> tuple["ComponentFamily", dict[str, Any]] | None:
        """A family and its sites for some of the columns, if there is a closed form."""
        return None
