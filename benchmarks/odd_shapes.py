"""Made-up groups that are not Gaussian, in two and three columns, with 600 rows each."""

import contextlib
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .data_sets import DataSet

ROWS = 600
Piece = Callable[[np.random.Generator, int], np.ndarray]


def curve(path: Callable, start: float, end: float, noise: float) -> Piece:
    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        points = np.column_stack(np.broadcast_arrays(*path(rng.uniform(start, end, count))))
        return points + noise * rng.normal(size=points.shape)

    return draw


def arc(x: float, y: float, radius: float, start: float, end: float, noise: float) -> Piece:
    """From ``start`` to ``end`` half turns."""
    return curve(
        lambda t: (x + radius * np.cos(np.pi * t), y + radius * np.sin(np.pi * t)), start, end, noise
    )


def box(*ends: tuple[float, float]) -> Piece:
    return lambda rng, count: rng.uniform(*np.transpose(ends), (count, len(ends)))


def ball(centre: tuple, radius: float, hollow: float = 0.0) -> Piece:
    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        directions = rng.normal(size=(count, len(centre)))
        lengths = radius * rng.uniform(hollow, 1, (count, 1)) ** (1 / len(centre))
        return centre + lengths * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    return draw


def triangle(*corners: tuple[float, float]) -> Piece:
    return lambda rng, count: rng.dirichlet([1, 1, 1], count) @ np.array(corners)


def blob(centre: tuple, scale: float = 1.0, shape: str = "standard_normal", *parameters: float) -> Piece:
    return lambda rng, count: centre + scale * getattr(rng, shape)(*parameters, size=(count, len(centre)))


def mapped(piece: Piece, matrix: list) -> Piece:
    return lambda rng, count: piece(rng, count) @ np.array(matrix)


def union(*pieces: Piece) -> Piece:
    return lambda rng, count: rng.permutation(np.vstack([piece(rng, count) for piece in pieces]))[:count]


TURN, SHEAR = [[1, 1], [-1, 1]], [[0.6, -0.6], [-0.4, 0.8]]
# The groups of each set, and their relative sizes unless those are equal.
SETS: dict[str, tuple[list[Piece], list[float] | None]] = {
    "moons": ([arc(0, 0, 1, 0, 1, 0.06), arc(1, 0.5, 1, 1, 2, 0.06)], None),
    "noisy moons": ([arc(0, 0, 1, 0, 1, 0.11), arc(1, 0.5, 1, 1, 2, 0.11)], None),
    "two rings": ([arc(0, 0, 1, 0, 2, 0.05), arc(0, 0, 0.5, 0, 2, 0.05)], None),
    "target": ([arc(0, 0, 4, 0, 2, 0.25), blob((0, 0), 0.7)], [2, 1]),
    "parallel bars": ([box((0, 10), (y, y + 1)) for y in (0, 1.8, 3.6)], None),
    "four squares": ([box((x, x + 1), (y, y + 1)) for x in (0, 1.3) for y in (0, 1.3)], None),
    "unequal discs": ([ball((0, 0), 2), ball((3.6, 0), 1), ball((2.6, 2.6), 0.6)], [6, 2, 1]),
    "touching blobs": ([blob((0, 0)), blob((4, 0)), blob((2, 3.6))], None),
    "sheared blobs": ([mapped(blob(centre), SHEAR) for centre in ((0, 0), (6, 3), (2, 8))], None),
    "skewed blobs": ([blob(centre, 1, "gamma", 2) for centre in ((0, 0), (10, 1), (4, 10))], [3, 2, 1]),
    "heavy tails": ([blob(centre, 1, "standard_t", 3) for centre in ((0, 0), (9, 1), (4, 9))], [3, 2, 1]),
    "smiley": (
        [
            blob((-0.8, 1), 0.1),
            blob((0.8, 1), 0.1),
            triangle((0, 0.7), (-0.2, 0), (0.2, 0)),
            arc(0, 0.3, 1.2, 1.15, 1.85, 0.06),
        ],
        [1, 1, 1.5, 2.5],
    ),
    "bananas and a disc": (
        [arc(0, -0.5, 2, 0.2, 0.8, 0.15), arc(0, 0.5, 2, 1.2, 1.8, 0.15), ball((0, 0), 0.5)],
        [2, 2, 1],
    ),
    "waves": ([curve(lambda t, y=y: (t, y + np.sin(t)), 0, 9, 0.15) for y in (0, 2)], None),
    "corners": (
        [union(box((0, 4), (0, 1)), box((0, 1), (1, 5))), union(box((2, 6), (5, 6)), box((5, 6), (1, 5)))],
        None,
    ),
    "triangles": ([triangle((0, 0), (4, 0), (0, 4)), triangle((4.5, 0.5), (0.5, 4.5), (4.5, 4.5))], None),
    "diamonds": ([mapped(box((x, x + 1), (-x, 1 - x)), TURN) for x in (0, 1)], None),
    "spirals": (
        [curve(lambda t, s=s: (s * t * np.cos(t), s * t * np.sin(t)), 1.5, 7.5, 0.25) for s in (1, -1)],
        None,
    ),
    "four shapes": (
        [
            blob((0, 0), 0.4),
            box((2, 4), (-1, 1)),
            triangle((-1, 2), (1, 2), (0, 4)),
            curve(lambda t: (t, 3 + 0.6 * np.sin(3 * t)), 2, 4.5, 0.1),
        ],
        None,
    ),
    "varied blobs": ([blob((0, 0), 2.5), blob((8, 2), 0.5), blob((-3, 9), 1)], None),
    "nine discs": ([ball((x, y), 1) for x in (0, 2.8, 5.6) for y in (0, 2.8, 5.6)], None),
    "twelve touching blobs": ([blob((4.5 * x, 4.5 * y)) for x in range(4) for y in range(3)], None),
    "a row of blobs": ([blob((5 * x, 0.5 * x**2)) for x in range(-3, 4)], None),
    "chain links": (
        [
            curve(lambda t: (np.cos(t), np.sin(t), 0), 0, 6.28, 0.08),
            curve(lambda t: (1 + np.cos(t), 0, np.sin(t)), 0, 6.28, 0.08),
        ],
        None,
    ),
    "core and shell": ([blob((0, 0, 0), 0.15), ball((0, 0, 0), 2, 0.85)], [1, 2]),
    "cuboids": (
        [box((0, 4), (0, 1), (0, 1)), box((0, 1), (1.7, 5), (0, 1)), box((2, 3), (2, 3), (-1, 3))],
        None,
    ),
}


def odd_shapes(seed: int) -> Iterator[DataSet]:
    rng = np.random.default_rng(seed)
    for name, (pieces, shares) in SETS.items():
        shares = shares or [1] * len(pieces)
        sizes = rng.multinomial(ROWS, np.divide(shares, sum(shares)))
        y = np.vstack([piece(rng, size) for piece, size in zip(pieces, sizes, strict=True)])
        yield DataSet(name, y, np.repeat(np.arange(len(pieces)), sizes))


FROM_MLBENCH = {
    "cassini": "",
    "cuboids": "",
    "hypercube": "",
    "shapes": "",
    "simplex": ", sd = 0.2",
    "smiley": "",
    "spirals": ", cycles = 1, sd = 0.05",
}


def from_libraries() -> Iterator[DataSet]:
    """The generators of scikit-learn, and of mlbench if R has it."""
    from sklearn import datasets

    yield DataSet("scikit-learn's moons", *datasets.make_moons(ROWS, noise=0.08, random_state=0))
    yield DataSet(
        "scikit-learn's circles", *datasets.make_circles(ROWS, noise=0.06, factor=0.5, random_state=0)
    )
    yield DataSet("scikit-learn's blobs", *datasets.make_blobs(ROWS, centers=6, random_state=0))
    script = Path(__file__).with_name("mlbench_shapes.R")
    with contextlib.suppress(FileNotFoundError, subprocess.CalledProcessError):
        for name, options in FROM_MLBENCH.items():
            command = ["Rscript", str(script), f"mlbench.{name}({ROWS}{options})"]
            table = np.loadtxt(subprocess.run(command, capture_output=True, check=True).stdout.splitlines())
            yield DataSet(f"mlbench's {name}", table[:, :-1], table[:, -1].astype(int))
