"""The moves of one sweep, in order."""

import jax
import jax.numpy as jnp

from ..families.abilities import Collapses, Conjugate, FitsPairs, HasLatents, Integrates, LearnsFactor
from ..model.prior import Prior
from ..moves.allocations import Allocations
from ..moves.birth_death import BirthDeath
from ..moves.collapsed_allocations import CollapsedAllocations
from ..moves.cov_factor import CovScaleAndFactor
from ..moves.cov_scale import CovScale
from ..moves.covariances import Covariances
from ..moves.empty_birth_death import EmptyBirthDeath
from ..moves.gaps import Gaps
from ..moves.jumps import Jumps
from ..moves.langevin import Langevin
from ..moves.latents import Latents
from ..moves.means import Means
from ..moves.move import Move
from ..moves.prior_draws import PriorDraws
from ..moves.repulsion_strength import Gamma, Zeta
from ..moves.schedule import When
from ..moves.sequential_split_merge import SequentialSplitMerge
from ..moves.split_merge import SplitMerge
from ..moves.weights import Weights
from ..numerics.rows import Rows
from .chain import Chain, Plan
from .warmup import EagerSplitMerge, HoldingZeta, Tolled, is_early, is_thinning

SEQUENTIAL_TRIES = 4
WEIGHT_PAIRS = 6
# In this many columns or fewer clusters overlap, and the moves that sum the allocations out mix best.
FEW_COLUMNS = 2
# Sweeps between sequential tries in few columns, and between guided ones on many rows after warm-up.
SEQUENTIAL_EVERY = 16
GUIDED_EVERY = 4
# With more rows than this for each entry of a covariance, no drawn covariance holds on to its rows.
COLLAPSE_UP_TO = 64


def goes_row_by_row(prior: Prior, plan: Plan, rows: Rows | None) -> bool:
    """Whether the sweep has moves that visit single rows, which needs few rows on one device."""
    few_rows = rows is None or not (rows.many or rows.mesh_axes)
    guided_is_better = prior.random_size and prior.family.location_size <= FEW_COLUMNS
    return few_rows and plan.moves == "auto" and isinstance(prior.family, Integrates) and not guided_is_better


def recipe(chain: Chain, prior: Prior, plan: Plan, rows: Rows | None) -> list[Move]:
    family, learned, thinning = prior.family, prior.learned, is_thinning(chain)
    steps = jax.tree.map(jnp.exp, chain.log_steps)
    auto, conjugate = plan.moves == "auto", isinstance(family, Conjugate)
    jumping, by_row = auto and prior.random_size, goes_row_by_row(prior, plan, rows)
    guided = jumping and not by_row and isinstance(family, FitsPairs)
    narrow, many = family.location_size <= FEW_COLUMNS, rows is not None and rows.many
    sticky = not narrow and (rows is None or rows.count <= COLLAPSE_UP_TO * family.location_size**2)
    collapsed = by_row and sticky and isinstance(family, Collapses)
    factored = isinstance(family, LearnsFactor) and family.has_factor

    # Each try at a jump is a pass over the rows, so there are fewer where a stronger move does the work.
    births = BirthDeath(1 if guided and many else 3, plan.birth_prob)
    jumps = Jumps(births, SplitMerge(1 if guided or by_row else 3))
    guided_move: Move = Tolled(thinning, EagerSplitMerge(thinning))
    if many:
        guided_move = When(chain.warming_up | (chain.sweeps_done % GUIDED_EVERY == 0), guided_move)
    sequential: Move = SequentialSplitMerge(SEQUENTIAL_TRIES)
    if narrow:
        sequential = When(chain.sweeps_done % SEQUENTIAL_EVERY == 0, sequential)
    holding = is_early(chain) & jumping

    table: list[tuple[bool, Move]] = [
        (plan.num_gaps > 0, Gaps()),
        (jumping, jumps if by_row else Tolled(thinning, jumps)),
        (guided, guided_move),
        (True, Allocations()),
        (not auto and prior.random_size, EmptyBirthDeath(plan.birth_prob)),
        (isinstance(family, HasLatents), Latents()),
        (by_row, sequential),
        (conjugate, Means(steps["means"])),
        (conjugate, CollapsedAllocations() if collapsed else Covariances()),
        (not conjugate, PriorDraws()),
        (not conjugate, Langevin()),
        (True, Weights(WEIGHT_PAIRS if auto else 0)),
        ("gamma" in learned, HoldingZeta(holding, Gamma(steps["gamma"]))),
        ("zeta" in learned, HoldingZeta(holding, Zeta(steps["zeta"]))),
        ("cov_scale" in learned, CovScaleAndFactor() if factored else CovScale()),
    ]
    return [move for applies, move in table if applies]


def move_fields(prior: Prior, plan: Plan) -> list[str]:
    """The extra fields that the moves report. On many rows, one whose move does not run is 0."""
    moves: list[Move] = []
    jax.eval_shape(lambda: moves.extend(recipe(Chain.new(None, 0), prior, plan, None)))
    return [name for move in moves for name in move.fields]
