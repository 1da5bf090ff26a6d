"""The library's names and notes, in words for a reader of the report who does not know the code."""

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
    r"with outcomes\(\)": "through --outcomes",
    r"merged\(\), or --merge in the command": "--merge",
    r"weighted\(\), or (--weights) in the command": r"\1",
    r"frequencies=, or (--frequencies) in the command": r"\1",
    r"Relabelling is unreliable for": "The draws do not consistently show",
    r"cov_scale presses": "The clusters' spread (the setting cov_scale) presses",
    r"Binder's loss gives": "The chosen way to assign rows (Binder's loss) gives",
    rf"(?<=\d for )({'|'.join(QUANTITIES)})\b": lambda found: f"the {QUANTITIES[found[1]]}",
}
LONGEST_IN_A_FIGURE = 28


def in_plain_words(note: str) -> str:
    for pattern, words in PHRASES.items():
        note = re.sub(pattern, words, note)  # type: ignore[call-overload]
    return note


def labelled(line: str, labels: Mapping[str, str]) -> str:
    """A column, or one of its levels as in "q1=often", with the label that its file gives it."""
    for name, label in labels.items():
        if label != name and (line == name or line.startswith(f"{name}=")):
            return f"{label} ({name}){line.removeprefix(name).replace('=', ': ', 1)}"
    return line


def short_labels(names: tuple[str, ...], labels: Mapping[str, str]) -> tuple[str, ...]:
    """For figures. Labels that shortening would make alike start with their names."""

    def short(text: str) -> str:
        return textwrap.shorten(text, LONGEST_IN_A_FIGURE, placeholder="…")

    found = [short(labels[name]) if short(labels.get(name, "")).strip("…") else name for name in names]
    return tuple(
        x if found.count(x) == 1 or x == name else short(f"{name}: {x}")
        for name, x in zip(names, found, strict=True)
    )
