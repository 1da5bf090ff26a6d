"""The folder into which ``sip-numpyro fit`` writes."""

import os
import tempfile
from pathlib import Path

from ..system.files import check_writable

FILES = ("clusters.csv", "summary.txt", "overview.png", "posterior.nc", "report.html", "tables.xlsx")
# Those of a comparison of sizes, which also saves the posterior of each.
SIZES_FILES, SIZES_POSTERIORS = ("sizes.csv", "sizes.png"), "posterior_[0-9]*.nc"
# It is there only while a run is unfinished, whose results so far the same command may replace.
CHECKPOINT = "checkpoint.nc"


def check_folder(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Give --out a folder.")
    existing = [name for name in (*FILES, *SIZES_FILES) if (folder / name).exists()]
    existing += sorted(path.name for path in folder.glob(SIZES_POSTERIORS))
    if existing and not (overwrite or (folder / CHECKPOINT).exists()):
        raise FileExistsError(
            f"{folder} already holds {', '.join(existing)}. Choose another --out, or pass --overwrite."
        )
    for name in existing:
        check_writable(folder / name)
    # Only writing shows what a network share, a full disk or an access control list allows.
    nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
    try:
        with tempfile.NamedTemporaryFile(dir=nearest, buffering=0) as file:
            file.write(b"0")
    except OSError as error:
        raise PermissionError(
            f"Cannot write into {nearest}: {error.strerror}. Give --out a folder that you can write to."
        ) from error
