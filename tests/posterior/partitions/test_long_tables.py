"""Summaries of many rows, against the ways that serve few."""

import numpy as np
import pytest
from scipy.special import softmax

import sip_numpyro as sip
from sip_numpyro.posterior import analysis
from sip_numpyro.posterior.partitions import long_tables, losses, search
from sip_numpyro.posterior.partitions.losses import Loss, Partitions
from sip_numpyro.system import progress
from sip_numpyro.tables.table import as_table

from ...support.models import posterior_of

ROWS, DRAWS = 40_000, 1000
CENTRES, WEIGHTS = np.array([0.0, 2.5, 30.0]), np.array([0.6, 0.3998, 0.0002])
RNG = np.random.default_rng(0)
TRUTH = np.repeat([0, 1, 2], np.round(ROWS * WEIGHTS).astype(int))
Y = CENTRES[TRUTH] + RNG.normal(size=ROWS)
CHANCES = softmax(np.log(WEIGHTS) - (Y[:, None] - CENTRES) ** 2 / 2, 1)


def drawn(count):
    uniform = np.random.default_rng(1).random((count, ROWS), np.float32)
    return sum((uniform > edge).astype(np.int8) for edge in CHANCES.cumsum(1).T[:2])


def made_up(stored):
    sites = {
        "weights": WEIGHTS,
        "means": CENTRES[:, None],
        "covariances": np.ones((3, 1, 1)),
        "num_clusters": 3,
    }
    sites = {name: np.broadcast_to(x, (1, DRAWS, *np.shape(x))) for name, x in sites.items()}
    sites |= {"allocations": drawn(DRAWS)[None]} if stored else {}
    return posterior_of(sites, as_table(Y), sip.SIPMixture(num_components=3, cov_scale=1.0))


@pytest.mark.parametrize("loss", [Loss("vi"), Loss("binder", 2.0, 1.0)], ids=["vi", "binder"])
def test_a_search_on_a_sample_is_as_good_as_one_on_all_rows(loss, monkeypatch):
    labels = drawn(20)
    ours = search.best_partition(labels, loss)
    distances = Partitions(labels, loss).distances(ours)
    for module in (losses, long_tables, search):
        monkeypatch.setattr(module, "LONG_TABLE", ROWS)
    draws = Partitions(labels, loss)
    np.testing.assert_allclose(distances, draws.distances(ours))
    assert distances.mean() <= 1.001 * draws.distances(search.best_partition(labels, loss)).mean()
    np.testing.assert_array_equal(ours == ours[-1], TRUTH == 2)


@pytest.mark.parametrize(("stored", "error"), [(True, 0.5 / DRAWS**0.5), (False, 1e-5)])
def test_memberships_are_running_totals(stored, error, monkeypatch):
    monkeypatch.setattr(analysis, "has_exact_densities", lambda record: not stored)
    posterior, labels = made_up(stored), CHANCES.argmax(1)
    gaps = posterior.to_frame(labels).filter(like="probability_").to_numpy() - CHANCES
    assert np.abs(gaps).max() < 5.5 * error
    clusters = posterior.clusters(labels)
    np.testing.assert_array_equal(clusters.sizes, np.bincount(labels))
    np.testing.assert_allclose(clusters.mean["means"][:, 0], CENTRES)


def test_long_summaries_show_their_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SILENT_SECONDS", 0)
    assert made_up(stored=False).partition().max() == 2
    shown = capsys.readouterr().err
    assert "evaluating rows" in shown
    made_up(stored=True).partition("vi")
    assert "partition" in capsys.readouterr().err
