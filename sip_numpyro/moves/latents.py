"""Each row's latent values, from their full conditional. They last until the end of the sweep."""

import dataclasses

import jax
import jax.numpy as jnp

from ..families.abilities import HasLatents
from ..model.prior import Prior
from ..numerics.noise import Noise
from ..numerics.shapes import Block
from .move import Move, NoInfo, State, Step


class Latents(Move):
    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows = state.mixture, state.rows
        family: HasLatents = prior.family_at(mixture)

        def of_block(block: Block, labels: jax.Array, uniform: Block) -> Block:
            own = jax.tree.map(lambda x: x[jnp.maximum(labels, 0)], mixture.components.atom)
            return family.draw_latents(own, block, uniform)

        uniform = rows.uniform(noise.key(), rows.blocks.shape[1]).swapaxes(0, 1)
        rows = dataclasses.replace(rows, blocks=rows.map(of_block, state.labels, uniform))
        return Step(State(mixture, rows, state.labels), NoInfo())
