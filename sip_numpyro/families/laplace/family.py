"""``LaplaceFamily``: the updates, the proposal and the allocator of any differentiable family."""

import jax
from jaxtyping import Array, Float

from ...numerics.newton import Position
from ...numerics.random_numbers import RandomNumbers
from ...numerics.rows import Rows
from ...numerics.shapes import Block, InBlock
from ..components import part
from ..parts import Allocator
from ..protocol import ComponentFamily
from ..updates import Update
from .langevin import as_atom, langevin_steps, prior_draws, shared_steps
from .proposal import PRIOR_DRAWS, LaplaceProposal
from .row_estimates import RowEstimates, row_estimates


class LaplaceFamily(ComponentFamily):
    """Its parameters are one unconstrained vector, and so are any shared ones."""

    proposal = part(LaplaceProposal)

    @property
    def num_shared(self) -> int:
        """The length of that shared vector."""
        return 0

    @property
    def is_correlated(self) -> bool:
        """Whether a row's cells may depend on each other within a cluster."""
        return False

    @property
    def prior_draws(self) -> Float[Array, "count params"]:
        with jax.ensure_compile_time_eval():
            return self.draw_params(RandomNumbers(jax.random.key(0), 0), PRIOR_DRAWS)

    def log_likelihood_at(self, position: Position, block: Block) -> InBlock:
        return self.log_likelihood(as_atom(position, self), block)

    def _row_estimates(self, rows: Rows) -> RowEstimates:
        return row_estimates(
            self.given(self.shared_prior.start({})), rows, self.prior_draws, self.is_correlated
        )

    @part
    def updates(self) -> list[Update]:
        own = [Update(prior_draws), Update(langevin_steps, "accept_means")]
        return [*own, Update(shared_steps, "accept_shared")] if self.num_shared else own

    @part
    def allocator(self) -> Allocator | None:
        return Allocator(row_estimates=self._row_estimates)
