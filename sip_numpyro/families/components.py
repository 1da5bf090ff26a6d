"""What families and moves hand to each other."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Array, Float

from ..numerics.shapes import Scalar

Params: TypeAlias = Float[Array, "*params"]  # all but the location, in the family's own layout
Shared: TypeAlias = dict[str, Array]  # by name, the parameters that all components have in common
Values: TypeAlias = Mapping[str, Any]  # of sites, by name
Row: TypeAlias = Float[Array, " columns"]
SHARED_VECTOR = "vector"  # the one name in ``Shared``, if a family keeps them as an unconstrained vector


class Atom(NamedTuple):
    """A component without its weight, or several on a leading axis."""

    location: Float[Array, "*count D"]  # the part that repels
    params: Float[Array, "..."]


class Components(NamedTuple):
    """One component, or several on a leading axis."""

    log_weight: Float[Array, "*count"]
    location: Float[Array, "*count D"]
    params: Float[Array, "..."]

    @property
    def atom(self) -> Atom:
        return Atom(self.location, self.params)


class Children(NamedTuple):
    """The two parts of a split, each with its fraction of the parent's weight."""

    first: Atom
    second: Atom
    first_share: Scalar
    second_share: Scalar


@dataclasses.dataclass(frozen=True)
class Part:
    """One side of a family, such as its sites."""

    family: Any


def part(make: Callable[[Any], Any]) -> Any:
    """A family's attribute that is made from it on each use, and so sees its traced numbers."""
    return property(make)


def union(mappings: Iterable[dict]) -> dict:
    return {name: value for mapping in mappings for name, value in mapping.items()}
