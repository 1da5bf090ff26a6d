"""The moves of one sweep, in order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..families.abilities import Collapses, Conjugate, FitsPairs, Forecasts, Integrates, LearnsFactor
from ..families.parts import HasCore, HasParts, HasTails, Leans, Part, Redraws, Walks
from ..model.prior import Prior
from ..moves.allocations import Allocations
from ..moves.birth_death import BirthDeath
from ..moves.coarse_cells import CoarseCells
from ..moves.collapsed_allocations import CollapsedAllocations
from ..moves.column_walks import ColumnWalks
from ..moves.core_updates import CoreUpdate
from ..moves.cov_factor import CovScaleAndFactor
from ..moves.cov_scale import CovScale
from ..moves.covariances import Covariances
from ..moves.empty_birth_death import EmptyBirthDeath, GentleBirthDeath
from ..moves.gaps import Gaps
from ..moves.jumps import Jumps
from ..moves.langevin import Langevin
from ..moves.leans import Lean
from ..moves.means import Means
from ..moves.move import Move, Several
from ..moves.on_part import OnCore, OnPart
from ..moves.prior_draws import PriorDraws
from ..moves.redraws import Redraw
from ..moves.repulsion_strength import Gamma, Zeta
from ..moves.schedule import Unreported, When
from ..moves.sequential_split_merge import SequentialSplitMerge
from ..moves.slides import Slide
from ..moves.split_merge import SplitMerge
from ..moves.tails import Tails
from ..moves.weights import Weights
from ..numerics.backend import on_accelerator_path
from ..numerics.rows import Rows
from .chain import Chain, Plan
from .warmup import (
    DirectedSplitMerge,
    EagerSequential,
    EagerSplitMerge,
    HoldingZeta,
    Tolled,
    is_early,
    is_thinning,
)

# The larger a table, the seldomer a sequential try meets the rows that matter. So it gets a try for each
# this many cells, within limits.
CELLS_A_TRY = 192
FEWEST_TRIES, MOST_TRIES = 5, 12
WEIGHT_PAIRS = 6
# In this many columns or fewer clusters overlap, and the moves that sum the allocations out mix best.
FEW_COLUMNS = 2
# Sweeps between sequential tries in few columns.
SEQUENTIAL_EVERY = 16
# The more rows, the seldomer a jump succeeds. So there is one sweep between jumps for each this many rows, up
# to a limit, and after warm-up only some of those sweeps have a guided try.
ROWS_A_PAUSE = 8000
ROWS_A_PAUSE_IN_WARMUP = 16_000
LONGEST_PAUSE = 25
GUIDED_EVERY = 4
# An empty component would wait long for those jumps, so there it has a move of its own.
EMPTIES_EVERY = 4
# Without the sequential move no sweep adds more components than three births and three splits.
MOST_JUMPS = 6
# Sweeps between sequential tries after warm-up, where each needs a fit.
REFITTED_EVERY = 3
# With more rows than this for each entry of a covariance, no drawn covariance holds on to its rows.
COLLAPSE_UP_TO = 64
# A kernel must name its fields before it knows the types of the columns, so these are always there.
FIELDS_OF_PARTS = ("accept_means", "failed_covariances", "accept_cov_scale")


def _is_narrow(prior: Prior) -> bool:
    return isinstance(prior.family, Integrates) and prior.family.location_size <= FEW_COLUMNS


def goes_row_by_row(prior: Prior, plan: Plan, rows: Rows | None) -> bool:
    """Whether the sweep has moves that visit single rows, which needs few rows on one CPU."""
    few_rows = rows is None or not (rows.many or rows.mesh_axes or on_accelerator_path())
    guided_is_better = prior.random_size and _is_narrow(prior)
    return few_rows and plan.moves == "auto" and isinstance(prior.family, Forecasts) and not guided_is_better


def _integrates_pairs(prior: Prior, plan: Plan, rows: Rows | None) -> bool:
    """Whether the sequential move runs in its exact form, beside which blind jumps do not pay."""
    return goes_row_by_row(prior, plan, rows) and isinstance(prior.family, Integrates)


def most_growth(prior: Prior) -> int:
    """No sweep adds more components than this."""
    return 1 + MOST_TRIES if _integrates_pairs(prior, Plan(), None) else MOST_JUMPS


def _those_that_apply(*table: tuple[bool, Move]) -> list[Move]:
    return [move for applies, move in table if applies]


def _jumps(chain: Chain, prior: Prior, plan: Plan, rows: Rows | None) -> list[Move]:
    """Changes of size with the allocations summed out.

    Each try is a pass over the rows, so there are fewer where a stronger move does the work.
    """
    births, thinning = (
        BirthDeath(1 if isinstance(prior.family, HasParts) else 3, plan.birth_prob),
        is_thinning(chain),
    )
    if goes_row_by_row(prior, plan, rows):
        return [Jumps(births, SplitMerge(1))]
    if not isinstance(prior.family, FitsPairs):
        return [Tolled(Jumps(births, SplitMerge(3)), thinning)]
    if rows is None or not rows.many:
        return [Tolled(Jumps(births, SplitMerge(1)), thinning), Tolled(EagerSplitMerge(thinning), thinning)]
    guided = Tolled(DirectedSplitMerge(thinning | chain.prunes, is_early(chain)), thinning)
    rows_a_pause = jnp.where(chain.warming_up, ROWS_A_PAUSE_IN_WARMUP, ROWS_A_PAUSE)
    turn, waited = jnp.divmod(chain.sweeps_done, jnp.clip(rows.total_count // rows_a_pause, 1, LONGEST_PAUSE))
    blind = Tolled(Jumps(BirthDeath(1, plan.birth_prob), SplitMerge(1)), thinning)
    return [When(Several(blind, When(guided, chain.warming_up | (turn % GUIDED_EVERY == 0))), waited == 0)]


def _sequential(chain: Chain, prior: Prior, rows: Rows | None) -> Move:
    if not isinstance(prior.family, Integrates):  # no try is screened out, so each costs more
        return When(
            EagerSequential(1, is_thinning(chain)),
            chain.warming_up | (chain.sweeps_done % REFITTED_EVERY == 0),
        )
    if _is_narrow(prior):
        return When(SequentialSplitMerge(FEWEST_TRIES), chain.sweeps_done % SEQUENTIAL_EVERY == 0)
    cells = 0 if rows is None else rows.count * prior.family.location_size
    return SequentialSplitMerge(min(max(cells // CELLS_A_TRY, FEWEST_TRIES), MOST_TRIES))


def _scales(family: Conjugate) -> list[Move]:
    factored = isinstance(family, LearnsFactor) and family.has_factor
    return _those_that_apply(
        ("cov_scale" in family.hyperpriors, CovScaleAndFactor() if factored else CovScale())
    )


def _of_part(family: HasParts, part: Part, means: Means, rows: Rows | None) -> list[Move]:
    if not isinstance(part, HasCore):
        return _those_that_apply(
            (isinstance(part, Walks), ColumnWalks()), (isinstance(part, Redraws), Redraw())
        )
    leans = isinstance(part, Leans)
    return _those_that_apply(
        (bool(part.coarse_columns), CoarseCells.of(family, part, rows)),
        (isinstance(part, HasTails), Tails()),
        (leans, Lean()),
        (leans, Slide()),
        (True, CoreUpdate(None if leans else means)),
        (True, OnCore(Several(*_scales(part.core)))),
    )


def _components(chain: Chain, prior: Prior, plan: Plan, rows: Rows | None) -> list[Move]:
    """Step 2 of the paper, and the updates of what the components share."""
    family, means = prior.family, Means(jnp.exp(chain.log_steps["means"]))
    if isinstance(family, HasParts):
        return [
            OnPart(Several(*_of_part(family, part, means, rows)), i) for i, part in enumerate(family.parts)
        ]
    if not isinstance(family, Conjugate):
        return [PriorDraws(), Langevin()]
    sticky = not _is_narrow(prior) and (
        rows is None or rows.count <= COLLAPSE_UP_TO * family.location_size**2
    )
    collapsed = sticky and goes_row_by_row(prior, plan, rows) and isinstance(family, Collapses)
    return [means, CollapsedAllocations() if collapsed else Covariances(), *_scales(family)]


class Recipe(NamedTuple):
    allocating: Several
    given_allocations: Several

    @property
    def fields(self) -> tuple[str, ...]:
        return Several(*self).fields


def recipe(chain: Chain, prior: Prior, plan: Plan, rows: Rows | None) -> Recipe:
    """``rows`` are the observed ones."""
    auto, steps = plan.moves == "auto", jax.tree.map(jnp.exp, chain.log_steps)
    jumping = auto and prior.random_size
    holding, empties = is_early(chain) & jumping, GentleBirthDeath(plan.birth_prob)
    integrating = _integrates_pairs(prior, plan, rows)
    allocating = _those_that_apply(
        (plan.num_gaps > 0, Gaps()),
        (jumping and not integrating, Several(*_jumps(chain, prior, plan, rows))),
        (True, Allocations()),
        (not auto and prior.random_size, EmptyBirthDeath(plan.birth_prob)),
        (jumping and integrating, empties),
        (
            jumping and rows is not None and rows.many,
            When(Unreported(empties), chain.sweeps_done % EMPTIES_EVERY == 0),
        ),
        (goes_row_by_row(prior, plan, rows), _sequential(chain, prior, rows)),
    )
    given_allocations = _those_that_apply(
        (True, Several(*_components(chain, prior, plan, rows))),
        (True, Weights(WEIGHT_PAIRS if auto else 0)),
        ("gamma" in prior.learned, HoldingZeta(Gamma(steps["gamma"]), holding)),
        ("zeta" in prior.learned, HoldingZeta(Zeta(steps["zeta"]), holding)),
    )
    return Recipe(Several(*allocating), Several(*given_allocations))


def can_hold(prior: Prior, plan: Plan) -> bool:
    """Whether allocations can serve several sweeps, as all else needs only their tally."""
    return plan.moves == "auto" and not plan.num_gaps and isinstance(prior.family, Conjugate)


def move_fields(prior: Prior, plan: Plan) -> list[str]:
    """The extra fields that the moves report. One whose move does not run is 0."""
    moves: list[Move] = []
    jax.eval_shape(lambda: moves.extend(recipe(Chain.new(None, 0), prior, plan, None)))
    of_jumps = [SplitMerge.field] * (plan.moves == "auto" and prior.random_size)
    of_parts = FIELDS_OF_PARTS * isinstance(prior.family, HasParts)
    return list(dict.fromkeys([*Several(*moves).fields, *of_jumps, *of_parts]))
