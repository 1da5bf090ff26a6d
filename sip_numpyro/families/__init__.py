"""The kinds of component. All that is special to one lives here, behind the protocol and its abilities."""

from ..tables.columns import Columns
from .custom import CustomFamily, Family
from .gaussian.spherical import Spherical
from .gaussian.tied import Tied
from .gaussian.wishart import Diagonal, Full
from .mixed.family import Mixed
from .mixed.options import SHAPES
from .protocol import ComponentFamily, Options

BUILT_IN: dict[str, type[ComponentFamily]] = {
    "full": Full,
    "diagonal": Diagonal,
    "tied": Tied,
    "spherical": Spherical,
}
NAMED = [name for name in SHAPES if name]


def family_class(options: Options, columns: Columns | None = None) -> type[ComponentFamily]:
    """Before any data is seen, the settings alone decide."""
    if not (isinstance(options.covariance, str) and options.covariance in BUILT_IN):
        raise ValueError(
            f"covariance must be {' or '.join(map(repr, BUILT_IN))}, got {options.covariance!r}."
        )
    if isinstance(options.family, str) and options.family not in NAMED:
        raise ValueError(
            f"family must be {', '.join(map(repr, NAMED))} or a sip.Family, got {options.family!r}. Leave it "
            "out for Gaussian clusters."
        )
    if not isinstance(options.family, str | None):
        return CustomFamily
    kinds = options.column_types or {}
    typed = {kinds} if isinstance(kinds, str) else set(kinds.values())
    is_plain = columns.is_plain if columns else typed <= {"continuous"} and not options.limits
    return BUILT_IN[options.covariance] if is_plain and options.family is None else Mixed


__all__ = ["BUILT_IN", "NAMED", "ComponentFamily", "Family", "Options", "family_class"]
