"""What the reader tells the user about a file."""

from collections.abc import Sequence

from ...system.messages import Message


class Caution(Message):
    """A note that ``read_table`` also raises as a warning, because a line or a value may have been lost."""


def quoted_lines(lines: Sequence[int], texts: Sequence[str], most: int = 8) -> str:
    """Line numbers for a message, each with the start of its text."""
    shown = [
        f"{line} ({text if len(text) <= 40 else text[:37] + '...'!r})"
        for line, text in zip(lines[:most], texts, strict=False)
    ]
    return ", ".join(shown) + (f" and {len(lines) - most:,} more" if len(lines) > most else "")
