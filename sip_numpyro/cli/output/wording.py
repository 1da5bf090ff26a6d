"""The library's names and notes, in words for a reader of the report who does not know the code."""

import itertools
import os
import re
import textwrap
from collections.abc import Mapping

QUANTITIES = {
    "num_clusters": "number of clusters",
    "num_components": "number of components",
    "gamma": "repulsion of the clusters' shares",
    "zeta": "repulsion of the clusters' means",
    "tail_df": "degrees of freedom of the tails",
    "log_rows": "log likelihood",
}
PHRASES = {
    r"See similarity\(\), or ask partition\(\) for": "See the last figure, or choose",
    r"Ask partition\(\) for fewer clusters, and pass its labels": "Choose fewer clusters",
    r"similarity\(\) shows": "the last figure shows",
    r"^named in --predictors": "a predictor",
    r"^named in --known-labels": "known labels",
    r"^named in --(weights|frequencies)": r"used as \1",
    r"with outcomes\(\)": "through --outcomes",
    r"merged\(\), or --merge in the command": "--merge",
    r"weighted\(\), or (--weights) in the command": r"\1",
    r"frequencies=, or (--frequencies) in the command": r"\1",
    r"Relabelling is unreliable for": "The draws do not consistently show",
    r"cov_scale presses": "The clusters' spread (the setting cov_scale) presses",
    r"Binder's loss gives": "The chosen way to assign rows (Binder's loss) gives",
    rf"(?<=\d for )({'|'.join(QUANTITIES)})\b": lambda found: f"the {QUANTITIES[found[1]]}",
}
LONGEST_IN_A_FIGURE = 24


def in_plain_words(note: str) -> str:
    for pattern, words in PHRASES.items():
        note = re.sub(pattern, words, note)  # type: ignore[call-overload]
    return note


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
