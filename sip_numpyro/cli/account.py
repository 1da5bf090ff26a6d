"""What the command prints about the file that it read."""

import pandas as pd

from ..system.messages import for_command
from ..tables.files.other_columns import other_columns
from ..tables.files.reader import Spreadsheet
from ..tables.table import IDENTIFYING

MOST_LEVELS = 12


def overview(sheet: Spreadsheet) -> str:
    lines = [
        *map(for_command, sheet.notes),
        f"Read {len(sheet.numbers):,} rows.",
        f"Used: {', '.join(sheet.numbers.columns)}",
    ]
    left_out = ", ".join(f"{name} ({for_command(why)})" for name, why in sheet.left_out.items())
    lines.append(f"Left out: {left_out or 'nothing'}")
    if (missing := sheet.numbers.isna().to_numpy()).any():
        lines.append(f"{missing.sum()} missing cell(s) in {missing.any(1).sum()} row(s); no row is dropped.")
    return "\n".join(lines)


def _values(values: pd.Series, limits: tuple) -> str:
    if (known := values.dropna()).empty:
        return ""
    if values.dtype.kind in "mM":
        return f"{known.min()} to {known.max()}".replace(" 00:00:00", "")
    if values.dtype.kind in "iuf":
        text = f"{known.min():.12g} to {known.max():.12g}, mean {known.mean():.6g}, sd {known.std():.4g}"
        for limit, is_past, side in zip(limits, (known.le, known.ge), ("below", "above"), strict=True):
            text += "" if limit is None else f"; {is_past(limit).sum()} censored at or {side} {limit:g}"
        return text
    is_ordered = values.dtype == "category" and values.cat.ordered
    counts = (known if values.dtype == "category" else known.astype(str)).value_counts(sort=not is_ordered)
    if len(counts) > MOST_LEVELS and counts.max() == 1:
        return f"{len(counts):,} different values, such as {counts.index[0]!r}"
    shown = (" < " if is_ordered else ", ").join(
        f"{level} ({n})" for level, n in counts.iloc[:MOST_LEVELS].items()
    )
    return shown + (f" and {len(counts) - MOST_LEVELS:,} more" if len(counts) > MOST_LEVELS else "")


def by_column(sheet: Spreadsheet, outcomes: pd.DataFrame) -> str:
    """A table of every column's type, missing values and values."""
    others = other_columns(sheet, [name for name in sheet.left_out if name not in outcomes])
    rows = [("column", "type", "missing", "values")]
    for name in sheet.columns:
        values = others[name] if name in others else (outcomes if name in outcomes else sheet.numbers)[name]
        if name in sheet.left_out:
            kind = "outcome" if name in outcomes else f"left out: {sheet.left_out[name].partition(';')[0]}"
        else:
            kind = sheet.column_types.get(name, "categorical" if values.dtype == "category" else "continuous")
        spellings = ", ".join(map(repr, sheet.missing.get(name, ())))
        missing = f"{values.isna().sum():,}" + (f" ({spellings})" if spellings else "")
        values = values.dropna().astype(str) if sheet.left_out.get(name) in IDENTIFYING else values
        rows.append((name, kind, missing, _values(values, sheet.options.limits.get(name, (None, None)))))
    widths = [min(max(len(row[place]) for row in rows), 40) for place in range(3)]
    return "\n".join("  ".join([*map(str.ljust, row, widths), row[3]]).rstrip() for row in rows)
