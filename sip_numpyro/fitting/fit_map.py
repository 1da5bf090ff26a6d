"""``fit_map``: a point fit for a fixed number of components."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy

from ..model.calls import trace_of
from ..model.mixture import SIPMixture, as_mixture
from ..model.reading import table_of
from ..sampler.chain import Plan
from ..sampler.problem import build_problem
from ..sampler.report import parameter_sites
from ..sampler.sharding import start_chain
from ..system.arguments import as_count
from ..system.compilation_cache import use_compilation_cache
from ..tables.alignment import aligned
from ..tables.units import Units
from .fit import as_key

FULL_BATCH_UP_TO = 4096
DEFAULT_BATCH_SIZE = 1024


class _ScaleRows(handlers.scale):
    """Lets a minibatch stand for all rows, and leaves the priors alone."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg.get("name") == "y":
            super().process_message(msg)


def _in_units(family: Any, units: Units) -> Any:
    """A user's family that takes its locations in the units of the prior."""
    if units.location is None:
        return family
    return dataclasses.replace(
        family, likelihood=lambda location, *rest: family.likelihood(units.location.restore(location), *rest)
    )


def fit_map(
    y: Any,
    model: SIPMixture,
    *,
    seed: int | jax.Array = 0,
    optimizer: Any = None,
    num_steps: int = 1000,
    batch_size: int | None = None,
    covariates: Any = None,
) -> dict[str, np.ndarray]:
    """A mode of the posterior, with the allocations summed out, from a k-means start.

    The mode is taken on NumPyro's unconstrained scale, where one exists even for ``alpha`` below 1.
    Returns the sites in the data's units, which serve as ``init_params`` of ``fit`` and ``MCMC.run``.

    :param model: a ``SIPMixture`` with an integer ``num_components``.
    :param optimizer: an optax optimiser. Default: Adam with a decaying learning rate.
    :param batch_size: rows for each step, drawn at random. Default: all up to 4,096 rows, else 1,024.

    >>> y, _ = sip.data.penguins()
    >>> point = sip.fit_map(y, sip.SIPMixture(num_components=3))
    >>> np.sort(point["means"][:, 3]).round(-3).tolist()  # body mass in grams
    [4000.0, 4000.0, 5000.0]
    """
    import optax  # slow to import, and needed only here

    use_compilation_cache()
    model, num_steps = as_mixture(model), as_count("num_steps", num_steps)
    table = table_of(model, y)
    problem = build_problem(model, table, aligned(covariates, table, "covariates"), Plan(), check=True)
    prior = problem.prior
    matrix = problem.data.matrix
    units = problem.data.units
    width = problem.data.num_columns
    if prior.random_size:
        raise ValueError(
            "fit_map needs a fixed number of components: SIPMixture(num_components=3), or use sip.fit."
        )
    if not problem.data.columns.is_plain:
        raise ValueError(
            "fit_map does not work with column_types, categorical columns, limits or resolution. Use "
            'sip.fit. Under family="skewed" tied values have a resolution, unless you pass resolution=0.'
        )
    num_rows = len(matrix)
    default_size = num_rows if num_rows <= FULL_BATCH_UP_TO else DEFAULT_BATCH_SIZE
    size = min(default_size if batch_size is None else as_count("batch_size", batch_size), num_rows)
    optimizer = optax.with_extra_args_support(
        optimizer or optax.adam(optax.cosine_decay_schedule(0.05, num_steps))
    )
    in_prior_units = model.replace(standardize=False, transforms=None, family=_in_units(model.family, units))

    def program(batch: Array) -> None:
        with _ScaleRows(scale=num_rows / size):
            in_prior_units(batch[:, :width], batch[:, width:] if covariates is not None else None)

    @jax.jit
    def optimise(key: Array, matrix: Array, start: Any) -> dict[str, Array]:
        sites = parameter_sites(start, prior)
        values = {
            name: sites[name]
            for name in ("weights", "means", *prior.family.sites.required, *prior.hyperparameter_sites)
        }
        trace = trace_of(program, (matrix[:size],), {}, values)
        bijectors = {name: biject_to(trace[name]["fn"].support) for name in values}

        def step(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], None]:
            batch = matrix if size == num_rows else matrix[jax.random.randint(key, (size,), 0, num_rows)]

            def loss(free: Any) -> Array:
                return potential_energy(program, (batch,), {}, free) / num_rows

            value, grad = jax.value_and_grad(loss)(carry[0])
            updates, state = optimizer.update(grad, carry[1], carry[0], value=value, grad=grad, value_fn=loss)
            return (optax.apply_updates(carry[0], updates), state), None

        free = {name: bijectors[name].inv(value) for name, value in values.items()}
        free = jax.lax.scan(step, (free, optimizer.init(free)), jax.random.split(key, num_steps))[0][0]
        return {name: bijectors[name](value) for name, value in free.items()}

    start_key, batch_key = jax.random.split(as_key(seed))
    start = start_chain(start_key, matrix, prior, {}, 0, None).mixture
    sites = {name: np.asarray(value, float) for name, value in optimise(batch_key, matrix, start).items()}
    if not all(np.isfinite(value).all() for value in sites.values()):
        raise FloatingPointError("fit_map diverged. Pass an optimizer with a smaller learning rate.")
    return prior.family.sites.restore(sites, units)
