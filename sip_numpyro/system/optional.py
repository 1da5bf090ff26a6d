"""Names that other libraries do not promise to keep, and without which this one still works."""

from pkgutil import resolve_name
from typing import Any


def optional(name: str) -> Any:
    """The module or the "module:attribute" of this name, or None if it has gone."""
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return None
