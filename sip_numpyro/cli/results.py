"""The files that ``sip-numpyro fit`` writes."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..posterior.posterior import Posterior
from ..system.files import check_writable
from .report import Study, render

FILES = ("clusters.csv", "summary.txt", "overview.png", "posterior.nc", "report.html")


def check_folder(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Give --out a folder.")
    if (existing := [name for name in FILES if (folder / name).exists()]) and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {', '.join(existing)}. Choose another --out, or pass --overwrite."
        )
    for name in existing:
        check_writable(folder / name)


def _as_text(cells: pd.Series) -> pd.Series:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    is_formula = cells.str.match(r"[=+\-@]") & ~cells.str.fullmatch(r"[-+]?[\d.,]*([eE][-+]?\d+)?")
    return cells.mask(is_formula, "'" + cells)


def save_overview(posterior: Posterior, path: Path, labels: np.ndarray | None = None) -> None:
    from matplotlib.figure import Figure  # slow to import, and not needed to report an error

    from .. import plots

    figure = Figure((10, 7.2), layout="constrained")
    plots.overview(posterior, figure.subplots(2, 2), labels=labels)
    figure.savefig(path, dpi=120)


def write(folder: Path, study: Study, summary: str) -> None:
    sheet, posterior, labels = study.sheet, study.posterior, study.labels
    rows_file, summary_file, figure_file, posterior_file, report_file = (folder / name for name in FILES)
    posterior.save(posterior_file)
    rows = sheet.cells.apply(_as_text)
    for name, values in sheet.numbers.select_dtypes("number").items():
        rows[name] = values.map(lambda value: repr(value).removesuffix(".0"), na_action="ignore")
    for name, values in {
        "cluster": labels,
        "probability": (1 - posterior.uncertainty(labels)).round(4),
    }.items():
        while name in rows:
            name = f"sip_{name}"
        rows[name] = values
    rows.to_csv(rows_file, index=False, header=list(_as_text(rows.columns.to_series())), encoding="utf-8-sig")
    summary_file.write_text(summary + "\n", encoding="utf-8")
    save_overview(posterior, figure_file, labels)
    report_file.write_text(render(study), encoding="utf-8")
