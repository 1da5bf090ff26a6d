"""The scales on which a column can be modelled. NumPy input stays in NumPy."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..system.arguments import namespace_of

Formula = Callable[[Any, Any], Any]  # of the array library and the values


class Transform(NamedTuple):
    forward: Formula
    inverse: Formula
    log_slope: Formula  # of ``forward``
    low: float = -np.inf  # the ends of the values that have a density
    high: float = np.inf


TRANSFORMS: dict[str | None, Transform] = {
    None: Transform(lambda xp, y: y, lambda xp, x: x, lambda xp, y: xp.zeros_like(y)),
    "log": Transform(lambda xp, y: xp.log(y), lambda xp, x: xp.exp(x), lambda xp, y: -xp.log(y), 0.0),
    "log1p": Transform(
        lambda xp, y: xp.log1p(y), lambda xp, x: xp.expm1(x), lambda xp, y: -xp.log1p(y), -1.0
    ),
    "sqrt": Transform(
        lambda xp, y: xp.sqrt(y), lambda xp, x: xp.maximum(x, 0) ** 2, lambda xp, y: -xp.log(4 * y) / 2, 0.0
    ),
    "logit": Transform(
        lambda xp, y: xp.log(y) - xp.log1p(-y),
        lambda xp, x: 1 / (1 + xp.exp(-x)),
        lambda xp, y: -xp.log(y) - xp.log1p(-y),
        0.0,
        1.0,
    ),
}
NAMES = tuple(name for name in TRANSFORMS if name)


def by_column(
    formula: str, names: Sequence[str | None], values: Float[Any, "... cells"], columns: Any = slice(None)
) -> Float[Any, "... cells"]:
    """Each cell under this formula of its column's ``Transform``. The last axis holds ``columns``."""
    xp = namespace_of(values, columns)
    result = getattr(TRANSFORMS[None], formula)(xp, values)
    with np.errstate(all="ignore"):  # in the cells of other columns, and at the ends
        for name in dict.fromkeys(filter(None, names)):
            is_own = xp.asarray([own == name for own in names])[columns]
            # A value from within every range keeps the other columns' gradients finite.
            own = getattr(TRANSFORMS[name], formula)(xp, xp.where(is_own, values, 0.5))
            result = xp.where(is_own, own, result)
    return result


def ranges(names: Sequence[str | None]) -> Float[np.ndarray, "2 columns"]:
    return np.array([[TRANSFORMS[name].low for name in names], [TRANSFORMS[name].high for name in names]])
