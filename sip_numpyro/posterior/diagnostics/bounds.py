"""Whether a bound of a prior, and not the data, decides a parameter."""

import numpy as np
from jaxtyping import Bool, Float
from numpyro import distributions as dist

from ...distributions import ResolutionLogUniform
from ...model.binding import cov_scale_of
from ...model.settings import Settings
from ...system.messages import Term, joined
from ...tables.table import listed
from ..record import Record

# A bound decides if most draws lie within this share of the prior's range from it, on the log scale where
# that range is positive.
NEAR = 0.03
FINE_DATA = (
    "Correct any mistyped value there, and give a column with ties or a pile-up its type or its limits. "
    "If a column is nearly a function of others, leave it out. To lower the bound, pass "
    "cov_scale=LogUniform({low:.0e}, 100) with cov_factor={factor}."
)


def _at_bounds(
    draws: Float[np.ndarray, "draws ..."], prior: dist.Distribution
) -> dict[str, Bool[np.ndarray, "..."]]:
    """For the lower and the upper bound, the entries that pile up there. Zero is no bound of a scale."""
    support = getattr(prior.support, "base_constraint", prior.support)
    low, high = (np.asarray(getattr(support, f"{side}_bound", np.nan), float) for side in ("lower", "upper"))
    in_logs = (low > 0).all()
    with np.errstate(divide="ignore"):
        middle, low, high = (np.log(x) if in_logs else x for x in (np.median(draws, 0), low, high))
    # With one bound there is no range, and the draws must lie within a tenth of it.
    near = NEAR * (high - low) if np.isfinite(high - low).all() else 0.1 if in_logs else 0.0
    return {"lower": (middle - low < near) & (in_logs | (low != 0)), "upper": high - middle < near}


def _note_on_scale(record: Record, model: Settings, side: str, pressed: np.ndarray) -> str:
    measured = np.array(record.columns.where("continuous", "rounded"))
    names = listed(record.y.labels[column] for column in measured[np.broadcast_to(pressed, measured.shape)])
    remedy = "Widen that prior."
    if isinstance(model.cov_scale, ResolutionLogUniform) and not model.standardize:
        remedy = "Use standardize=True, or put the columns on a scale near 1."
    elif isinstance(model.cov_scale, ResolutionLogUniform) and side == "lower":
        remedy = FINE_DATA.format(low=record.samples["cov_scale"].min() / 1000, factor=model.cov_factor)
    elif isinstance(model.cov_scale, ResolutionLogUniform):
        remedy = f"Pass cov_scale=LogUniform(0.05, 1e4) with cov_factor={model.cov_factor}."
    effect = "wider, and may be fewer," if side == "lower" else "narrower"
    return joined(
        Term("cov_scale", "The clusters' spread (the setting cov_scale)"),
        f"presses on the {side} bound of its prior in column(s) {names}, so the clusters there are "
        f"{effect} than the data suggests. {remedy}",
    )


def pressed_bounds(record: Record, model: Settings) -> list[str]:
    """A note for each bound at which the draws of a hyperparameter, or of a family's own site, pile up."""
    samples, notes = record.samples, []
    priors = {"gamma": model.gamma, "zeta": model.zeta}
    if "cov_scale" in samples:
        units = record.family.sites.choose_units(record.columns.transformed(record.matrix))
        priors["cov_scale"] = cov_scale_of(model, record.columns, units)
    live = samples["weights"] > 0
    of_user = record.family.user_code.bounded_priors if record.family.user_code else {}
    for name, prior in (priors | of_user).items():
        if name not in samples or not isinstance(prior, dist.Distribution):
            continue
        if name in priors or name in record.shared_sites:
            found = _at_bounds(samples[name], prior)
        else:  # any one component may press, so each draw's extremes are looked at
            values = np.moveaxis(np.where(live.T, samples[name].T, np.nan).T, 1, 0)
            extremes = {"lower": np.nanmin(values, 0), "upper": np.nanmax(values, 0)}
            found = {side: _at_bounds(draws, prior)[side] for side, draws in extremes.items()}
        for side, pressed in found.items():
            if pressed.any() and name == "cov_scale":
                notes.append(_note_on_scale(record, model, side, pressed))
            elif pressed.any():
                notes.append(
                    f"{name} presses on the {side} bound of its prior, which then shapes the result. Widen "
                    "that prior."
                )
    return notes
