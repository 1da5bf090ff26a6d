"""Numbers as people type them."""

import re
import unicodedata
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

# Prefixes for a workbook's cells whose value cannot be trusted. No text file can hold them.
UNCALCULATED, UNSHOWN = "\0formula ", "\0unshown "
DOUBTS = {
    UNCALCULATED: "a formula with no stored value. Open the workbook, recalculate it and save it",
    UNSHOWN: "a number that its format hides. Show it or delete it",
    "": "a number with a footnote, a power, a fraction or another sign that is no plain digit. Retype it",
}
# Only other widths of a character are the same character. Unicode's wider equivalence turns 10² into 102.
PLAIN = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], ord(" ")),
    **dict.fromkeys([0x2010, 0x2011, 0x2012, 0x2013, 0x2212, 0xFE63], ord("-")),
    0xFFE1: ord("£"),
    0xFFE5: ord("¥"),
}


def as_shown(cell: str) -> str:
    return cell.removeprefix(UNCALCULATED).removeprefix(UNSHOWN)


def is_missing(cells: pd.Series, extra: Collection[str] = ()) -> pd.Series:
    return cells.str.lower().isin(MISSING | {spelling.lower() for spelling in extra})


def parse(cells: pd.Series, decimal: str) -> pd.Series:
    """Floats under one decimal mark, and NaN for cells that are no number under it."""
    text = cells.astype(object).str.translate(PLAIN)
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
    units = units.loc[[not unit[0].isnumeric() for unit in units]]
    return (
        cells.str.removesuffix(units.iloc[0]).str.rstrip()
        if units.nunique() == 1 and 2 * len(units) > len(cells)
        else cells
    )


def _is_doubtful(cell: str) -> bool:
    """A number in all likelihood, whose value the cell does not settle."""
    if cell.isascii():
        return cell.startswith("\0")
    folded = unicodedata.normalize("NFKC", cell.translate(PLAIN))
    return cell.startswith("\0") or bool(
        folded != cell.translate(PLAIN) and re.fullmatch(r"[-+]?[\d.,]*\d[-+−\d.,⁄ ()×xe%]*", folded)
    )


def values_of(spellings: Collection[str]) -> list[float]:
    cells = pd.Series(list(spellings), dtype=object)
    return parse(cells, ".").fillna(parse(cells, ",")).dropna().tolist() if len(cells) else []


class Column:
    """A column of cells under both decimal marks."""

    def __init__(self, cells: pd.Series, extra_missing: Collection[str], is_parsed: bool = False) -> None:
        """``is_parsed`` cells were written from numbers, which spares the search for their form."""
        self.cells, self.codes = cells, values_of(extra_missing)
        if is_parsed:
            point = comma = cells.mask(cells == "").astype(float)
        else:
            point, comma = (parse(bare := _without_unit(cells), "."), parse(bare, ","))
        # A code matches by value. Where the two marks give two values, ``read`` decides.
        is_code = point.fillna(comma).isin(self.codes) & comma.fillna(point).isin(self.codes)
        self.missing = is_missing(cells, extra_missing) | is_code
        self.values = {".": point.mask(self.missing), ",": comma.mask(self.missing)}
        self.doubtful = cells.map(_is_doubtful).astype(bool) & ~self.missing
        self.is_number = self.values["."].notna() | self.values[","].notna() | self.doubtful
        self.is_text = ~self.is_number & ~self.missing

    def marks(self, lines: pd.Index) -> set[str]:
        """The decimal marks that some cell on these lines cannot do without."""
        read = {mark: values[lines].notna() for mark, values in self.values.items()}
        return {mark for mark, other in (".,", ",.") if (read[mark] & ~read[other]).any()}

    def read(self, name: str, lines: pd.Index, decimal: str | None, fallback: str | None) -> pd.Series:
        """``fallback`` is the mark that the rest of the file suggests."""

        def culprit(wrong: pd.Series) -> str:
            line = wrong[lines].idxmax()
            return f"Line {line} of column {name!r} holds {as_shown(self.cells[line])!r}"

        if self.doubtful[lines].any():
            cell = self.cells[self.doubtful[lines].idxmax()]
            doubt = next(doubt for prefix, doubt in DOUBTS.items() if cell.startswith(prefix))
            raise ValueError(f"{culprit(self.doubtful)}, {doubt}, or leave the column out with --exclude.")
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
        values = values.mask(values.isin(self.codes))
        percent = self.cells.str.endswith(("%", "％")) & values.notna()
        if percent[lines].any() and (values.notna() & ~percent)[lines].any():
            raise ValueError(
                f"{culprit(percent)}, but other cells are not percentages. Use one form throughout."
            )
        return (values / 100 if percent[lines].any() else values)[lines]

    def as_typed(self, values: pd.Series) -> pd.Series:
        """What ``read`` returned, with percentages as they stand in the file."""
        return (
            (100 * values).round(10)
            if self.cells[values.dropna().index].str.endswith(("%", "％")).any()
            else values
        )
