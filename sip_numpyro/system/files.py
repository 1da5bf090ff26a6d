"""Replacing a file in one step, so that it stays the same file to its users."""

import contextlib
import errno
import hashlib
import os
import platform
import re
import shutil
import stat
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil

# Windows refuses to replace a file that is open. A virus scanner or an indexer lets go within moments.
WAITS = (0.05, 0.2, 0.75)
# A draft names its computer and its process, except one that an earlier release left.
DRAFT = re.compile(r"\.(?P<name>.+)\.(?:([0-9a-f]{8})-(\d+)-)?[0-9a-f]{8}\.partial")
ABANDONED_AFTER_SECONDS = 24 * 3600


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


def _create_like(target: Path, draft: Path) -> None:
    """An empty draft that nobody can read who cannot read the target."""
    draft.touch(0o600, exist_ok=False)
    old = target.stat()
    if hasattr(os, "chown"):
        for owner, group in ((old.st_uid, -1), (-1, old.st_gid)):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    if draft.stat().st_gid == old.st_gid:
        shutil.copystat(target, draft)  # with any access control list
    else:
        draft.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)


def _writer() -> str:
    """This computer, as a draft's name gives it."""
    return hashlib.sha256(platform.node().encode()).hexdigest()[:8]


def _is_abandoned(draft: Path, computer: str | None, process: str | None) -> bool:
    if process is None or time.time() - draft.stat().st_mtime > ABANDONED_AFTER_SECONDS:
        return True
    try:
        return computer == _writer() and psutil.Process(int(process)).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def remove_abandoned_drafts(folder: Path, name: str | None = None) -> None:
    """Those of the file ``name``, or of any, that a killed process left behind."""
    for draft in folder.glob(".*.partial"):
        with contextlib.suppress(OSError):
            found = DRAFT.fullmatch(draft.name)
            if found and name in (None, found["name"]) and _is_abandoned(draft, *found.group(2, 3)):
                draft.unlink()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a draft to write. It then takes the place of ``path``, or of the file that it links to."""
    check_writable(path)
    target = path.resolve()
    remove_abandoned_drafts(target.parent, target.name)
    draft = target.with_name(f".{target.name}.{_writer()}-{os.getpid()}-{uuid.uuid4().hex[:8]}.partial")
    try:
        if target.exists():
            _create_like(target, draft)
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        for wait in (0, *WAITS):
            time.sleep(wait)
            with contextlib.suppress(PermissionError):
                os.replace(draft, target)
                return
        raise refusal(path, "write")
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror}. Any earlier file is as it was. Make room, or choose "
            "another disk.",
        ) from error
    finally:
        draft.unlink(missing_ok=True)
