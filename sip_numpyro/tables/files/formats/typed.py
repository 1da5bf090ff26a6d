"""Files that declare the types of their columns: Parquet, SPSS and Stata."""

from pathlib import Path

from .parquet import read_parquet
from .statistical import Typed, read_statistical

# By the first bytes of a file. Stata's older formats have only a version number there.
SIGNATURES = {b"PAR1": "Parquet", b"$FL2": "SPSS", b"$FL3": "SPSS", b"<stata_dta>": "Stata"}
SUFFIXES = {".parquet": "Parquet", ".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS portable", ".dta": "Stata"}


def typed_format(path: Path, start: bytes) -> str | None:
    """``start`` holds the file's first bytes."""
    by_content = (name for signature, name in SIGNATURES.items() if start.startswith(signature))
    return next(by_content, SUFFIXES.get(path.suffix.lower()))


def read_typed(path: Path, kind: str, encoding: str | None) -> Typed:
    try:
        return Typed(read_parquet(path)) if kind == "Parquet" else read_statistical(path, kind, encoding)
    except (PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:  # the readers report damage through types of their own
        raise ValueError(
            f"{path} cannot be read as a {kind} file: {error}. Save it again, or as CSV."
        ) from error
