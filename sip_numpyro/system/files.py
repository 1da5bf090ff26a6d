"""Replacing a file in one step, so that it stays the same file to its users."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


def refusal(path: Path, verb: str) -> PermissionError:
    return PermissionError(
        f"Cannot {verb} {path}: another program holds it open, or you lack the permission. Close it there, "
        "or choose another file."
    )


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder. Give the name of a file, such as {path / 'posterior.nc'}."
        )
    if not (folder := path.resolve().parent).is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {folder} does not exist. Create it.")
    try:
        with contextlib.suppress(FileNotFoundError):
            path.open("r+b").close()
    except PermissionError as error:
        raise refusal(path, "write") from error
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder {folder} is read-only. Choose another.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a draft to write. It then takes the place of ``path``, or of the file that it links to."""
    check_writable(path)
    target = path.resolve()
    try:
        # Only its owner can enter this folder, so the draft of a private file is private too.
        with tempfile.TemporaryDirectory(".partial", f".{target.name}.", target.parent) as folder:
            yield (draft := Path(folder) / target.name)
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    except PermissionError as error:
        raise refusal(path, "write") from error
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror}. Any earlier file is as it was. Make room, or choose "
            "another disk.",
        ) from error
