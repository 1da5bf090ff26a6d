"""The files that ``sip-numpyro fit`` writes."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..posterior.posterior import Posterior
from ..tables.files.other_columns import as_text
from ..tables.files.reader import Spreadsheet
from .folder import FILES
from .report import Study, render

# Spreadsheets pass over white space and control characters before the sign that starts a formula.
FORMULA = r"[\t\r\n]|[\s\x00-\x1f\u200b-\u200f\ufeff]*[=+\-@＝＋－＠]"


def _as_text(cells: pd.Series) -> pd.Series:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    cells = cells.astype(object)
    is_formula = cells.str.match(FORMULA) & ~cells.str.fullmatch(r"[-+]?[\d.,]*([eE][-+]?\d+)?")
    return cells.mask(is_formula, "'" + cells)


def input_rows(sheet: Spreadsheet) -> pd.DataFrame:
    """Every column as text. Clustered numbers are written as they were read, with decimal points."""
    numbers = sheet.numbers.select_dtypes("number").drop(columns=sheet.censored, errors="ignore")
    columns = as_text(sheet, [name for name in sheet.columns if name not in numbers])
    columns = {name: _as_text(cells) for name, cells in columns.items()}
    for name, values in numbers.items():
        columns[name] = values.map(lambda value: repr(value).removesuffix(".0"), na_action="ignore")
    return pd.DataFrame({name: columns[name] for name in sheet.columns})


def save_overview(posterior: Posterior, path: Path, labels: np.ndarray | None = None) -> None:
    from matplotlib.figure import Figure  # slow to import, and not needed to report an error

    from .. import plots

    figure = Figure((10, 7.2), layout="constrained")
    plots.overview(posterior, figure.subplots(2, 2), labels=labels)
    figure.savefig(path, dpi=120)


def write(folder: Path, study: Study, rows: pd.DataFrame, summary: str) -> None:
    posterior, labels = study.posterior, study.labels
    rows_file, summary_file, figure_file, posterior_file, report_file = (folder / name for name in FILES)
    posterior.save(posterior_file)
    for name, values in {
        "cluster": labels,
        "probability": (1 - posterior.uncertainty(labels)).round(4),
    }.items():
        while name in rows:
            name = f"sip_{name}"
        rows[name] = values
    # With this line end a cell that holds a carriage return is quoted, and cannot start a line of its own.
    header = list(_as_text(rows.columns.to_series()))
    rows.to_csv(rows_file, index=False, header=header, encoding="utf-8-sig", lineterminator="\r\n")
    summary_file.write_text(summary + "\n", encoding="utf-8")
    save_overview(posterior, figure_file, labels)
    report_file.write_text(render(study), encoding="utf-8")
