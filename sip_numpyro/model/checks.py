"""Checks of the prior's settings that the command can make without importing JAX."""

from typing import Any

from ..system.arguments import as_count, check_setting, is_distribution, is_traced

DEFAULT_CAPACITY = 20


def check_repulsions(alpha: Any, gamma: Any, zeta: Any, rho: Any) -> None:
    """``None`` stands for a default."""
    check_setting("alpha", alpha)
    if rho is not None and zeta is not None:
        raise ValueError("Give rho or zeta, not both: rho sets zeta = rho * gamma.")
    if gamma is not None:
        check_setting("gamma", gamma, or_zero=True, learnable=True)
    if zeta is not None:
        check_setting("zeta", zeta, learnable=True)
    if rho is not None:
        check_setting("rho", rho)
        if not is_distribution(gamma) and not is_traced(gamma) and gamma == 0:
            raise ValueError("With gamma=0, rho gives zeta=0, but zeta must be positive. Set zeta instead.")


def capacity_of(num_components: Any, max_components: int | None) -> int:
    capacity = DEFAULT_CAPACITY if max_components is None else as_count("max_components", max_components)
    if num_components is None or is_distribution(num_components):
        return capacity
    size = as_count("num_components", num_components)
    if max_components is not None and capacity < size:
        raise ValueError(f"num_components={size} exceeds max_components={capacity}. Raise or omit it.")
    return size
