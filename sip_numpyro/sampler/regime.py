"""What kind of table a run has, and where it runs. This is decided once, and all else follows from it."""

from typing import NamedTuple

from ..numerics.backend import by_path

MANY_ROWS = 5000


class Regime(NamedTuple):
    many_rows: bool = False  # passes over the rows are then most of a sweep's cost
    row_by_row: bool = True  # whether a move can afford to visit single rows: few of them, on one CPU

    @classmethod
    def of(cls, num_rows: int, is_sharded: bool = False) -> "Regime":
        many_rows = num_rows >= MANY_ROWS
        return cls(many_rows, by_path(cpu=not (many_rows or is_sharded), accelerator=False))
