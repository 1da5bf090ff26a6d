"""The files that the command writes."""

import contextlib
from pathlib import Path
from typing import Any

import pandas as pd

from ...fitting.sizes import Sizes
from ...posterior.posterior import Posterior
from ...posterior.storage import netcdf
from ...system.files import replacing
from ...tables.files.other_columns import as_text
from ...tables.files.reader import Spreadsheet
from ...tables.table import is_plain_count
from ..folder import FILES, SIZES_FILES, SIZES_POSTERIORS
from ..origin import Origin
from . import workbook
from .presentation import Study
from .report import render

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


def fitted_rows(posterior: Posterior) -> pd.DataFrame:
    """In place of a file that is not at hand."""
    rows = posterior.data
    rows = rows.reset_index(drop=is_plain_count(rows.index), allow_duplicates=True)
    return rows.apply(lambda cells: _as_text(cells.astype(object).map(str).where(cells.notna(), "")))


def _save_figure(
    path: Path, size: tuple[float, float], shape: tuple[int, int], name: str, *args: Any, **kwargs: Any
) -> None:
    from matplotlib.figure import Figure  # slow to import, and not needed to report an error

    from ... import plots

    figure = Figure(size, layout="constrained")
    getattr(plots, name)(*args, figure.subplots(*shape), **kwargs)
    with replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:] or "png", dpi=120)


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def save_overview(posterior: Posterior, path: Path, labels: Any = None) -> None:
    _save_figure(path, (10, 7.2), (2, 2), "overview", posterior, labels=labels)


def write_rows(path: Path, rows: pd.DataFrame, clusters: pd.DataFrame) -> None:
    """The file's own columns, then each row's cluster and its probabilities."""
    rows = rows.copy()
    for name, values in clusters.reset_index(drop=True).items():
        cells = _as_text(values.astype(str)) if name == "cluster" else values.round(4)
        while name in rows:
            name = f"sip_{name}"
        rows[name] = cells
    # With this line end a cell that holds a carriage return is quoted, and cannot start a line of its own.
    header = list(_as_text(rows.columns.to_series().map(str)))
    with replacing(path) as draft:
        rows.to_csv(draft, index=False, header=header, encoding="utf-8-sig", lineterminator="\r\n")


def _remove_other_comparison(folder: Path, origin: Origin) -> None:
    """An earlier comparison's fits would pass for this run's. A file that only has such a name stays."""
    for path in folder.glob(SIZES_POSTERIORS):
        with contextlib.suppress(ValueError):
            saved = netcdf.read(path, "posterior").metadata.get("annotations", {}).get("origin") or {}
            if saved.get("sizes") not in (None, origin.to_json()["sizes"]):
                path.unlink()


def write(folder: Path, study: Study, rows: pd.DataFrame) -> None:
    posterior, origin, written = study.posterior, study.origin, list(FILES)
    rows_file, summary_file, figure_file, posterior_file, report_file, tables_file = (
        folder / name for name in FILES
    )
    posterior.save(posterior_file)
    write_rows(rows_file, rows, posterior.to_frame(study.partition))
    seed = f"\nseed {origin.run['seed']}" if origin.run else ""
    parts = [
        origin.account,
        f"{posterior.model}{seed}",
        "" if study.sizes is None else study.sizes.to_string(),
        str(study),
    ]
    _write_text(summary_file, "\n\n".join(filter(None, parts)) + "\n")
    save_overview(posterior, figure_file, study.partition)
    _write_text(report_file, render(study))
    workbook.write(tables_file, study)
    _remove_other_comparison(folder, origin)
    table_file, sizes_figure = (folder / name for name in SIZES_FILES)
    if study.sizes is None:  # an earlier run's would pass for this one's
        table_file.unlink(missing_ok=True)
        sizes_figure.unlink(missing_ok=True)
    else:
        _write_text(table_file, study.sizes.to_csv(lineterminator="\n"))
        _save_figure(sizes_figure, (7.8, 3.3), (1, 2), "sizes", Sizes({}, study.sizes))
        written += SIZES_FILES
    print(f"\n{study}\n\nWrote {', '.join(written)} to {folder}")
