"""Clusters that are unions of components."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import sip_numpyro as sip
from benchmarks.odd_shapes import odd_shapes
from sip_numpyro import ConvergenceWarning
from sip_numpyro.cli import main
from sip_numpyro.cli.demo import adjusted_rand_index
from sip_numpyro.posterior.merging.overlap_tree import grow
from sip_numpyro.posterior.posterior import analysis_of
from sip_numpyro.sklearn import SIPClustering
from sip_numpyro.tables.table import as_table

from ...support.models import posterior_of
from ...support.monte_carlo import assert_mean

RNG = np.random.default_rng(0)
SHORT = {"num_warmup": 200, "num_samples": 150, "sweeps_per_draw": 3, "progress_bar": False}


def known(y, *chains, draws=400, stored=True):
    """Each chain has fixed weights, means and deviations, and exact draws of the allocations."""
    found = []
    for weights, means, deviations in chains:
        weights, means, deviations = np.broadcast_arrays(weights, means, deviations)
        chances = special.softmax(np.log(weights) + stats.norm.logpdf(y[:, None], means, deviations), 1)
        labels = (RNG.random((draws, len(y), 1)) > chances.cumsum(1)[:, :-1]).sum(2)
        sites = {
            "weights": weights / weights.sum(),
            "means": means[:, None],
            "covariances": deviations[:, None, None] ** 2,
        }
        sites = {name: np.broadcast_to(x, (draws, *x.shape)) for name, x in sites.items()}
        counts = np.array([len(set(draw)) for draw in labels])
        found.append({**sites, "num_clusters": counts, **({"allocations": labels} if stored else {})})
    return posterior_of({name: np.stack([sites[name] for sites in found]) for name in found[0]}, as_table(y))


def gaussians(centres, count=1000):
    return np.resize(centres, count) + RNG.normal(size=count)


def test_overlaps_are_those_of_their_definition():
    p = RNG.dirichlet([0.3] * 5, (3, 80)).swapaxes(1, 2)
    trees = grow(p, RNG.normal(size=(80, 2)), np.ones((3, 5), bool))
    for draw, shares in enumerate(p):
        groups = dict(enumerate(shares))
        for first, second, overlap in zip(
            trees.first[draw], trees.second[draw], trees.overlaps[draw], strict=True
        ):
            pairs = {
                (j, k): a @ b / min(a.sum(), b.sum())
                for j, a in groups.items()
                for k, b in groups.items()
                if j < k
            }
            assert (first, second) == max(pairs, key=pairs.get) and overlap == pytest.approx(
                pairs[first, second]
            )
            groups[first] = groups[first] + groups.pop(second)


@pytest.mark.parametrize(
    ("centres", "count"), [([0, 3], 2), ([0, 1.5], 1), (4.5 * np.arange(12), 12), (60 * np.arange(12), 12)]
)
def test_gaussian_groups_are_joined_only_where_they_have_no_dip(centres, count):
    posterior = known(gaussians(centres, 1200), (1, centres, 1))
    assert posterior.merged().num_clusters()[count] == 1 and posterior.merged().partition().max() + 1 == count
    assert any("form a single group" in note for note in posterior.summary().notes) == (count == 1)


def test_two_pieces_of_a_flat_shape_are_joined_though_they_overlap_like_two_groups():
    rng, pieces = np.random.default_rng(1), (1, [-1.5, 1.5], 1)
    flat, two = rng.uniform(-3.1, 3.1, 1000), np.resize([-1.5, 1.5], 1000) + rng.normal(size=1000)
    assert known(flat, pieces).merged().num_clusters()[1] == 1
    assert known(two, pieces).merged().num_clusters()[2] == 1


def test_a_shared_halo_of_outliers_does_not_join_its_groups():
    y = np.resize([-5, 0, 5], 900) + 0.6 * np.random.default_rng(1).standard_t(2, 900).clip(-20, 20)
    merged = known(y, ([1, 1, 1, 0.5], [-5, 0, 5, 0], [0.7, 0.7, 0.7, 5])).merged()
    assert len(set(merged.predict([-5.0, 0.0, 5.0]))) == 3


BARS = np.concatenate([RNG.uniform(0, 6, 600), RNG.uniform(9, 12, 300)])
TILES = (1, np.array([0, 1, 2, 3, 4, 5, 9, 10, 11]) + 0.5, 0.35)


@pytest.mark.parametrize("stored", [True, False])
def test_every_answer_works_on_merged_clusters(stored, tmp_path):
    components, truth = known(BARS, TILES, stored=stored), (BARS > 7).astype(int)
    assert "These 9 clusters form 2 separated groups" in components.summary().notes[0]
    components.merged().save(tmp_path / "merged.nc")
    for merged in (components.merged(), components.merged(2), sip.load(tmp_path / "merged.nc")):
        assert (
            merged.num_clusters()[2] == 1 and merged.num_components()[9] == 1 and not merged.summary().notes
        )
        for labels in (
            merged.partition(),
            merged.partition("vi"),
            merged.predict(BARS),
            merged.to_frame().cluster,
        ):
            np.testing.assert_array_equal(labels, truth)
        estimates, summary = merged.clusters().mean, merged.summary()
        np.testing.assert_allclose(estimates["weights"], [2 / 3, 1 / 3])
        np.testing.assert_allclose(estimates["covariances"].ravel(), 0.35**2 + np.array([35 / 12, 2 / 3]))
        np.testing.assert_allclose(
            [estimates["means"][:, 0], summary.estimates["means"]["x0"][0]], [[3, 10.5]] * 2
        )
        np.testing.assert_allclose(merged.outcomes(5.0 * truth).estimate, [0, 5], atol=1e-6)
        np.testing.assert_allclose(merged.log_density(BARS), components.log_density(BARS), rtol=1e-5)
        assert merged.similarity([0, 599, 600]).tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    assert_mean(merged.sample_predictive(4000)[:, 0] > 7, 1 / 3, "the second group's share")
    solid = [line.get_linestyle() == "-" for line in sip.plots.tree(merged).lines]
    assert solid == [True] * 7 + [False] and sip.plots.overview(merged).shape == (2, 2)


def test_a_given_number_is_not_spent_on_outliers():
    y = np.append(gaussians([0, 5, 30], 600), [200, 201, -300])
    posterior = known(y, ([200, 200, 200, 2, 1], [0, 5, 30, 200, -300], 1))
    assert posterior.merged().num_clusters()[5] == 1
    assert np.bincount(posterior.merged(3).partition()).min() > 190
    assert np.bincount(posterior.merged(2).partition()).tolist() == [401, 202]
    with pytest.raises(ValueError, match=r"only 3 component\(s\).*num_components=4"):
        posterior.merged(4)
    with pytest.raises(ValueError, match="num_clusters"):
        posterior.merged(0)


def test_merged_clusters_have_diagnostics_of_their_own():
    shifted = (1, np.array([0.2, 0.9, 2, 3.1, 4.2, 5.4, 9.3, 10.2, 11.4]), 0.4)
    posterior = known(BARS, TILES, shifted)
    assert "The chains disagree" in analysis_of(posterior).diagnosis.problems()[0]
    assert not posterior.merged().summary().notes
    assert list(posterior.merged().summary().scalars.index) == ["num_clusters"]
    y = gaussians([0, 6, 12], 300)
    with pytest.warns(ConvergenceWarning, match="for the partition") as caught:
        known(y, ([2, 1], [3, 12], [3, 1]), ([1, 2], [0, 9], [1, 3])).merged(2)
    assert "The chains disagree" in str(caught[0].message)


def test_the_penguins_stay_three_species(posterior):
    assert adjusted_rand_index(pd.crosstab(posterior.merged().partition(), posterior.partition())) > 0.99


def plain_normal(location, params):
    return dist.Normal(location, 0.4)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"covariance": "spherical"},
        {"family": "skewed", "column_types": {1: "rounded"}, "missing": "impute"},
        {"family": "student_t", "column_types": {1: "categorical", 2: "count"}},
        {"family": sip.Family(plain_normal)},
    ],
    ids=["spherical", "skewed", "mixed", "own"],
)
def test_every_family_can_be_merged(settings):
    rng, truth = np.random.default_rng(0), np.repeat([0, 1], [120, 80])
    y = np.column_stack(
        [rng.uniform(0, 4, 200) + 12 * truth, 3 * truth + rng.integers(2, size=200), rng.poisson(0.3, 200)]
    )
    y[:2, 1] = np.nan if "missing" in settings else 0
    y = y[:, :1] if "covariance" in settings else y  # spheres would form on the other columns' ties
    merged = sip.fit(y, sip.SIPMixture(num_components=4, **settings), **SHORT).merged(2)
    np.testing.assert_array_equal(merged.partition(), truth)
    np.testing.assert_array_equal(merged.predict(y), truth)
    assert "share" in str(merged.summary()) and sip.plots.tree(merged).has_data()
    assert np.ravel(sip.plots.profiles(merged))[0].has_data()


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_estimator_and_the_command_merge(tmp_path):
    target = next(data for data in odd_shapes(1) if data.name == "target")
    labels = SIPClustering(merge=True, **SHORT).fit_predict(target.y)
    assert adjusted_rand_index(pd.crosstab(target.classes, labels)) > 0.99
    pd.DataFrame(target.y, columns=["x", "y"]).to_csv(tmp_path / "a.csv", index=False)
    run = [
        "fit",
        str(tmp_path / "a.csv"),
        "--out",
        str(tmp_path),
        "--overwrite",
        "--quiet",
        "--num-warmup=200",
        "--num-samples=150",
    ]
    for flags, sentence in {
        "": "form 2 separated groups",
        "--merge": "where they made one shape",
        "--merge=2": "until 2 cluster(s) were left",
        "--merge=40": "The components were not merged",
    }.items():
        assert not main([*run, *flags.split()])
        assert sentence in (tmp_path / "report.html").read_text(encoding="utf-8")
        assert (pd.read_csv(tmp_path / "clusters.csv").cluster.max() == 1) == (
            flags in ("--merge", "--merge=2")
        )
