"""Numbers as people type them: what one spelling of a cell means."""

import collections
import enum
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "null", "\\n"),
    *("none", "nil", "missing", "unknown", "-", "--", "–", "—", "?", ".", ".."),
    *("#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"),
}
# Prefixes for a workbook's cells whose value cannot be trusted. No text file can hold them.
UNCALCULATED, UNSHOWN = "\0formula ", "\0unshown "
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
    MISSING = 4
    TEXT = 5


NUMERIC = (Kind.NUMBER, Kind.BELOW, Kind.ABOVE, Kind.DOUBTFUL)


class Readings(NamedTuple):
    """Each spelling's kind, and its value under either decimal mark. NaN stands for no value."""

    kinds: Int[np.ndarray, " spellings"]
    point: Float[np.ndarray, " spellings"]
    comma: Float[np.ndarray, " spellings"]

    def under(self, mark: str, or_other: bool = False) -> Float[np.ndarray, " spellings"]:
        values, other = (self.point, self.comma) if mark == "." else (self.comma, self.point)
        return np.where(np.isnan(values), other, values) if or_other else values

    def marks(self, among: np.ndarray | slice = slice(None)) -> set[str]:
        """The decimal marks that some spelling cannot do without."""
        point, comma = np.isnan(self.point[among]), np.isnan(self.comma[among])
        return {mark for mark, needed in ((".", comma & ~point), (",", point & ~comma)) if needed.any()}


def as_shown(cell: str) -> str:
    return cell.removeprefix(UNCALCULATED).removeprefix(UNSHOWN)


def _values(text: str) -> tuple[float, float] | None:
    point = float(text.translate(DROP_GROUPING["."])) if WITH_POINT.fullmatch(text) else math.nan
    comma = float(text.translate(DROP_GROUPING[","])) if WITH_COMMA.fullmatch(text) else math.nan
    return None if math.isnan(point) and math.isnan(comma) else (point, comma)


def read_cell(cell: str) -> tuple[Kind, float, float]:
    """A cell's kind, and its values under a decimal point and under a decimal comma."""
    if plain := PLAINEST.fullmatch(cell):
        value = float(cell.replace(",", "."))
        return Kind.NUMBER, math.nan if plain[1] == "," else value, math.nan if plain[1] == "." else value
    if values := _values(cell):
        return Kind.NUMBER, *values
    kind = Kind.MISSING if cell.lower() in MISSING else Kind.DOUBTFUL if cell.startswith("\0") else Kind.TEXT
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


def read_spellings(spellings: Shaped[np.ndarray, " spellings"], counts: np.ndarray) -> Readings:
    """A unit that is typed beside most numbers is dropped, if it is the same for all of them."""
    found = np.array([read_cell(cell) for cell in spellings], float).reshape(-1, 3)
    with_unit = collections.defaultdict(list)
    for place in np.flatnonzero(found[:, 0] == Kind.TEXT):
        if (match := UNIT.fullmatch(spellings[place])) and not match[1][0].isnumeric():
            with_unit[match[1]].append(place)
    for unit, places in with_unit.items():
        if len(with_unit) == 1 and 2 * counts[places].sum() > counts[found[:, 0] != Kind.MISSING].sum():
            found[places] = [read_cell(cell.removesuffix(unit).rstrip()) for cell in spellings[places]]
    return Readings(found[:, 0].astype(int), found[:, 1], found[:, 2])


def values_of(spellings: Iterable[str]) -> list[float]:
    """The numbers among the user's spellings of a missing value."""
    found = (read_cell(spelling) for spelling in spellings)
    return [comma if math.isnan(point) else point for kind, point, comma in found if kind == Kind.NUMBER]
