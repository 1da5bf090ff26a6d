"""A whole model as NumPyro's ``Gibbs``: a block for each mixture, and NUTS for all other sites."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.infer import Gibbs
from numpyro.infer.gibbs import latent_sample_sites
from numpyro.infer.mcmc import MCMCKernel

from ...model import calls
from ...model.program import LABEL_FREE
from ...numerics.shapes import RandomKey, Scalar
from ...tables.table import listed
from ..report import folded
from .walls import NUTSAcrossWalls, repulsive_sites


class BlocksState(NamedTuple):
    """The fields of the state of NUTS, such as ``diverging``, are attributes too."""

    z: dict[str, Any]
    inner: Any  # of Gibbs; or of NUTS, if the model has no mixture
    rng_key: RandomKey

    @property
    def block_states(self) -> tuple[Any, ...]:
        return getattr(self.inner, "block_states", (self.inner,))

    @property
    def log_joint(self) -> Scalar:
        """In the unconstrained coordinates of NUTS."""
        return -self.block_states[-1].potential_energy

    @property
    def log_rows(self) -> Scalar:
        return sum((state.log_rows for state in self.block_states[:-1]), jnp.zeros_like(self.log_joint))

    def __getattr__(self, name: str) -> Array:
        return getattr(self.block_states[-1], name)


def _refuse_discrete_sites(trace: Mapping[str, Any], others: list[str]) -> None:
    discrete = [name for name in others if trace[name]["fn"].support.is_discrete]
    if refused := [name for name in discrete if trace[name]["infer"].get("enumerate") != "parallel"]:
        raise ValueError(
            f"SIPKernel cannot sample the discrete site(s) {listed(refused)}. Sum them out, mark them with "
            'infer={"enumerate": "parallel"}, or give them a DiscreteGibbs block in a Gibbs of your own.'
        )


class Blocks:
    """It keeps only the names and the kinds of the sites of ``trace``, and takes one chain at a time."""

    def __init__(self, of_mixture: Any, trace: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        mixtures, inside = calls.sites_by_mixture(trace), calls.mixture_sites(trace)
        others = [name for name in latent_sample_sites(trace) if name not in inside]
        _refuse_discrete_sites(trace, others)
        nuts = NUTSAcrossWalls(of_mixture.model, repulsive_sites(trace), **options)
        blocks = [(of_mixture, list(names.values())) for names in mixtures]
        self.kernel: MCMCKernel = Gibbs([*blocks, (nuts, None)]) if mixtures else nuts

        # A mixture's sites have labels, unless they are scalars.
        prefixes = [names["means"].removesuffix("means") for names in mixtures]
        scalars = [name for name in inside if not jnp.ndim(trace[name]["value"])]
        self.shown = {*others, *scalars, *(prefix + name for prefix in prefixes for name in LABEL_FREE)}

    def _state(self, inner: Any, key: RandomKey, args: tuple, kwargs: dict) -> BlocksState:
        return BlocksState(folded(self.kernel.postprocess_fn(args, kwargs)(inner.z), self.shown), inner, key)

    def init(self, key: RandomKey, params: Any, num_warmup: int, args: tuple, kwargs: dict) -> BlocksState:
        key, start_key = jax.random.split(key)
        return self._state(self.kernel.init(start_key, num_warmup, params, args, kwargs), key, args, kwargs)

    def sample(self, state: BlocksState, args: tuple, kwargs: dict) -> BlocksState:
        # A run that goes on from its warm-up gets a new key, which must reach every block.
        key, *keys = jax.random.split(state.rng_key, 1 + len(state.block_states))
        blocks = tuple(x._replace(rng_key=own) for x, own in zip(state.block_states, keys, strict=True))
        inner = state.inner._replace(block_states=blocks) if isinstance(self.kernel, Gibbs) else blocks[0]
        return self._state(self.kernel.sample(inner, args, kwargs), key, args, kwargs)
