"""What the reader tells the user about a file."""

import re
from collections.abc import Sequence

# Messages name the command's flags. These turn them into read_table's keywords, in this order.
AS_KEYWORDS = [
    (r"--na ([^=,]+)= with nothing after the sign", r"na={'\1': []}"),
    (r'--na "([^=]+)=([^"]*)"', r'na={"\1": "\2"}'),
    (r"--na ([^=,]+)=(-?\d[\d.]*\d|-?\d)", r"na={'\1': \2}"),
    (r"--na ([^=,]+)=(NA|-+)", r"na={'\1': '\2'}"),
    (r"--na=NA\b", "na='NA'"),
    (r"--limits (.+?)=([^\s:]*):(\S*)", lambda m: f"limits={{{m[1]!r}: ({m[2] or None}, {m[3] or None})}}"),
    (r"--levels (.+?)=LOWEST,...,HIGHEST", r"levels={'\1': [LOWEST, ..., HIGHEST]}"),
    (r"--(decimal|delimiter) '?([.,;])'?", r"\1='\2'"),
    (r"--header\b", "header=True"),
    (r"--(na|columns|exclude|categorical|rounded|count|levels|encoding|delimiter|sheet)\b=?", r"\1="),
]


class Caution(str):
    """A note that ``read_table`` also raises as a warning, because a line or a value may have been lost."""


def as_keywords(message: str) -> str:
    """A message for a user of Python."""
    for flag, keyword in AS_KEYWORDS:
        message = re.sub(flag, keyword, message)  # type: ignore[call-overload]
    return message


def quoted_lines(lines: Sequence[int], texts: Sequence[str], most: int = 8) -> str:
    """Line numbers for a message, each with the start of its text."""
    shown = [
        f"{line} ({text if len(text) <= 40 else text[:37] + '...'!r})"
        for line, text in zip(lines[:most], texts, strict=False)
    ]
    return ", ".join(shown) + (f" and {len(lines) - most:,} more" if len(lines) > most else "")
