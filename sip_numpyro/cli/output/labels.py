"""The columns under the labels that their file gives them, for the report's tables and figures."""

import itertools
import os
import textwrap
from collections.abc import Mapping

LONGEST_IN_A_FIGURE = 24


def labelled(name: str, labels: Mapping[str, str]) -> str:
    """A column with the label that its file gives it."""
    return name if labels.get(name, name) == name else f"{labels[name]} ({name})"


def under_headings(rows: list[tuple[str, list]], labels: Mapping[str, str]) -> list[tuple[str, list]]:
    """A labelled column's levels, as in "q1=often", follow a line that has its label and no cells."""
    found: list[tuple[str, list]] = []
    for column, lines in itertools.groupby(
        rows, lambda row: next((x for x in labels if row[0].startswith(f"{x}=")), None)
    ):
        if column is None:
            found += [(labelled(name, labels), cells) for name, cells in lines]
        else:
            found += [
                (labelled(column, labels), []),
                *((f"– {name[len(column) + 1 :]}", cells) for name, cells in lines),
            ]
    return found


def short_labels(names: tuple[str, ...], labels: Mapping[str, str]) -> tuple[str, ...]:
    """For figures, without the words that all start with. Labels that are then alike give way to names."""
    words = {name: labels[name].split() for name in names if name in labels}
    common = len(os.path.commonprefix([own[:-1] for own in words.values()])) if len(words) > 1 else 0
    short = {
        name: textwrap.shorten(" ".join(own[common:]), LONGEST_IN_A_FIGURE, placeholder="…")
        for name, own in words.items()
    }
    found = [short[name] if short.get(name, "").strip("…") else name for name in names]
    return tuple(x if found.count(x) == 1 else name for name, x in zip(names, found, strict=True))
