"""Heavy tails, skew, limits and typed columns in NumPy and SciPy, sharing no code with the package."""

import dataclasses

import numpy as np
from scipy import special, stats

from . import oracle

SOFTNESS = 0.01


@dataclasses.dataclass(frozen=True)
class Shape:
    """The columns are the measured ones of ``spec``, then the counts, then the categorical ones."""

    spec: oracle.Spec = oracle.Spec()
    family: str | None = None
    rounded: tuple = ()
    limits: tuple = ()  # (column, floor, ceiling), with infinities
    counts: int = 0
    levels: tuple = ()
    logged: tuple = ()  # columns whose exact values are the logs of what is recorded

    @property
    def width(self):
        return self.spec.columns + self.counts + len(self.levels)

    @property
    def ends(self):
        ends = np.tile([[-np.inf], [np.inf]], self.spec.columns)
        for column, *pair in self.limits:
            ends[:, column] = pair
        return ends


def _angle(x):
    return np.arcsinh(x / SOFTNESS)


def straighten(residual, lean, power):
    """The normal residual, and the log of its derivative."""
    x, slope = 1 + lean * residual, np.cosh(power * _angle(1)) * power / np.hypot(1, SOFTNESS)
    value = (np.sinh(power * _angle(x)) - np.sinh(power * _angle(1))) / (slope * lean)
    return value, np.log(np.cosh(power * _angle(x)) * power / np.hypot(x, SOFTNESS) / slope)


def bend(value, lean, power):
    slope = np.cosh(power * _angle(1)) * power / np.hypot(1, SOFTNESS)
    return (
        SOFTNESS * np.sinh(np.arcsinh(np.sinh(power * _angle(1)) + value * slope * lean) / power) - 1
    ) / lean


def _leans(draw):
    return draw["skews"] / np.sqrt(np.diagonal(draw["covariances"], 0, -2, -1))


def observe(shape, exact):
    seen, d = exact.copy(), shape.spec.columns
    seen[..., shape.logged] = np.exp(np.minimum(seen[..., shape.logged], 50))
    seen[..., shape.rounded] = np.round(seen[..., shape.rounded])
    seen[..., :d] = np.clip(seen[..., :d], *shape.ends)
    return seen


def draw_joint(shape, count, seed=0):
    """``y`` holds the exact values, before any rounding or limit."""
    spec, rng = shape.spec, np.random.default_rng(seed + 1)
    draw = oracle.draw_joint(dataclasses.replace(spec, columns=max(spec.columns, 1)), count, seed)
    k, d, sizes = spec.capacity, spec.columns, (draw["weights"] > 0).sum(1)
    own = np.arange(count)[:, None], draw["allocations"]
    residuals, means = (draw["y"] - draw["means"][own])[..., :d], draw["means"][..., :d]
    if shape.family == "student_t":
        df = draw["tail_df"] = rng.gamma(2, 10, count)
        residuals /= np.sqrt(rng.chisquare(df[:, None, None], (count, spec.rows, 1)) / df[:, None, None])
    if shape.family == "skewed":
        draw["skews"], draw["skew_powers"] = (
            rng.normal(size=(count, k, d)),
            rng.uniform(0.02, 0.5, (count, d)),
        )
        residuals = bend(residuals, _leans(draw)[own], draw["skew_powers"][:, None])
    cells, log_rates = [means[own] + residuals], np.zeros((count, k, shape.counts))
    for size in np.unique(sizes):
        for column in range(shape.counts):
            log_rates[sizes == size, :size, column] = oracle.ensemble(rng, draw["zeta"][sizes == size], size)
    dispersions = draw["dispersions"] = np.exp(rng.normal(-3, 2.5, log_rates.shape))
    cells.append(rng.poisson(rng.gamma(1 / dispersions[own], dispersions[own] * np.exp(log_rates[own]))))
    shares = [rng.dirichlet(np.ones(length), (count, k)) for length in shape.levels]
    cells += [(p[own].cumsum(-1) < rng.random((count, spec.rows, 1))).sum(-1, keepdims=True) for p in shares]
    draw["probabilities"] = np.concatenate([np.zeros((count, k, 0)), *shares], -1)
    return {**draw, "means": np.concatenate([means, log_rates], -1), "y": np.concatenate(cells, -1)}


def _log_measures(shape, draw, y):
    d, covariances = shape.spec.columns, draw["covariances"]
    residuals, log_slopes = y[..., None, :, :d] - draw["means"][..., None, :d], np.zeros(1)
    if shape.family == "skewed":
        powers = draw["skew_powers"][..., None, None, :]
        residuals, log_slopes = straighten(residuals, _leans(draw)[..., None, :], powers)
    distance = (residuals @ np.linalg.inv(covariances) * residuals).sum(-1)
    log_scale = log_slopes.sum(-1) - np.linalg.slogdet(covariances)[1][..., None] / 2
    if shape.family != "student_t":
        return log_scale - distance / 2 - d / 2 * np.log(2 * np.pi)
    df = np.asarray(draw["tail_df"])[..., None, None]
    gammas = special.gammaln((df + d) / 2) - special.gammaln(df / 2) - d / 2 * np.log(df * np.pi)
    return log_scale + gammas - (df + d) / 2 * np.log1p(distance / df)


def _log_coarse(shape, draw, y):
    """Independent normal columns, or a single column of any family."""
    (floors, ceilings), d = shape.ends, shape.spec.columns
    cells, half = y[..., None, :, :d], 0.5 * np.isin(np.arange(d), shape.rounded)
    ends = np.where(cells <= floors, -1e9, cells - half), np.where(cells >= ceilings, 1e9, cells + half)
    scales = np.sqrt(np.diagonal(draw["covariances"], 0, -2, -1))[..., None, :]
    (lower, upper), log_slope = (end - draw["means"][..., None, :d] for end in ends), 0.0
    if shape.family == "skewed":
        margins = _leans(draw)[..., None, :], draw["skew_powers"][..., None, None, :]
        (lower, log_slope), (upper, _) = straighten(lower, *margins), straighten(upper, *margins)
    law = stats.t(np.asarray(draw["tail_df"])[..., None, None, None]) if "tail_df" in draw else stats.norm()
    lower, upper = lower / scales, upper / scales
    mass = np.where(lower > 0, law.sf(lower) - law.sf(upper), law.cdf(upper) - law.cdf(lower))
    log_density = law.logpdf(lower) + log_slope - np.log(scales)
    return np.where(ends[0] == ends[1], log_density, np.log(mass + 1e-300)).sum(-1)


def row_terms(shape, draw, y, observed=False):
    """log(weight * density) of shape (..., K, rows): of exact values, or of ``observed`` ones."""
    d, c = shape.spec.columns, shape.counts
    with np.errstate(divide="ignore"):
        terms = np.log(draw["weights"])[..., None] + np.zeros(y.shape[-2])
    if d:
        terms = terms + (_log_coarse if observed and shape.limits else _log_measures)(shape, draw, y)
    if c:
        rates, dispersions = np.exp(draw["means"][..., None, d:]), draw["dispersions"][..., None, :]
        law = stats.nbinom(1 / dispersions, 1 / (1 + dispersions * rates))
        terms = terms + law.logpmf(y[..., None, :, d : d + c]).sum(-1)
    for column, first in enumerate(np.cumsum([0, *shape.levels])[:-1]):
        is_level = first + y[..., None, :, d + c + column, None] == np.arange(sum(shape.levels))
        terms = terms + (is_level * np.log(draw["probabilities"][..., None, :])).sum(-1)
    return terms


def features(shape, draw):
    """Bounded functions of parameters, allocations and exact rows together, for many draws."""
    draw = {name: np.asarray(value, int if name == "allocations" else float) for name, value in draw.items()}
    w, labels, y, d = draw["weights"], draw["allocations"], draw["y"], shape.spec.columns
    live, terms = w > 0, row_terms(shape, draw, y)
    own = np.take_along_axis(terms, labels[:, None], 1)[:, 0] - np.log(np.take_along_axis(w, labels, 1))
    by_slot = {f"mean {c}": x for c, x in enumerate(np.moveaxis(draw["means"], -1, 0))}
    if d:
        covariances = draw["covariances"]
        by_slot |= {f"variance {c}": np.log(covariances[..., c, c]) for c in range(d)}
        by_slot["correlation"] = covariances[..., 0, -1] / np.sqrt(
            covariances[..., 0, 0] * covariances[..., -1, -1]
        )
    for name, scale in {"skews": np.positive, "dispersions": np.log, "probabilities": np.log}.items():
        if np.size(draw.get(name, [])):
            by_slot |= {f"{name} {c}": scale(draw[name][..., c]) for c in (0, -1)}
    found = {
        **{f"{m} components": live.sum(1) == m for m in range(1, w.shape[1] + 1)},
        "clusters": sum((labels == slot).any(1) for slot in range(w.shape[1])),
        "rows together": labels[:, 0] == labels[:, 1],
        "largest weight": w.max(1),
        "likelihood": np.arcsinh(special.logsumexp(terms, 1)).mean(1),
        "own likelihood": np.arcsinh(own).mean(1),
        "worst own likelihood": np.arcsinh(own).min(1),
        **{f"cells {c}": np.arcsinh(np.abs(y[..., c])).mean(1) for c in range(shape.width)},
        **{
            name: np.log(draw[name]).reshape(len(w), -1).sum(1)
            for name in ("tail_df", "skew_powers")
            if name in draw
        },
    }
    for name, x in by_slot.items():
        found[name] = np.where(live, np.arcsinh(x), 0).sum(1) / live.sum(1)
        found[f"squared {name} of a row"] = np.log1p(np.take_along_axis(x, labels, 1) ** 2).mean(1)
    return found


def posterior_means(shape, y, count):
    """By weighting exact prior draws with the observed rows' likelihood: each mean and its standard error."""
    draws = draw_joint(dataclasses.replace(shape, spec=dataclasses.replace(shape.spec, rows=1)), count)
    terms = row_terms(shape, draws, y, observed=True)
    weights, shares = special.softmax(special.logsumexp(terms, 1).sum(1)), special.softmax(terms, 1)
    values = {
        "clusters": (1 - (1 - shares).prod(2)).sum(1),
        "together": (shares[..., 0] * shares[..., -1]).sum(1),
        "location": (shares[..., 0] * draws["means"][..., 0]).sum(1),
    }
    return {name: (weights @ x, np.linalg.norm(weights * (x - weights @ x))) for name, x in values.items()}
