"""How many sweeps a fit takes: what the user asks for, or what the diagnostics need up to a limit.

Left to itself, a fit runs trials of a fixed number of draws, each with twice the sweeps between the draws of
the last, until the chains agree. A trial that fails is thinned and continued, without its first half unless
it nearly passed. The last trial gives the first kept draws.

On many rows whose allocations are sure, the first trial takes less than a sweep for each draw: it draws the
allocations once for several draws of the parameters.

Nothing here looks at a clock or at ``num_samples``, so the same seed always gives the same draws.
"""

import dataclasses

from ..posterior.diagnostics.convergence import Diagnosis
from ..sampler.problem import Problem
from ..system.arguments import as_count

TRIAL_DRAWS = 1000
WARMUP_DRAWS = 1000
SHORT_WARMUP_DRAWS = 250
WARMUP_DRAWS_AFTER_GROWTH = 100
HOLD = 10
# Stricter than the limits at which a fit warns, so that passing by luck still leaves a sound fit.
WANTED_R_HAT = 1.03
WANTED_ESS = 200
# A sweep's work counts as rows * (columns^2 + WORK_PER_ROW) + WORK_PER_SWEEP.
WORK_PER_ROW = 150
WORK_PER_SWEEP = 50_000
MOST_WORK_PER_DRAW = 10_000_000
# On a long table a small component lives for hundreds of sweeps, so the chains may take this much more.
LONG_TABLES_ALLOWANCE = 4
# Chains this far apart after a longer trial sit in modes that no affordable run would join.
HOPELESS_R_HAT = 3.0
LONGER_TRIAL = 4
FEW_CELLS = 5000
SWEEPS_ON_FEW_CELLS = 8


@dataclasses.dataclass(frozen=True)
class Effort:
    num_warmup: int
    sweeps_per_draw: int
    most_sweeps_per_draw: int | None = None  # None: the effort is fixed
    on_trial: bool = False
    grows: bool = False  # whether a warm-up on subsamples comes first
    hold: int = 1  # draws that share their allocations

    @classmethod
    def fixed(cls, problem: Problem, num_warmup: int | None, sweeps_per_draw: int | None) -> "Effort":
        if sweeps_per_draw is None:
            cheap = (
                len(problem.data.matrix) * problem.data.num_columns <= FEW_CELLS and problem.prior.random_size
            )
            sweeps_per_draw = SWEEPS_ON_FEW_CELLS if cheap else 1
        grows = num_warmup is None and problem.plan.many_rows
        num_warmup = WARMUP_DRAWS if num_warmup is None else as_count("num_warmup", num_warmup, minimum=0)
        return cls(num_warmup, as_count("sweeps_per_draw", sweeps_per_draw), grows=grows)

    @classmethod
    def automatic(cls, problem: Problem, has_start: bool) -> "Effort":
        (rows, columns), plan = problem.data.matrix.shape, problem.plan
        most_work = MOST_WORK_PER_DRAW * (LONG_TABLES_ALLOWANCE if plan.many_rows else 1)
        affordable = most_work // (rows * (columns**2 + WORK_PER_ROW) + WORK_PER_SWEEP)
        most = 2 ** max(affordable.bit_length() - 1, 0)
        if plan.many_rows and plan.moves == "auto" and not has_start:
            return cls(WARMUP_DRAWS_AFTER_GROWTH, 1, max(most, LONGER_TRIAL), on_trial=True, grows=True)
        quick_to_settle = not plan.many_rows and plan.moves == "auto"
        return cls(SHORT_WARMUP_DRAWS if quick_to_settle else WARMUP_DRAWS, 1, most, on_trial=most > 1)

    @property
    def warmup_sweeps(self) -> int:
        return self.num_warmup * self.sweeps_per_draw

    @property
    def has_trajectories(self) -> bool:
        """Most tables need none, so a run that can still work harder tries without."""
        return self.sweeps_per_draw > 1 or (self.most_sweeps_per_draw or 1) == 1

    def most_sweeps_after_trial(self, num_samples: int) -> int:
        """If this trial and all later ones fail, and each reuses the fewest draws."""
        total, sweeps = 0, self.sweeps_per_draw
        while self.on_trial and sweeps < (self.most_sweeps_per_draw or 0):
            sweeps *= 2
            total += sweeps * (TRIAL_DRAWS - TRIAL_DRAWS // 4)
        return total + self.on_trial * (
            TRIAL_DRAWS * (self.hold > 1) + sweeps * max(num_samples - TRIAL_DRAWS, 0)
        )

    def after(self, trial: Diagnosis) -> "Effort":
        """The effort after a trial: the same sweeps for each draw if it passed, and else more."""
        if trial.worst_r_hat <= WANTED_R_HAT and trial.least_ess >= WANTED_ESS and not trial.uneven_count:
            return dataclasses.replace(self, on_trial=False)
        if self.hold > 1:
            return dataclasses.replace(self, hold=1)
        if trial.worst_r_hat > HOPELESS_R_HAT and self.sweeps_per_draw >= LONGER_TRIAL:
            return dataclasses.replace(self, most_sweeps_per_draw=self.sweeps_per_draw, on_trial=False)
        assert self.most_sweeps_per_draw is not None
        sweeps = min(2 * self.sweeps_per_draw, self.most_sweeps_per_draw)
        return dataclasses.replace(self, sweeps_per_draw=sweeps, on_trial=sweeps < self.most_sweeps_per_draw)
