"""A Parquet file, or a folder of them, with the types that it declares."""

from pathlib import Path

import pandas as pd

from ...frames import exact_integers
from ..size import check_size


def read_parquet(path: Path) -> pd.DataFrame:
    """The frame has the index that pandas stored."""
    from pyarrow import parquet  # slow to import, and needed only here

    dataset = parquet.ParquetDataset(path)
    check_size(sum(part.count_rows() for part in dataset.fragments), len(dataset.schema))
    for part in dataset.fragments:
        # Arrow would take the first file's columns, and drop or invent the others without a word.
        if set(part.physical_schema.names) != set(dataset.fragments[0].physical_schema.names):
            raise ValueError(f"{Path(part.path).name} has other columns than the folder's first file")
    table = dataset.read()
    frame, described = table.to_pandas(), table.schema.pandas_metadata or {}
    declared = {column["field_name"]: column for column in described.get("columns", ())}
    stored = [
        place
        for place, name in enumerate(table.column_names)
        if name not in described.get("index_columns", ())
    ]
    for position, place in enumerate(stored):
        cells, column = table.column(place), declared.get(table.column_names[place], {})
        values = frame.iloc[:, position]
        if "int" in str(cells.type)[:4] and values.dtype.kind == "f":
            values = pd.Series(exact_integers(cells.to_pylist()), frame.index)
        if column.get("pandas_type") == "categorical" and values.dtype != "category":
            values = values.astype(pd.CategoricalDtype(ordered=column["metadata"]["ordered"]))
        if values.dtype != frame.dtypes.iloc[position]:
            frame.isetitem(position, values)
    return frame
