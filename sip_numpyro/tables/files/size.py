"""The largest tables that are read, and a bar for those that take long."""

import contextlib
import io

from tqdm import tqdm

from ...system.memory import available_memory

MOST_COLUMNS = 100_000
BYTES_PER_CELL = 40  # at the peak of reading numbers
QUIET_SECONDS = 2.0


def check_size(num_rows: int, num_columns: int) -> None:
    """Refuse a table before it is read if it cannot be held."""
    if num_columns > MOST_COLUMNS:
        raise ValueError(
            f"The file has {num_columns:,} columns, and at most {MOST_COLUMNS:,} are read. Transpose it if "
            "its columns are the observations, or save the columns that you need."
        )
    if (needed := num_rows * num_columns * BYTES_PER_CELL) > (free := available_memory()):
        raise MemoryError(
            f"The file has about {num_rows:,} rows of {num_columns:,} columns, which take "
            f"{needed / 1e9:,.1f} GB to read, and {free / 1e9:.1f} GB of memory is free. Save fewer rows or "
            "columns."
        )


def watched(content: bytes, quiet: bool, passes: int = 1) -> contextlib.AbstractContextManager:
    """The bytes as a file, which moves a bar as it is read."""
    options = {"desc": "Reading", "leave": False, "delay": QUIET_SECONDS, "disable": quiet}
    return tqdm.wrapattr(io.BytesIO(content), "read", passes * len(content), **options)
