"""``SIPKernel``: the sampler behind NumPyro's ``MCMC`` interface."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from ..families.options import BY_COLUMN
from ..model import calls
from ..model.binding import implied_width, prior_of
from ..model.mixture import SIPMixture
from ..model.program import LABEL_FREE
from ..model.reading import NEEDS_LEVELS, check_draws_keep_digits
from ..model.size_prior import PRESSING_SHARE
from ..numerics.backend import in_full_precision
from ..numerics.rows import Rows
from ..numerics.shapes import Index, RandomKey, Scalar
from ..numerics.trees import take
from ..system.compilation_cache import use_compilation_cache
from ..tables.table import stays_in_jax
from . import callers
from .chain import Chain, Plan
from .larger_models import embedding
from .larger_models.blocks import Blocks, BlocksState
from .problem import Problem, build_problem
from .report import HIDDEN, Densities, Draw, extra_fields, folded
from .sharding import EVERYWHERE, chain_specs, draw_specs, row_axes, start_chain, with_rows
from .transition import Pace, advance, describe_start, in_data_units


class SIPState(NamedTuple):
    """The state of ``SIPKernel``. Each key of ``stats`` is an attribute too, and so an extra field."""

    z: dict[str, Any]
    stats: dict[str, Scalar]
    chain: Chain
    draws_at_capacity: Index
    rng_key: RandomKey

    def __getattr__(self, name: str) -> Array:
        if name == "potential_energy":
            return -self.stats["log_joint"]
        if name == "diverging":  # only NUTS does
            return jnp.zeros_like(self.draws_at_capacity, bool)
        if name not in self.stats:
            raise AttributeError(f"This run has no field {name!r}. It has {', '.join(self.stats)}.")
        return self.stats[name]


class SIPKernel(MCMCKernel):
    """The sampler of a ``SIPMixture`` or of any NumPyro model, for ``MCMC`` or as a block of ``Gibbs``.

    In a larger model it updates each mixture by its own moves, and the other sites by NUTS. After each step
    of NUTS it tries to change the order of the entries of each ``SelbergDirichlet`` and ``GaussianEnsemble``.

    :param model: a ``SIPMixture``, or a NumPyro model. Default ``SIPMixture()``.
    :param moves: ``"auto"``, or ``"paper"`` for the paper's six steps, corrected. The posterior is the same.
    :param sweeps_per_draw: thinning inside the kernel, which skips the cost of reporting a draw.
    :param birth_prob: the chance that a birth-death move tries a birth.
    :param store_allocations: ``False`` leaves the site ``allocations`` out of the draws.
    :param nuts: keywords of ``NUTS`` for the other sites, such as ``{"target_accept_prob": 0.95}``.

    >>> y, _ = sip.data.simulate(100)
    >>> kernel = sip.SIPKernel(sip.SIPMixture(num_components=4))
    >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), y)
    >>> mcmc.get_samples()["means"].shape
    (200, 4, 2)
    """

    sample_field = "z"

    def __init__(
        self,
        model: Callable | None = None,
        *,
        moves: Literal["auto", "paper"] = "auto",
        sweeps_per_draw: int = 1,
        birth_prob: float = 0.5,
        store_allocations: bool = True,
        nuts: Mapping[str, Any] | None = None,
    ) -> None:
        if model is not None and (not callable(model) or isinstance(model, type)):
            raise TypeError(f"model must be a SIPMixture instance or a NumPyro model, got {model!r}.")
        self.model = SIPMixture() if model is None else model
        self._plan = Plan(moves, sweeps_per_draw, float(birth_prob), bool(store_allocations))
        self._nuts, self._is_block = dict(nuts or {}), False
        self._blocks: Blocks | None = None  # once ``init`` has found more in the model than one mixture

    @staticmethod
    def sites(trace: Mapping[str, Any]) -> list[str]:
        """Selects this kernel's sites for ``Gibbs``: ``(SIPKernel(model), SIPKernel.sites)``."""
        return calls.mixture_sites(trace)

    @property
    def default_fields(self) -> tuple[str, ...]:
        if not isinstance(self.model, SIPMixture):
            return "z", *Densities._fields, "diverging"
        model = self.model.replace(**dict.fromkeys(BY_COLUMN))
        model = model.replace(family=None) if isinstance(model.family, str) else model
        return "z", *extra_fields(prior_of(model, implied_width(model)), self._plan)

    @property
    def blocks(self) -> tuple[Any, ...]:
        """Those of the ``Gibbs`` that it made for a larger model, if any."""
        return getattr(self._blocks.kernel, "blocks", ()) if self._blocks else ()

    def get_diagnostics_str(self, state: SIPState | BlocksState) -> str:
        if isinstance(state, BlocksState):
            assert self._blocks
            return self._blocks.kernel.get_diagnostics_str(state.inner)
        chain, hits = state.chain, int(state.draws_at_capacity)
        draws = int(chain.sweeps_done - chain.warmup_sweeps) // self._plan.sweeps_per_draw
        line = f"{chain.mixture.size} components"
        if hits and hits >= PRESSING_SHARE * draws:
            return f"{line}; {hits / draws:.0%} of the draws at max_components: raise it"
        return line

    def wrap_model(self, wrapper: Callable) -> "SIPKernel":
        kernel = copy.copy(self)
        plan = dataclasses.replace(self._plan, store_allocations=True)
        kernel.__dict__.update(model=wrapper(self.model), _is_block=True, _plan=plan, _blocks=None)
        return kernel

    def refresh(self, state: SIPState, model_args: tuple, model_kwargs: dict | None) -> SIPState:
        """The state holds nothing that depends on the data, so there is nothing to refresh."""
        return state

    @in_full_precision
    def init(
        self,
        rng_key: RandomKey,
        num_warmup: int,
        init_params: dict | None = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> SIPState | BlocksState:
        use_compilation_cache()
        kwargs = model_kwargs or {}
        bare = isinstance(self.model, SIPMixture)
        callers.check_traceable([*model_args, *kwargs.values()] if not self._is_block else model_args, bare)
        if not (bare or self._is_block):
            trace = calls.trace_of(self.model, model_args, kwargs, {})
            self._blocks = None if calls.is_one_mixture(trace) else Blocks(self, trace, self._nuts)
        if not self._blocks:
            return self._init_mixture(rng_key, num_warmup, init_params, model_args, kwargs)
        start = partial(self._blocks.init, num_warmup=num_warmup, args=model_args, kwargs=kwargs)
        return (start if is_prng_key(rng_key) else jax.vmap(start))(rng_key, init_params)

    def _init_mixture(
        self, rng_key: RandomKey, num_warmup: int, init_params: dict | None, model_args: tuple, kwargs: dict
    ) -> SIPState:
        bare = isinstance(self.model, SIPMixture)
        if not bare:
            embedding.check(self.model, model_args, kwargs)
        found = calls.find(self.model, model_args, kwargs)
        if bare:
            problem = build_problem(
                found.model,
                found.y,
                found.covariates,
                self._plan,
                check=True,
                known_labels=found.known_labels,
            )
            if not stays_in_jax(found.y):
                check_draws_keep_digits(problem.data.y, problem.data.columns)
        else:
            plan = embedding.check_rows(self.model, model_args, kwargs, self._plan)
            problem = build_problem(
                found.model, found.y, found.covariates, plan, check=False, known_labels=found.known_labels
            )
        if any(problem.data.columns.num_levels) and callers.jits_model_args():
            raise ValueError(NEEDS_LEVELS)
        own_names = {outer: own for own, outer in found.names.items()}
        offered = {own_names.get(name, name): value for name, value in (init_params or {}).items()}
        given = callers.chosen_under_gibbs(init_params or {}) if self._is_block else init_params or {}
        chosen = {own_names.get(name, name) for name in given}
        if chosen - {"allocations", "num_components", *problem.prior.hyperparameter_sites}:
            # Components come whole or not at all, so a part of them is completed by what Gibbs drew.
            chosen |= offered.keys() - set(problem.prior.hyperparameter_sites)
        params = {name: value for name, value in offered.items() if name in chosen}

        def start(key: RandomKey, given: dict) -> SIPState:
            key, start_key = jax.random.split(key)
            matrix = problem.data.table
            prior = problem.prior
            sweeps = num_warmup * self._plan.sweeps_per_draw
            chain = start_chain(start_key, matrix, prior, given, sweeps, problem.mesh)
            draw = problem.blank_draw()
            if self._is_block:
                # The other blocks start from these values.
                sites = describe_start(jax.random.fold_in(start_key, 1), chain.mixture, matrix, prior)
                draw = problem.blank_draw(prior.family.sites.restore(sites, problem.data.units))
            return self._state(problem, draw, chain, np.int32(0), key, found.names)

        if is_prng_key(rng_key):
            return start(rng_key, problem.given(params))
        givens = [
            problem.given({name: value[c] for name, value in params.items()}) for c in range(len(rng_key))
        ]
        return jax.vmap(start)(rng_key, jax.tree.map(lambda *chains: jnp.stack(chains), *givens))

    def _state(
        self, problem: Problem, draw: Draw, chain: Chain, hits: Any, key: RandomKey, names: dict
    ) -> SIPState:
        if self._is_block:
            z = {outer: draw.sites[own] for own, outer in names.items()}
            z[HIDDEN] = {name: draw.sites[name] for name in draw.sites.keys() & {"imputed"}}
        else:
            z = folded(draw.sites, (*LABEL_FREE, *problem.prior.family.sites.diagnosed))
        return SIPState(z, draw.stats, chain, hits, key)

    @in_full_precision
    def sample(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> SIPState | BlocksState:
        if self._blocks:
            step = partial(self._blocks.sample, args=model_args, kwargs=model_kwargs or {})
        else:
            step = self._stepper(state, calls.find(self.model, model_args, model_kwargs or {}))
        return step(state) if is_prng_key(state.rng_key) else jax.vmap(step)(state)

    def _stepper(self, state: SIPState, found: calls.Found) -> partial:
        sites = state.z[HIDDEN]
        plan = dataclasses.replace(
            self._plan, num_missing=sites["imputed"].shape[-1] if "imputed" in sites else 0
        )
        problem = build_problem(
            found.model, found.y, found.covariates, plan, check=False, known_labels=found.known_labels
        )
        problem.check_continues(state.chain, sites)
        return partial(self._step, problem, found.names)

    def _step(self, problem: Problem, names: dict, state: SIPState) -> SIPState:
        key, step_key = jax.random.split(state.rng_key)
        matrix, prior = problem.data.table, problem.prior
        chain = state.chain._replace(mixture=prior.with_fixed_values(state.chain.mixture))

        def step(rows: Rows, chain: Chain, shared: tuple) -> tuple[Chain, Draw]:
            pace = Pace(draws=1, sweeps=problem.plan.sweeps_per_draw, hold=1)
            chain, draws = advance(shared[0], chain, rows, shared[1], pace, problem.plan, most_draws=1)
            return chain, take(draws, 0)

        of_chain = chain_specs(axes := row_axes(problem.mesh))
        of_draw = draw_specs(problem.draw_shapes(), axes)
        arguments, specs = (chain, (step_key, prior)), (of_chain, EVERYWHERE)
        chain, draw = with_rows(step, matrix, problem.mesh, arguments, specs, (of_chain, of_draw))
        counted = (draw.stats.get("at_capacity", 0) > 0) & (chain.sweeps_done > chain.warmup_sweeps)
        draw = in_data_units(draw, problem.data, prior)
        return self._state(problem, draw, chain, state.draws_at_capacity + counted, key, names)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict | None) -> Callable[[dict], dict]:
        return lambda z: {**{name: z[name] for name in z if name != HIDDEN}, **z.get(HIDDEN, {})}
