"""The number of clusters, the partition, the rows' probabilities and the predictions tell one story."""

import numpy as np
import pytest

import sip_numpyro as sip
from sip_numpyro.posterior.partitions.default_partition import reassigned, starting_partition
from sip_numpyro.posterior.partitions.losses import Loss
from sip_numpyro.posterior.partitions.search import best_partition
from sip_numpyro.tables.table import as_table

from ...support.models import posterior_of
from ..outside.test_outcomes import known_mixture

TRUTH = np.repeat([0, 1, 2], [60, 50, 40])


def from_allocations(drawn):
    """A posterior of a family whose code is lost, so that only these draws can speak."""
    counts = np.array([len(set(draw)) for draw in drawn])
    sites = {
        "weights": np.array([np.bincount(draw, minlength=5) / len(draw) for draw in drawn]),
        "means": np.zeros((len(drawn), 5, 1)),
        "covariances": np.ones((len(drawn), 5, 1, 1)),
        "allocations": drawn,
        "num_clusters": counts,
    }
    table = as_table(np.random.default_rng(0).normal(size=drawn.shape[1]))
    return posterior_of({name: value[None] for name, value in sites.items()}, table)


@pytest.fixture
def by_frequency(monkeypatch):
    monkeypatch.setattr("sip_numpyro.posterior.analysis.has_exact_densities", lambda record: False)


def test_clusters_that_overlap_are_told_apart(by_frequency):
    rng = np.random.default_rng(0)
    overlapping = np.where((TRUTH > 0) & (rng.random((400, 150)) < 0.25), 3 - TRUTH, TRUTH)
    assert best_partition(overlapping, Loss("vi")).max() == 1
    np.testing.assert_array_equal(from_allocations(overlapping).partition(), TRUTH)
    assert from_allocations(overlapping).partition(max_clusters=2).tolist() == [1] * 60 + [0] * 90


def test_draws_with_fewer_clusters_do_not_outvote_the_most_probable_number(by_frequency):
    rng, truth = np.random.default_rng(0), np.repeat([0, 1], [60, 40])
    drawn = np.where(rng.random((400, 100)) < 0.2, 1 - truth, truth)
    drawn[:180] = 0
    posterior = from_allocations(drawn)
    np.testing.assert_array_equal(posterior.partition(), truth)
    assert posterior.to_frame().probability.mean() == pytest.approx(0.8, abs=0.01)


def test_a_cluster_without_stable_rows_is_said_in_words(by_frequency):
    wandering = np.tile(TRUTH, (400, 1))
    np.put_along_axis(wandering, np.random.default_rng(0).integers(150, size=(400, 2)), 3, 1)
    posterior = from_allocations(wandering)
    np.testing.assert_array_equal(posterior.partition(), TRUTH)
    assert "4 is the most probable number. The other 1 have no stable rows" in posterior.summary().notes[0]


def test_a_handful_of_rows_is_marked(by_frequency):
    summary = from_allocations(np.tile(np.append(TRUTH, [3, 3]), (50, 1))).summary()
    assert any("3 (2 row(s)) are likely to be outliers" in note for note in summary.notes)
    assert "likely outliers" in str(summary)
    assert "outliers" not in str(from_allocations(np.tile(TRUTH, (50, 1))).summary())


def test_a_small_cluster_keeps_a_component_in_which_it_is_outnumbered():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1], [180, 20])
    drawn = (rng.random((400, 200)) < np.where(truth, 0.9, 0.2)).astype(int)
    np.testing.assert_array_equal(starting_partition(drawn, 2), truth)


@pytest.mark.parametrize(("spread", "is_poor"), [(0.5, True), (2.5, False)])
def test_poor_separation_draws_a_caution(spread, is_poor):
    notes = known_mixture(1.3 + spread * np.random.default_rng(0).normal(size=200))[0].summary().notes
    assert any("poorly separated" in note for note in notes) == is_poor


def assert_one_story(posterior, y):
    labels, rows = posterior.partition(), posterior.to_frame()
    assert labels.max() + 1 == posterior.num_clusters().idxmax() == len(posterior.classification_table())
    np.testing.assert_array_equal(rows.filter(like="probability_").to_numpy().argmax(1), labels)
    np.testing.assert_array_equal(posterior.predict(y), labels)


def test_the_penguins_tell_one_story(posterior):
    assert_one_story(posterior, posterior.data)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rows_with_many_gaps_tell_one_story():
    rng = np.random.default_rng(0)
    y = 5 * np.eye(3)[np.arange(360) % 3] + rng.normal(size=(360, 3))
    y[rng.random(y.shape) < 0.6] = np.nan
    posterior = sip.fit(y, sip.SIPMixture(missing="impute"), num_warmup=300, progress_bar=False)
    assert posterior.num_clusters().idxmax() == 3
    assert_one_story(posterior, y)


def test_a_row_that_goes_back_and_forth_ends_the_search():
    passes = []

    def membership(labels):
        passes.append(labels)
        return np.eye(2)[[0, 0, 0, 0, 1, 1, 1 - labels[-1]]]

    assert reassigned(np.array([0, 0, 0, 0, 1, 1, 1]), membership).tolist() == [0, 0, 0, 0, 1, 1, 0]
    assert len(passes) == 2
