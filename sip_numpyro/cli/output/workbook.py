"""tables.xlsx: the tables of a study, one to a sheet."""

from pathlib import Path
from typing import Any

import pandas as pd

from ...system.files import replacing
from .presentation import Study


def _with_kinds(ratios: pd.DataFrame) -> pd.DataFrame:
    """A level's line is named for the level too, and a number's for the variable alone."""
    kinds = ratios.attrs["taken_as"]
    return ratios.assign(taken_as=[kinds.get(name, "levels") for name, _ in ratios.index])


def tables_of(study: Study) -> dict[str, pd.DataFrame | None]:
    summary = study.summary
    sizes = pd.DataFrame({"rows": summary.clusters.sizes}, pd.Index(study.partition.names, name="cluster"))
    notes = [f"The intervals hold {summary.prob:.0%}.", *summary.heading.splitlines()]
    if study.predictors is not None:
        notes.append(f"The odds ratios compare with cluster {study.reference}.")
    notes += [*summary.notes, *study.cautions]
    return {
        "clusters": sizes,
        "profiles": summary.to_frame(),
        "number of clusters": None if summary.fixed_size else summary.num_clusters.to_frame(),
        "sizes": study.sizes,
        "importance": study.importance,
        "classification": study.posterior.classification_table(study.partition),
        "outcomes": study.outcomes,
        "predictors": None if study.predictors is None else _with_kinds(study.predictors),
        "notes": pd.DataFrame(index=pd.Index(notes, name="note")),
    }


def write(path: Path, study: Study) -> None:
    from openpyxl import Workbook  # slow to import, and needed only here
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    def storable(value: Any) -> Any:
        if pd.isna(value):
            return None
        return (
            ILLEGAL_CHARACTERS_RE.sub(" ", str(value))
            if isinstance(value, str) or value == float("inf")
            else value
        )

    book = Workbook()
    book.remove(book.active)
    for title, table in tables_of(study).items():
        if table is None:
            continue
        sheet, flat = book.create_sheet(title), table.reset_index(allow_duplicates=True)
        for line in (flat.columns, *flat.astype(object).to_numpy()):
            sheet.append(list(map(storable, line)))
        for column in sheet.columns:
            texts = [cell for cell in column if isinstance(cell.value, str)]
            for cell in texts:
                cell.data_type = "s"  # never a formula or an error
            column[0].font = Font(bold=True)
            sheet.column_dimensions[column[0].column_letter].width = min(
                max([10, *(len(x.value) + 2 for x in texts)]), 120
            )
        sheet.freeze_panes = "A2"
    with replacing(path) as draft:
        book.save(draft)
