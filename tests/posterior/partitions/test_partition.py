"""Partitions against brute force."""

import itertools

import numpy as np
import pytest

from sip_numpyro.posterior.partitions import losses, search
from sip_numpyro.posterior.partitions.credible_ball import credible_ball
from sip_numpyro.posterior.partitions.losses import Loss, Partitions

LOSSES = [Loss("binder"), Loss("vi"), Loss("binder", 3.0, 1.0), Loss("vi", 1.0, 2.0)]


def all_partitions(count):
    found = [[0]]
    for _ in range(count - 1):
        found = [[*labels, label] for labels in found for label in range(max(labels) + 2)]
    return np.array(found)


def naive_losses(candidates, draws, loss):
    """(candidates, draws), from the definitions by pairs of rows."""
    ours = candidates[:, :, None] == candidates[:, None]
    results = []
    for draw in draws:
        theirs = draw[:, None] == draw
        if loss.name == "binder":
            results.append((loss.apart * (theirs & ~ours) + loss.together * (ours & ~theirs)).sum((1, 2)) / 2)
        else:
            both = (ours & theirs).sum(2)
            bits = loss.apart * np.log2(theirs.sum(1) / both) + loss.together * np.log2(ours.sum(2) / both)
            results.append(bits.mean(1))
    return np.transpose(results)


def noisy_draws(seed, rows, count, noise):
    rng = np.random.default_rng(seed)
    draws = rng.integers(3, size=(3, rows))[rng.integers(3, size=count)]
    return np.where(rng.random(draws.shape) < noise, rng.integers(5, size=draws.shape), draws).astype(np.int8)


@pytest.mark.parametrize(("loss", "rows"), list(itertools.product(LOSSES, [1, 2, 6, 9])))
def test_exact_solver_and_search_reach_the_brute_force_optimum(loss, rows):
    candidates = all_partitions(rows)
    for seed in range(4):
        draws = noisy_draws(seed, rows, 15, 0.1 + 0.1 * seed)
        optimum = naive_losses(candidates, draws, loss).mean(1).min()
        found = np.array([search.best_partition(draws, loss), search.search(Partitions(draws, loss), rows)])
        np.testing.assert_allclose(naive_losses(found, draws, loss).mean(1), optimum, atol=1e-9)


@pytest.mark.parametrize("loss", LOSSES)
def test_never_worse_than_the_best_visited_draw(loss, monkeypatch):
    monkeypatch.setattr(losses, "CHUNK_CELLS", 3000)
    monkeypatch.setattr(search, "SEARCH_DRAWS", 2)  # so weak that the safeguard has to act
    draws = noisy_draws(0, 40, 60, 0.1)
    visited, indexed = naive_losses(draws, draws, loss).mean(1), Partitions(draws, loss)
    first, second = np.arange(0, 60, 2), np.arange(0, 60, 9)
    np.testing.assert_allclose(
        indexed.between(first, second), naive_losses(draws[first], draws[second], loss), atol=1e-9
    )
    np.testing.assert_allclose(indexed.visited_losses(np.arange(0, 60, 7)), visited[::7])
    assert naive_losses(search.best_partition(draws, loss)[None], draws, loss).mean() <= visited.min() + 1e-9


def test_the_search_finds_a_partition_that_was_never_drawn():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], [150, 100, 50])
    draws = np.where(rng.random((300, 300)) < 0.15, rng.integers(4, size=(300, 300)), truth)
    for loss in LOSSES[:2]:
        np.testing.assert_array_equal(search.best_partition(draws, loss), truth)


def test_max_clusters():
    for rows in (8, 60):
        draws = noisy_draws(2, rows, 30, 0.5)
        assert search.best_partition(draws, Loss(), 2).max() == 1 < search.best_partition(draws, Loss()).max()


def test_credible_ball():
    draws, loss = noisy_draws(1, 12, 200, 0.2), Loss("vi")
    center = search.best_partition(draws, loss)
    ball, distances = (
        credible_ball(Partitions(draws, loss), center, 0.9),
        naive_losses(center[None], draws, loss)[0],
    )
    assert (
        np.mean(distances < ball.radius - 1e-9)
        < 0.9
        <= np.mean(distances <= ball.radius + 1e-9)
        == ball.probability
    )
    np.testing.assert_allclose(naive_losses(center[None], ball.farthest[None], loss), ball.radius)
    assert ball.coarsest.max() <= ball.farthest.max() <= ball.finest.max()
