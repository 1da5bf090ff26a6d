"""Progress bars for work that turns out to be long."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
SILENT_SECONDS = 3.0


@dataclasses.dataclass(frozen=True)
class Progress:
    shown: bool = True

    def over(self, pieces: Sequence[T], work: str) -> Iterable[T]:
        return tqdm(pieces, work, leave=False, delay=SILENT_SECONDS) if self.shown else pieces


HIDDEN = Progress(shown=False)
