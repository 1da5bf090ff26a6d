"""A model's settings as JSON. Reading builds only NumPyro's and our own distributions, and runs no code."""

import inspect
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro import distributions as dist

from ... import distributions as ours
from ...families.assembly import Family
from ...model.mixture import SIPMixture

MODULES = (ours, dist, dist.transforms)
# Constructor arguments that NumPyro stores under another name, or derives from one that it stores.
ATTRIBUTES = {"base_distribution": "base_dist"}
SKIPPED = {"self", "args", "kwargs", "validate_args", "domain"}


class UserCode(Exception):
    """A setting that only the user's own code can rebuild."""


def _known_class(name: str) -> Any:
    for module in MODULES:
        found = getattr(module, name, None)
        if isinstance(found, type) and issubclass(found, dist.Distribution | dist.transforms.Transform):
            return found
    raise UserCode(name)


def encode_value(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, dict):  # JSON would turn positions into names
        return {"items": list(value.items())}
    if isinstance(value, Family):
        raise UserCode("Family")
    if isinstance(value, list) and value and isinstance(value[0], dist.transforms.Transform):
        return {"list": [encode_value(item) for item in value]}
    if not isinstance(value, dist.Distribution | dist.transforms.Transform):
        return np.asarray(value).tolist()
    name = type(value).__name__
    arguments = [a for a in inspect.signature(type(value).__init__).parameters if a not in SKIPPED]
    if _known_class(name) is not type(value):
        raise UserCode(name)
    try:
        return {
            "class": name,
            "arguments": {a: encode_value(getattr(value, ATTRIBUTES.get(a, a))) for a in arguments},
        }
    except AttributeError as error:
        raise UserCode(name) from error


def decode_value(value: Any) -> Any:
    if isinstance(value, list):
        return np.array(value)
    if not isinstance(value, dict):
        return value
    if "user_code" in value:
        raise UserCode(value["user_code"])
    if "items" in value:
        return dict(value["items"])
    if "list" in value:
        return [decode_value(item) for item in value["list"]]
    return _known_class(value["class"])(
        **{name: decode_value(item) for name, item in value["arguments"].items()}
    )


def _survives(value: Any, encoded: Any) -> bool:
    try:
        before, after = jax.tree.leaves(value), jax.tree.leaves(decode_value(json.loads(json.dumps(encoded))))
    except (TypeError, ValueError):
        return False
    return not isinstance(value, dist.Distribution) or (
        len(before) == len(after) and all(map(np.allclose, before, after))
    )


def encode(model: SIPMixture) -> dict[str, Any]:
    """A setting that cannot be rebuilt is recorded by its class's name."""
    encoded = {}
    for name, value in model.settings.items():
        try:
            encoded[name] = encode_value(value)
            if not _survives(value, encoded[name]):
                raise UserCode
        except UserCode:
            encoded[name] = {"user_code": type(value).__name__}
    return encoded


def decode(settings: Mapping[str, Any]) -> SIPMixture:
    return SIPMixture(**{name: decode_value(value) for name, value in settings.items()})
