"""Numbers as people type them: what each cell of a column means."""

import collections
import enum
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from .grid import Cells, spellings

MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "null", "\\n"),
    *("none", "nil", "missing", "unknown", "-", "--", "–", "—", "?", ".", ".."),
    *("#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"),
}
USUAL_GAPS = pa.array({spelling for cell in MISSING for spelling in (cell, cell.upper(), cell.title())})
# So many cells of a column are looked at for its decimal mark, before Arrow converts them all.
FIRST_CELLS = 30
# Prefixes for a workbook's cells, which no text file can hold. A stored number's point is beyond doubt, and
# the values of the other two cannot be trusted.
STORED, UNCALCULATED, UNSHOWN = "\0stored ", "\0formula ", "\0unshown "
PREFIX = r"^\x00\w+ "
# Only other widths of a character are the same character. Unicode's wider equivalence turns 10² into 102.
NARROW = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], ord(" ")),
    **dict.fromkeys([0x2010, 0x2011, 0x2012, 0x2013, 0x2212, 0xFE63], ord("-")),
    0xFFE1: ord("£"),
    0xFFE5: ord("¥"),
}


def _number_pattern(mark: str, grouping: str) -> re.Pattern:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{grouping}\d{{2,3}})*{grouping}\d{{3}})"
    return re.compile(rf"(?i)[-+]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf|infinity)")


WITH_POINT, WITH_COMMA = _number_pattern(r"\.", "[,' ’]"), _number_pattern(",", "[.' ’]")
DROP_GROUPING = {".": str.maketrans("", "", ",' ’"), ",": str.maketrans(",", ".", ".' ’")}
# Most cells are like this. Three digits after a mark could be thousands.
PLAINEST = re.compile(r"-?\d+(?:([.,])(?:\d\d?|\d{4,}))?")
HAS_DIGIT = re.compile(r"\d|[^\0-\x7f]|(?i:inf)")
# What spreadsheets and accountants put around a number, and what stays of it.
WRAPPINGS = [
    (re.compile(r"^'|^=\"(.*)\"$"), r"\1"),
    (re.compile(r"^\((.+)\)$|^([\d.,]+)-$"), r"-\1\2"),
    (re.compile(r"^([-+]?)\s*[$€£¥]\s*|\s*[$€£¥%]$"), r"\1"),
]
COMPARISON = re.compile(r"(?:(?P<below><=?|=<|≤)|>=?|=>|≥)\s*")
UNIT = re.compile(r"(?:[<>≤≥]=? ?)?[-+]?[\d.,]+ ?([^\W\d][^\d\s]{0,5}|°[CF]?)")
RESEMBLES_NUMBER = re.compile(r"[-+]?[\d.,]*\d[-+−\d.,⁄ ()×xe%]*")


class Kind(enum.IntEnum):
    NUMBER = 0
    BELOW = 1  # as in <5
    ABOVE = 2
    DOUBTFUL = 3  # a number in all likelihood, whose value the cell does not settle
    GAP = 4
    TEXT = 5


NUMERIC = (Kind.NUMBER, Kind.BELOW, Kind.ABOVE, Kind.DOUBTFUL)


class Readings(NamedTuple):
    """Each cell's kind, and its value under either decimal mark. NaN stands for no value."""

    kinds: Int[np.ndarray, " rows"]
    point: Float[np.ndarray, " rows"]
    comma: Float[np.ndarray, " rows"]
    is_percent: Bool[np.ndarray, " rows"] | bool = False

    def under(self, mark: str, or_other: bool = False) -> Float[np.ndarray, " rows"]:
        values, other = (self.point, self.comma) if mark == "." else (self.comma, self.point)
        return np.where(np.isnan(values), other, values) if or_other else values

    def marks(self, among: np.ndarray | bool = True) -> set[str]:
        """The decimal marks that some cell cannot do without."""
        point, comma = np.isnan(self.point), np.isnan(self.comma)
        needs = {".": comma & ~point, ",": point & ~comma}
        return {mark for mark, needed in needs.items() if (needed & among).any()}


def as_shown(cell: str) -> str:
    return re.sub(PREFIX, "", cell)


def _values(text: str) -> tuple[float, float] | None:
    point = float(text.translate(DROP_GROUPING["."])) if WITH_POINT.fullmatch(text) else math.nan
    comma = float(text.translate(DROP_GROUPING[","])) if WITH_COMMA.fullmatch(text) else math.nan
    return None if math.isnan(point) and math.isnan(comma) else (point, comma)


def read_cell(cell: str) -> tuple[Kind, float, float]:
    """A cell's kind, and its values under a decimal point and under a decimal comma."""
    if plain := PLAINEST.fullmatch(cell):
        value = float(cell.replace(",", "."))
        return Kind.NUMBER, math.nan if plain[1] == "," else value, math.nan if plain[1] == "." else value
    if cell.startswith(STORED):
        return Kind.NUMBER, float(as_shown(cell)), float(as_shown(cell))
    if values := _values(cell):
        return Kind.NUMBER, *values
    kind = Kind.GAP if cell.lower() in MISSING else Kind.DOUBTFUL if cell.startswith("\0") else Kind.TEXT
    if kind == Kind.TEXT and HAS_DIGIT.search(cell):
        narrow = bare = cell.translate(NARROW)
        if sign := COMPARISON.match(bare):
            bare = bare[sign.end() :]
        for wrapping, kept in WRAPPINGS:
            bare = wrapping.sub(kept, bare)
        if values := _values(bare):
            return (Kind.NUMBER if not sign else Kind.BELOW if sign["below"] else Kind.ABOVE), *values
        folded = unicodedata.normalize("NFKC", narrow)
        if folded != narrow and RESEMBLES_NUMBER.fullmatch(folded):
            kind = Kind.DOUBTFUL
    return kind, math.nan, math.nan


def _read_each_spelling(cells: Cells) -> Readings:
    """A unit that is typed beside most numbers is dropped, if it is the same for all of them."""
    codes, distinct = spellings(cells)
    found, counts = np.array(list(map(read_cell, distinct)), float).reshape(-1, 3), np.bincount(codes)
    with_unit = collections.defaultdict(list)
    for place in np.flatnonzero(found[:, 0] == Kind.TEXT):
        if (match := UNIT.fullmatch(distinct[place])) and not match[1][0].isnumeric():
            with_unit[match[1]].append(place)
    for unit, places in with_unit.items():
        if len(with_unit) == 1 and 2 * counts[places].sum() > counts[found[:, 0] != Kind.GAP].sum():
            found[places] = [read_cell(cell.removesuffix(unit).rstrip()) for cell in distinct[places]]
    is_percent = np.array([cell.endswith(("%", "％")) for cell in distinct], bool)
    return Readings(found[:, 0].astype(np.int8)[codes], found[codes, 1], found[codes, 2], is_percent[codes])


def _read_plain_numbers(cells: Cells, mark: str | None) -> Readings | None:
    """All at once, if each cell is a usual gap or a plain number with this mark, or with none."""
    if pc.any(is_gap := pc.is_in(cells, USUAL_GAPS)).as_py():
        cells = pc.if_else(is_gap, None, cells)
    if mark == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        values = np.asarray(cells.cast(pa.float64() if mark else pa.int64()), float)
    except pa.ArrowInvalid:
        return None
    kinds, unread = np.isnan(values) * np.int8(Kind.GAP), np.broadcast_to(np.nan, len(values))
    return Readings(kinds, unread if mark == "," else values, unread if mark == "." else values)


def read_numbers(cells: Cells, mark: str | None = None) -> Readings:
    """``mark`` is the decimal mark, if the file declares it."""
    first = _read_each_spelling(cells[:FIRST_CELLS])
    if len(cells) <= FIRST_CELLS and not mark:
        return first
    may_be_plain = Kind.TEXT not in first.kinds
    plain = may_be_plain and _read_plain_numbers(cells, mark or min(first.marks(), default=None))
    return plain or _read_each_spelling(cells)


def values_of(words: Iterable[str]) -> list[float]:
    """The numbers among the user's spellings of a gap."""
    found = map(read_cell, words)
    return [comma if math.isnan(point) else point for kind, point, comma in found if kind == Kind.NUMBER]
