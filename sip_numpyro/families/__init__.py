"""The kinds of component. All that is special to one lives here, behind ``protocol`` and ``abilities``."""

from .custom import CustomFamily, Family
from .gaussian.spherical import Spherical
from .gaussian.tied import Tied
from .gaussian.wishart import Diagonal, Full
from .protocol import ComponentFamily, Options

BUILT_IN: dict[str, type[ComponentFamily]] = {
    "full": Full,
    "diagonal": Diagonal,
    "tied": Tied,
    "spherical": Spherical,
}


def family_class(options: Options) -> type[ComponentFamily]:
    if not (isinstance(options.covariance, str) and options.covariance in BUILT_IN):
        raise ValueError(
            f"covariance must be {' or '.join(map(repr, BUILT_IN))}, got {options.covariance!r}."
        )
    return BUILT_IN[options.covariance] if options.family is None else CustomFamily


__all__ = ["BUILT_IN", "ComponentFamily", "Family", "Options", "family_class"]
