"""Files that declare the types of their columns: Parquet, SPSS and Stata."""

import importlib
from pathlib import Path
from typing import Any

from .parquet import read_parquet
from .statistical import Typed, read_statistical

# By the first bytes of a file. Stata's older formats have only a version number there.
SIGNATURES = {b"PAR1": "Parquet", b"$FL2": "SPSS", b"$FL3": "SPSS", b"<stata_dta>": "Stata"}
SUFFIXES = {".parquet": "Parquet", ".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS portable", ".dta": "Stata"}
# The module that reads each, and the extra that installs it.
READERS = {
    "Parquet": ("pyarrow.parquet", "parquet"),
    "SPSS": ("pyreadstat", "spss"),
    "SPSS portable": ("pyreadstat", "spss"),
    "Stata": ("pyreadstat", "stata"),
}


def typed_format(path: Path, start: bytes) -> str | None:
    """``start`` holds the file's first bytes."""
    by_content = (name for signature, name in SIGNATURES.items() if start.startswith(signature))
    return next(by_content, SUFFIXES.get(path.suffix.lower()))


def _reader(kind: str) -> Any:
    module, extra = READERS[kind]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'Reading {kind} files needs {module.partition(".")[0]}. Install the extra "{extra}", as in '
            f'pip install ".[{extra}]".'
        ) from error


def read_typed(path: Path, kind: str, encoding: str | None) -> Typed:
    reader = _reader(kind)
    try:
        if kind == "Parquet":
            return Typed(read_parquet(reader, path))
        return read_statistical(reader, path, kind, encoding)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # the readers report damage through types of their own
        raise ValueError(
            f"{path} cannot be read as a {kind} file: {error}. Save it again, or as CSV."
        ) from error
