"""Step 2 of the paper: the components and what they share, by the family's own updates."""

import dataclasses
from typing import Any

from ..model.prior import Prior
from ..numerics.random_numbers import RandomNumbers
from .move import Move, State


@dataclasses.dataclass(frozen=True)
class ComponentUpdates(Move):
    """Each update's docstring, in ``families``, gives its proposal and its ratio."""

    step_size: Any = 1.0
    observed: Any = None  # the Rows as they were recorded, where some are censored

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        own = state.allocated._replace(observed=self.observed, step_size=self.step_size)
        for step, field in prior.family.updates:
            own, value = step(rng, own, prior.family.given(own.shared))
            state = state.reporting(**{field: value}) if field else state
        return state._replace(
            mixture=state.mixture.with_atoms(own.atoms)._replace(shared=own.shared),
            rows=own.rows,
            statistics=own.statistics if prior.family.conjugacy else None,
        )
