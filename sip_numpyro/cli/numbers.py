"""Numbers as people type them."""

from collections.abc import Collection

import pandas as pd

MISSING = {
    *(
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "-nan",
        "<na>",
        "null",
        "none",
        "nil",
        "missing",
        "unknown",
        "\\n",
    ),
    *("-", "--", "–", "—", "?", ".", "..", "#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!"),
}
CURRENCY_OR_PERCENT = r"^(?P<sign>[-+]?)\s*[$€£¥]\s*|\s*[$€£¥%]$"


def is_missing(cells: pd.Series, extra: Collection[str] = ()) -> pd.Series:
    return cells.str.lower().isin(MISSING | {spelling.lower() for spelling in extra})


def parse(cells: pd.Series, decimal: str) -> pd.Series:
    """Floats under one decimal mark, and NaN for cells that are no number under it."""
    text = cells.str.normalize("NFKC").str.replace("[\u2212\u2013]", "-", regex=True)
    text = text.str.replace(r"^'|^=\"(.*)\"$", r"\1", regex=True)
    text = text.str.replace(r"^\((.+)\)$|^([\d.,]+)-$", r"-\1\2", regex=True)
    text = text.str.replace(CURRENCY_OR_PERCENT, r"\g<sign>", regex=True)
    mark, grouping = (r"\.", "[,' ’]") if decimal == "." else (",", "[.' ’]")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{grouping}\d{{2,3}})*{grouping}\d{{3}})"
    valid = text.str.fullmatch(
        rf"(?i)[-+]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf|infinity)"
    )
    return text.where(valid).str.replace(grouping, "", regex=True).str.replace(",", ".").astype(float)


def _without_unit(cells: pd.Series) -> pd.Series:
    """Drop a unit that is typed beside most numbers, if it is the same for all of them."""
    units = cells.str.extract(r"^[-+]?[\d.,]+ ?([^\W\d][^\d\s]{0,5}|°[CF]?)$")[0].dropna()
    return (
        cells.str.removesuffix(units.iloc[0]).str.rstrip()
        if units.nunique() == 1 and 2 * len(units) > len(cells)
        else cells
    )


class Column:
    """A column of cells under both decimal marks."""

    def __init__(self, cells: pd.Series, extra_missing: Collection[str]) -> None:
        self.cells, self.missing = cells, is_missing(cells, extra_missing)
        self.values = {mark: parse(_without_unit(cells), mark).mask(self.missing) for mark in ".,"}
        self.is_number = self.values["."].notna() | self.values[","].notna()
        self.is_text = ~self.is_number & ~self.missing

    def marks(self, lines: pd.Index) -> set[str]:
        """The decimal marks that some cell on these lines cannot do without."""
        return {
            mark for mark, other in (".,", ",.") if (self.is_number & self.values[other].isna())[lines].any()
        }

    def read(self, name: str, lines: pd.Index, decimal: str | None, fallback: str | None) -> pd.Series:
        """``fallback`` is the mark that the rest of the file suggests."""

        def culprit(wrong: pd.Series) -> str:
            line = wrong[lines].idxmax()
            return f"Line {line} of column {name!r} holds {self.cells[line]!r}"

        if self.is_text[lines].any():
            raise ValueError(
                f"{culprit(self.is_text)}, which is not a number. Correct it, declare it missing with --na, "
                "or leave the column out with --exclude."
            )
        marks = self.marks(lines)
        mark = decimal or (
            min(marks, key=lambda m: self.values[m][lines].isna().sum()) if marks else fallback
        )
        ambiguous = self.is_number & (self.values["."] != self.values[","])
        if mark is None and ambiguous[lines].any():
            raise ValueError(
                f"{culprit(ambiguous)}, whose mark may be decimal or thousands. Pass --decimal . or "
                "--decimal ,"
            )
        values = self.values[mark or "."]
        if (unread := self.is_number & values.isna())[lines].any():
            raise ValueError(
                f"{culprit(unread)}, but the decimal mark is {mark!r}. Use one mark throughout a column."
            )
        percent = self.cells.str.endswith("%")
        if percent[lines].any() and (self.is_number & ~percent)[lines].any():
            raise ValueError(
                f"{culprit(percent)}, but other cells are not percentages. Use one form throughout."
            )
        return (values / 100 if percent[lines].any() else values)[lines]
