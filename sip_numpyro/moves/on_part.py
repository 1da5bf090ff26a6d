"""Moves on one part of a family, or on a part's Gaussian core, given the allocations.

Each coordinate of the locations repels alone, so such a piece is a mixture in its own right.
"""

import dataclasses

from ..families.parts import HasCore, HasParts
from ..model.prior import Prior
from ..numerics.noise import Noise
from .move import State, Step, Wrapper


@dataclasses.dataclass(frozen=True)
class OnPart(Wrapper):
    index: int

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        family: HasParts = prior.family
        part, atoms, rows = family.parts[self.index], family.divide(state.mixture.components.atom), state.rows
        own_rows = rows.with_blocks(family.cells_of(part, rows.blocks))
        own = State(state.mixture.with_atoms(atoms[self.index]), own_rows, state.labels)
        moved, info = self.move(noise, own, dataclasses.replace(prior, family=part))
        atoms[self.index] = moved.mixture.components.atom
        if moved.rows is not own_rows:
            rows = rows.with_blocks(family.with_cells(part, rows.blocks, moved.rows.blocks))
        return Step(State(moved.mixture.with_atoms(family.join(atoms)), rows, state.labels), info)


class OnCore(Wrapper):
    """A move that needs rows finds their tally in the state."""

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        part: HasCore = prior.family
        atoms = state.mixture.components.atom
        core = state._replace(mixture=state.mixture.with_atoms(part.core_atom(atoms)))
        moved, info = self.move(noise, core, dataclasses.replace(prior, family=part.core))
        mixture = moved.mixture.with_atoms(part.with_core(atoms, moved.mixture.components.atom))
        return Step(State(mixture, state.rows, state.labels), info)
