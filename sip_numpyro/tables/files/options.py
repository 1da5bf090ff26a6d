"""What the user has said about a file, and what that means for each of its columns."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ...system.messages import Message, Setting
from ..levels import normalized
from ..table import listed
from .numbers import values_of

# NA is missing anyway, so naming it says that whatever else looks like a code is a true value.
NO_MORE_CODES = "NA"
NAMED_TWICE = "{!r} is named in both {} and {}. Choose one."


@dataclasses.dataclass(frozen=True)
class Options:
    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    na: Sequence[str] = ()  # each is a spelling, or COLUMN=spelling
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    categorical: Sequence[str] = ()
    rounded: Sequence[str] = ()
    count: Sequence[str] = ()
    levels: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    limits: Mapping[Any, tuple[float | None, float | None]] = dataclasses.field(default_factory=dict)
    identifiers: Sequence[str] = ()
    set_aside: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)  # by the command's flag
    quiet: bool = False
    auto: bool = False  # the types are chosen later, so ratings and codes are clustered too

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ',', got {self.decimal!r}.")
        for name, levels in self.levels.items():
            if len({normalized(level) for level in levels} - {""}) < max(len(levels), 2):
                raise ValueError(
                    f"The levels of {name!r} must be two or more different words, lowest first, got "
                    f"{list(levels)}."
                )

    @property
    def missing_words(self) -> set[str]:
        """The user's spellings of a missing value in any column, in lower case."""
        return {word.lower() for entry in self.na for word in (entry, entry.rpartition("=")[2])}


@dataclasses.dataclass(frozen=True)
class MissingCodes:
    """The user's spellings and codes of a missing value in one column."""

    own: tuple[str, ...] = ()  # given for this column
    shared: tuple[str, ...] = ()  # given for the whole file

    @property
    def is_exhaustive(self) -> bool:
        """Naming the empty cell for a column says that nothing but what is named there is missing."""
        return "" in self.own

    @property
    def given(self) -> tuple[str, ...]:
        return self.own if self.is_exhaustive else (*self.own, *self.shared)

    @property
    def is_settled(self) -> bool:
        """Whether values that only look like codes are to be believed."""
        return self.is_exhaustive or NO_MORE_CODES in self.given

    @functools.cached_property
    def words(self) -> set[str]:
        return {normalized(spelling).lower() for spelling in self.given}

    @functools.cached_property
    def codes(self) -> list[float]:
        return values_of(self.given)

    def with_labels(self, labels: Mapping[Any, str]) -> "MissingCodes":
        """A value label stands for its code."""
        codes = [str(code) for code, label in labels.items() if normalized(label).lower() in self.words]
        return MissingCodes((*self.own, *codes), self.shared) if codes else self


def named(requested: Collection[str], names: Collection[str], keyword: str) -> list[str]:
    wanted = [
        part for name in requested for part in ([name] if name in names else map(str.strip, name.split(",")))
    ]
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(
            Message(
                "{} names {}, but the columns are {}.",
                Setting(keyword.removeprefix("--")),
                listed(unknown),
                listed(names, 30),
            )
        )
    return list(dict.fromkeys(wanted))


def missing_by_column(
    na: Sequence[str], names: Collection[str], spellings: Collection[str]
) -> dict[str, MissingCodes]:
    """``spellings`` are the entries with an equals sign that are themselves a cell of the file."""
    own: dict[str, list[str]] = {}
    shared = []
    for entry in na:
        splits = [(entry[:place], entry[place + 1 :]) for place, sign in enumerate(entry) if sign == "="]
        if splits and splits[0][0] and entry not in spellings:
            column, spelling = next((split for split in splits if split[0] in names), splits[0])
            for name in named([column], names, "na"):
                own.setdefault(name, []).append(spelling)
        else:
            shared.append(entry)
    common = MissingCodes((), tuple(shared))
    return {name: MissingCodes(tuple(own[name]), common.shared) if name in own else common for name in names}


def column_types(options: Options, names: Collection[str]) -> dict[str, str]:
    types: dict[str, str] = {}
    for kind in ("rounded", "count", "categorical"):
        for name in named(getattr(options, kind), names, kind):
            if types.setdefault(name, kind) != kind:
                raise ValueError(Message(NAMED_TWICE, name, Setting(types[name]), Setting(kind)))
    for name in named(options.levels, names, "levels"):
        if types.setdefault(name, "rounded") == "count":
            raise ValueError(Message(NAMED_TWICE, name, Setting("count"), Setting("levels")))
    return types
