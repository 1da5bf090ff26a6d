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
from ...model.settings import left_to_default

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


def _encode(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, dict):  # JSON would turn positions into names
        return {"items": list(value.items())}
    if isinstance(value, Family):
        raise UserCode("Family")
    if isinstance(value, list) and value and isinstance(value[0], dist.transforms.Transform):
        return {"list": [_encode(item) for item in value]}
    if not isinstance(value, dist.Distribution | dist.transforms.Transform):
        return np.asarray(value).tolist()
    name = type(value).__name__
    arguments = [a for a in inspect.signature(type(value).__init__).parameters if a not in SKIPPED]
    if _known_class(name) is not type(value):
        raise UserCode(name)
    try:
        return {
            "class": name,
            "arguments": {a: _encode(getattr(value, ATTRIBUTES.get(a, a))) for a in arguments},
        }
    except AttributeError as error:
        raise UserCode(name) from error


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return np.array(value)
    if not isinstance(value, dict):
        return value
    if "user_code" in value:
        raise UserCode(value["user_code"])
    if "items" in value:
        return dict(value["items"])
    if "list" in value:
        return [_decode(item) for item in value["list"]]
    return _known_class(value["class"])(**{name: _decode(item) for name, item in value["arguments"].items()})


def _survives(value: Any, encoded: Any) -> bool:
    try:
        before, after = jax.tree.leaves(value), jax.tree.leaves(_decode(json.loads(json.dumps(encoded))))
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
            encoded[name] = _encode(value)
            if not _survives(value, encoded[name]):
                raise UserCode
        except UserCode:
            encoded[name] = {"user_code": type(value).__name__}
    return encoded


def decode(settings: Mapping[str, Any]) -> SIPMixture:
    return SIPMixture(**{name: _decode(value) for name, value in settings.items()})


def with_saved_defaults(model: SIPMixture, saved: Mapping[str, Any]) -> SIPMixture:
    """Where the user left a setting to its default, a file keeps the default that it was made with."""
    earlier = {"cov_scale": dist.LogUniform(0.05, 100.0), "num_components": ours.ShiftedGeometric(3.0)}
    kept: dict[str, Any] = {
        name: value
        for name, value in earlier.items()
        if name in left_to_default(model) and saved[name] == _encode(value)
    }
    if "cov_scale" in kept and "cov_factor" in left_to_default(model):
        kept["cov_factor"] = bool(saved.get("cov_factor"))
    if (
        isinstance(model.family, Family)
        and "standardize" in left_to_default(model)
        and not saved["standardize"]
    ):
        kept["standardize"] = False
    if model.family == "skewed" and model.resolution is None and saved.get("resolution"):  # as fit chose it
        kept["resolution"] = _decode(saved["resolution"])
    return model.replace(**kept) if kept else model
