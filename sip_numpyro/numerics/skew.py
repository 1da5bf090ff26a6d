"""From a skewed residual to a normal one: a sinh-arcsinh (Jones and Pewsey 2009) of 1 + skewness * residual.

It is scaled to pass through 0 with the slope 1. Away from the point -1 / skewness, where the short tail all
but ends, it is the Box-Cox transform of that power: a logarithm near 0, as for lognormal data, and a cube
root at 1/3, as for gamma data. The skewness 0 gives the identity. NumPy input stays in NumPy.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Float

from ..system.arguments import namespace_of

SOFTNESS = 0.01  # of the short tail's end
_HYPOTENUSE = math.hypot(1, SOFTNESS)
_ANGLE = math.asinh(1 / SOFTNESS)


class Transformed(NamedTuple):
    value: Float[Any, "*cells"]
    log_slope: Float[Any, "*cells"]


def _nonzero(skewness: Any, xp: Any) -> Any:
    return xp.where(xp.abs(skewness) < 1e-12, 1e-12, skewness)


def transform(residual: Float[Any, "*cells"], skewness: Any, power: Any) -> Transformed:
    xp = namespace_of(residual, skewness, power)
    skewness = _nonzero(skewness, xp)
    step = skewness * residual
    x = 1 + step
    hypotenuse = xp.sqrt(x * x + SOFTNESS**2)
    # asinh(x / SOFTNESS) - _ANGLE, in forms that do not cancel near 1 or below 0.
    near = xp.log1p(xp.maximum(step, -0.5) * (1 + (x + 1) / (hypotenuse + _HYPOTENUSE)) / (1 + _HYPOTENUSE))
    far = xp.where(x > 0, x + hypotenuse, SOFTNESS**2 / (hypotenuse + xp.abs(x)))
    growth = xp.expm1(power * xp.where(x > 0.5, near, xp.log(far / (1 + _HYPOTENUSE))))
    half, tanh = growth / (2 * (growth + 1)), xp.tanh(power * _ANGLE)
    return Transformed(
        value=half * (growth + 2 + tanh * growth) * (_HYPOTENUSE / (power * skewness)),
        log_slope=xp.log((1 + half * (growth + tanh * (growth + 2))) * _HYPOTENUSE / hypotenuse),
    )


def inverse_transform(value: Float[Any, "*cells"], skewness: Any, power: Any) -> Float[Any, "*cells"]:
    xp = namespace_of(value, skewness, power)
    skewness = _nonzero(skewness, xp)
    scaled, tanh = value * power * skewness / _HYPOTENUSE, xp.tanh(power * _ANGLE)
    growth = 2 * scaled / (1 - scaled + xp.sqrt((scaled + tanh) ** 2 + 1 - tanh**2))
    angle = xp.log1p(growth) / power
    return (xp.expm1(angle) + SOFTNESS**2 / (1 + _HYPOTENUSE) * xp.sinh(angle)) / skewness
