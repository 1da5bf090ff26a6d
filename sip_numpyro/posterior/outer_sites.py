"""What the other sites of a larger model change in its mixture from one draw to the next."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.ops.provenance import eval_provenance

from ..families.components import Atom
from ..model.binding import family_of
from ..model.calls import Found
from ..model.labelling import UNLABELLED_WEIGHTS
from ..model.likelihood import Drawn
from ..model.reading import matrix_of
from ..tables.columns import Columns
from ..tables.known_labels import KnownLabels
from ..tables.table import as_matrix

# It gives the mixture and its rows at one draw of all sites.
Finder = Callable[[dict[str, Any]], Found]


def rows_of(found: Found) -> Float[Array, "rows columns+covariates"]:
    covariates = [] if found.covariates is None else [as_matrix(found.covariates)]
    return jnp.hstack([matrix_of(found.model, found.y), *covariates])


def dependencies(find: Finder, draw: dict[str, Any], columns: Columns) -> dict[str, list[str]]:
    """The sites on which the mixture's ``rows``, its ``likelihood`` and its ``prior`` depend, if any."""

    def parts(**values: Any) -> dict[str, Any]:
        rows, model = rows_of(found := find(values)), found.model
        settings = [x for x in jax.tree.leaves(model.settings) if isinstance(x, jax.Array)]
        if (family := family_of(model, columns, rows.shape[1] - columns.width)).user_code is None:
            return {"rows": rows, "prior": settings}
        atom, block = Atom(jnp.zeros(family.location_size), family.blank_params), jnp.ones((rows.shape[1], 1))
        shared = jax.tree.map(jnp.zeros_like, family.shared_prior.start({}))
        prior = [settings, family.log_prior(atom.params), family.shared_prior.log_prob(shared)]
        return {"rows": rows, "prior": prior, "likelihood": family.given(shared).log_likelihood(atom, block)}

    def joined(sources: Any) -> Collection[str]:
        return set().union(*jax.tree.leaves(sources))

    return {part: sorted(joined(x)) for part, x in eval_provenance(parts, **draw).items() if joined(x)}


def draw_allocations(
    find: Finder, draws: dict[str, Any], prefix: str, columns: Columns, known: KnownLabels | None
) -> Int[np.ndarray, "draws rows"]:
    """From their full conditional under a user's family, as each draw of the other sites makes it."""

    def allocate(inputs: tuple[dict[str, Any], Array]) -> Array:
        draw, key = inputs
        rows = rows_of(found := find(draw))
        family = family_of(found.model, columns, rows.shape[1] - columns.width)
        names = "weights", UNLABELLED_WEIGHTS, "means", *family.sites.required
        drawn = Drawn.from_sites(
            family, {name: draw[prefix + name] for name in names if prefix + name in draw}
        )
        terms = drawn.log_chances(known and known.codes) + drawn.log_densities(family, rows, False)
        return jax.random.categorical(key, terms, 0).astype(jnp.int16)

    keys = jax.random.split(jax.random.key(0), len(draws[f"{prefix}weights"]))
    return np.asarray(jax.lax.map(allocate, (draws, keys)))
