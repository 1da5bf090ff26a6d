"""A pandas index as JSON."""

import datetime
import decimal
import uuid
from typing import Any

import numpy as np
import pandas as pd

from ...system.caution import warn

# Labels of an index of objects that JSON has no type for, and how to read each from its text.
FROM_TEXT: dict[type, Any] = {
    pd.Timestamp: pd.Timestamp,
    datetime.datetime: datetime.datetime.fromisoformat,
    datetime.date: datetime.date.fromisoformat,
    datetime.time: datetime.time.fromisoformat,
    decimal.Decimal: decimal.Decimal,
    uuid.UUID: uuid.UUID,
}
READERS = {kind.__name__: read for kind, read in FROM_TEXT.items()}


def _encode_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, str | int | float | None):
        return label
    if isinstance(label, tuple):
        return list(map(_encode_label, label))
    if type(label) not in FROM_TEXT:
        warn(
            f"The index holds labels of the type {type(label).__name__}, which are saved as text.",
            UserWarning,
        )
        return str(label)
    return {type(label).__name__: str(label)}


def _decode_label(label: Any) -> Any:
    if isinstance(label, dict):
        ((kind, text),) = label.items()
        return READERS[kind](text)
    return tuple(map(_decode_label, label)) if isinstance(label, list) else label


def _contents(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [encode(index.get_level_values(level)) for level in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        return {
            "categories": encode(index.categories),
            "codes": index.codes.tolist(),
            "ordered": index.ordered,
        }
    if isinstance(index, pd.IntervalIndex):
        return {"ends": [encode(index.left), encode(index.right)], "closed": index.closed}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return {"utc": encode(index.tz_convert(None)), "zone": str(index.tz)}
    if isinstance(index, pd.PeriodIndex):
        return {"ordinals": index.asi8.tolist(), "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return {"ticks": index.asi8.tolist(), "dtype": str(index.dtype)}
    return {"labels": list(map(_encode_label, index)), "dtype": str(index.dtype)}


def encode(index: pd.Index) -> dict[str, Any]:
    return {"name": _encode_label(index.name), **_contents(index)}


def _from_contents(saved: dict[str, Any]) -> pd.Index:
    if "range" in saved:
        return pd.RangeIndex(*saved["range"])
    if "categories" in saved:
        return pd.Index(
            pd.Categorical.from_codes(saved["codes"], decode(saved["categories"]), saved["ordered"])
        )
    if "ends" in saved:
        return pd.IntervalIndex.from_arrays(*map(decode, saved["ends"]), closed=saved["closed"])
    if "utc" in saved:
        return decode(saved["utc"]).tz_localize("UTC").tz_convert(saved["zone"])
    if "ordinals" in saved:
        return pd.PeriodIndex.from_ordinals(saved["ordinals"], freq=saved["frequency"])
    if "ticks" in saved:
        return pd.Index(np.array(saved["ticks"], np.int64).view(saved["dtype"]))
    labels = pd.Index(list(map(_decode_label, saved["labels"])), dtype=object, tupleize_cols=False)
    try:
        return labels.astype(saved["dtype"])
    except (TypeError, ImportError):  # a dtype of a library that is not installed here
        return labels


def decode(saved: dict[str, Any]) -> pd.Index:
    if "levels" in saved:
        return pd.MultiIndex.from_arrays(list(map(decode, saved["levels"])))
    index = _from_contents(saved)
    index.name = _decode_label(saved["name"])
    return index
