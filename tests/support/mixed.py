"""The package's side of ``mixed_oracle``: its models, and the test of invariance for them."""

import jax
import jax.numpy as jnp
import numpy as np

from sip_numpyro.model.binding import prior_of
from sip_numpyro.model.likelihood import Drawn
from sip_numpyro.model.state import Mixture
from sip_numpyro.moves.move import NO_ROW
from sip_numpyro.numerics.rows import Rows
from sip_numpyro.tables.columns import Columns

from . import mixed_oracle, models, oracle
from .invariance import REPLICATES, assert_no_drift, each_replicate, repeated


def model_of(shape, **settings):
    first_count = shape.spec.columns
    kinds = dict.fromkeys(shape.rounded, "rounded")
    kinds |= {
        c: "count" if c < first_count + shape.counts else "categorical"
        for c in range(first_count, shape.width)
    }
    limits = {column: tuple(pair) for column, *pair in shape.limits}
    return models.from_spec(shape.spec).replace(
        family=shape.family,
        column_types=kinds,
        limits=limits,
        transforms=dict.fromkeys(shape.logged, "log"),
        **settings,
    )


def columns_for(shape):
    model = model_of(shape)
    levels = dict(
        zip(range(shape.width - len(shape.levels), shape.width), map(range, shape.levels), strict=True)
    )
    return Columns.of(
        np.zeros((0, shape.width)), model.column_types, model.limits, levels, {}, model.transforms
    )


def prior_for(shape):
    return prior_of(model_of(shape), columns_for(shape))


def assert_invariant(shape, move_for, laps=10):
    """``move_for(seen)`` gives the move, from the observed rows."""
    before, prior = mixed_oracle.draw_joint(shape, REPLICATES), prior_for(shape)
    family = prior.family

    def replicate(inputs):
        key, draw, seen = inputs
        live, rows, move = draw["weights"] > 0, Rows.of(draw["y"]), move_for(Rows.of(seen))
        components, shared, _ = Drawn.from_sites(
            family, {**draw, "weights": jnp.where(live, draw["weights"], 1)}
        )
        labels = jnp.where(rows.valid, rows.unflatten(draw["allocations"].astype(jnp.int32)), NO_ROW)
        mixture = Mixture(live.sum(dtype=jnp.int32), components, draw["gamma"], draw["zeta"], shared)
        mixture, rows, labels = repeated(move, laps, key, prior, mixture, rows, labels)
        sites = family.sites.from_params(mixture.components.params, mixture.shared)
        if "variances" in sites:
            sites["covariances"] = jax.vmap(jnp.diag)(sites["variances"])
        return {
            **sites,
            "weights": jnp.where(mixture.live, jnp.exp(mixture.components.log_weight), 0),
            "means": mixture.components.location,
            "allocations": rows.flatten(labels),
            "y": rows.matrix(),
        }

    seen = columns_for(shape).transformed(mixed_oracle.observe(shape, before["y"]))
    after = each_replicate(replicate, oracle.with_all_sites(before), seen)
    assert_no_drift(mixed_oracle.features(shape, before), mixed_oracle.features(shape, after))
