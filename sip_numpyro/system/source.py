"""The package's source code as it was on import, since an upgrade may replace the files while it runs."""

import contextlib
import hashlib
from pathlib import Path


def _source_files() -> list[tuple[Path, int, int]]:
    found = ((path, path.stat()) for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return [(path, status.st_mtime_ns, status.st_size) for path, status in found]


_IMPORTED_FILES = _source_files()
IMPORTED_CODE = hashlib.sha256(b"".join(path.read_bytes() for path, *_ in _IMPORTED_FILES)).digest()


def code_is_as_imported() -> bool:
    """Once the files have changed, a module that is loaded now would run other code under the same key."""
    with contextlib.suppress(OSError):
        return bool(_IMPORTED_FILES) and _source_files() == _IMPORTED_FILES
    return False
