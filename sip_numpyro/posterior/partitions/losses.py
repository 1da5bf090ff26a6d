"""Expected losses of partitions, through contingency tables with the draws."""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import sparse

CHUNK_CELLS = 2**23
# Beyond this many rows, nothing is built that has a word for each row and draw.
LONG_TABLE = 10_000


@dataclasses.dataclass(frozen=True)
class Loss:
    """``apart * F(draw) + together * F(estimate) - (apart + together) * F(their intersections)``.

    F sums a function of the cluster sizes: the number of pairs for Binder's loss, and n log2(n) / rows for
    the variation of information (Dahl, Johnson and Mueller 2022).
    """

    name: str = "binder"
    apart: float = 1.0
    together: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in ("binder", "vi"):
            raise ValueError(f"loss must be 'binder' or 'vi', got {self.name!r}.")
        if not (0 < self.apart < np.inf and 0 < self.together < np.inf):
            raise ValueError(f"Both costs must be positive, got {self.apart} and {self.together}.")

    def per_row(self, size: np.ndarray, num_rows: int) -> np.ndarray:
        """A cluster's term divided by its size."""
        return (size - 1) / 2 if self.name == "binder" else np.log2(np.maximum(size, 1)) / num_rows


def shared_rows(drawn: np.ndarray, labels: np.ndarray, capacity: int, count: int) -> np.ndarray:
    """(draws, capacity, count): how many rows each drawn component shares with each cluster."""
    first = labels * np.intp(capacity)
    tables = [np.bincount(first + draw, minlength=capacity * count) for draw in drawn]
    return np.reshape(tables, (len(drawn), count, capacity)).swapaxes(1, 2)


class Partitions:
    """Drawn partitions under a loss. Each cluster of each draw is one column of an indicator matrix."""

    def __init__(self, labels: np.ndarray, loss: Loss) -> None:
        self.labels, self.loss = labels, loss
        self.num_draws, self.num_rows = labels.shape
        self.width = width = int(labels.max()) + 1
        sizes = np.concatenate([np.bincount(draw, minlength=width) for draw in labels])
        self.occupied = sizes > 0
        self.owner, self.slot = np.divmod(np.flatnonzero(sizes), width)
        self.sizes = sizes[sizes > 0]
        counts = np.arange(self.num_rows + 2)
        self.term = counts * loss.per_row(counts, self.num_rows)
        self.draw_terms = np.bincount(self.owner, self.term[self.sizes])

    @cached_property
    def columns(self) -> np.ndarray:
        """(rows, draws): each row's column."""
        first = self.width * np.arange(self.num_draws, dtype=np.int32)
        return (np.cumsum(self.occupied, dtype=np.int32) - 1)[
            self.labels.T.astype(np.int32, order="C") + first
        ]

    @cached_property
    def indicator(self) -> sparse.csr_array:
        starts = np.arange(0, self.columns.size + 1, self.num_draws, dtype=np.int32)
        ones = np.ones(self.columns.size, np.float32)
        return sparse.csr_array((ones, self.columns.ravel(), starts), (self.num_rows, len(self.sizes)))

    @cached_property
    def by_cluster(self) -> sparse.csr_array:
        return self.indicator.T.tocsr()

    def table(self, labels: np.ndarray, width: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """How many of ``rows`` each drawn cluster shares with each of ``width`` clusters."""
        if self.num_rows > LONG_TABLE:
            shared = shared_rows(self.labels[:, rows], labels[rows], self.width, width)
            return shared.reshape(-1, width)[self.occupied]
        cells = self.columns[rows] * np.int64(width) + labels[rows, None]
        return np.bincount(cells.ravel(), minlength=len(self.sizes) * width).reshape(-1, width)

    def cluster_costs(self, table: np.ndarray) -> np.ndarray:
        """The expected loss is a constant plus one cost for each cluster of the estimate."""
        sizes, shared = table.sum(0) // self.num_draws, self.term[table].sum(0) / self.num_draws
        return self.loss.together * self.term[sizes] - (self.loss.apart + self.loss.together) * shared

    def distances(self, labels: np.ndarray) -> np.ndarray:
        """The loss of ``labels`` against each draw."""
        shared = np.bincount(self.owner, self.term[self.table(labels, labels.max() + 1)].sum(1))
        return np.maximum(self._combine(self.draw_terms, self.term[np.bincount(labels)].sum(), shared), 0)

    def _combine(
        self, drawn: np.ndarray | float, estimated: np.ndarray | float, shared: np.ndarray
    ) -> np.ndarray:
        apart, together = self.loss.apart, self.loss.together
        return apart * drawn + together * estimated - (apart + together) * shared

    def _dense(self, rows: slice, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Part of the indicator for ascending ``draws``, and each row's column in it for each draw."""
        kept = np.isin(self.owner, draws)
        columns = (np.cumsum(kept) - 1)[self.columns[rows][:, draws]]
        dense = np.zeros((len(columns), kept.sum()), np.float32)
        np.put_along_axis(dense, columns, 1, 1)
        return dense, columns

    def _draw_chunks(self) -> list[np.ndarray]:
        return np.array_split(
            np.arange(self.num_draws), min(1 + self.num_rows * len(self.sizes) // CHUNK_CELLS, self.num_draws)
        )

    @cached_property
    def similarity(self) -> np.ndarray:
        together = np.zeros((self.num_rows, self.num_rows))
        for draws in self._draw_chunks():
            dense = self._dense(slice(None), draws)[0]
            together += dense @ dense.T
        return together / self.num_draws

    def visited_losses(self, draws: np.ndarray) -> np.ndarray:
        """The expected loss of each of the ascending ``draws``."""
        kept, step = np.isin(self.owner, draws), max(CHUNK_CELLS // len(self.sizes), 1)
        tables = np.zeros((kept.sum(), len(self.sizes)), np.float32)
        for start in range(0, self.num_rows, step):
            dense = self._dense(slice(start, start + step), np.arange(self.num_draws))[0]
            tables += (dense if kept.all() else dense[:, kept]).T @ dense
        shared = np.bincount(self.owner[kept], [self.term[row.astype(int)].sum() for row in tables])[draws]
        return self._combine(self.draw_terms.mean(), self.draw_terms[draws], shared / self.num_draws)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The loss of each of the ascending draws ``first`` against each of the few ``second``."""
        theirs = np.isin(self.owner, second)
        ours, shared = np.flatnonzero(np.isin(self.owner, first)), np.zeros((len(first), len(second)))
        step = max(CHUNK_CELLS // (8 * int(theirs.sum())), 1)
        dense = self._dense(slice(None), second)[0]
        to_draw = (self.owner[theirs, None] == second).astype(float)
        for start in range(0, len(ours), step):
            chunk = ours[start : start + step]
            tables = (self.by_cluster[chunk] @ dense).astype(np.int32)
            np.add.at(shared, np.searchsorted(first, self.owner[chunk]), self.term[tables] @ to_draw)
        return self._combine(self.draw_terms[second], self.draw_terms[first, None], shared)
