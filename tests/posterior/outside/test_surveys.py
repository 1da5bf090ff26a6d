"""Odds ratios and survey weights. The allocations are exact draws at the true parameters."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sip_numpyro as sip
from sip_numpyro import DataWarning
from sip_numpyro.tables.table import as_table

from ...support.models import posterior_of
from ...support.monte_carlo import assert_mean

MEANS = np.array([0.0, 2.5, 5.0])
COEFFICIENTS = np.array([[0.0, 0.0, -0.5], [0.0, 0.8, -0.4], [0.0, -0.5, 1.0]])
LOG_ODDS = COEFFICIENTS[1:, 1:].ravel()


def draw_from(rng, shares, count=()):
    return (shares.cumsum(-1)[..., :-1] < rng.random((*count, len(shares), 1))).sum(-1)


def population(rng, rows):
    x = np.column_stack([np.ones(rows), rng.normal(size=rows), rng.random(rows) < 0.4])
    cluster = draw_from(rng, special.softmax(x @ COEFFICIENTS, 1))
    frame = pd.DataFrame({"age": 50 + 10 * x[:, 1], "sex": np.where(x[:, 2], "m", "f"), "cluster": cluster})
    return frame.assign(y=MEANS[cluster] + rng.normal(size=rows), z=cluster + rng.normal(size=rows))


EVERYONE = population(np.random.default_rng(0), 400_000)


def clustering_of(study, shares, rng):
    membership = special.softmax(np.log(shares) + stats.norm.logpdf(study.y.to_numpy()[:, None], MEANS), 1)
    found = sip.from_allocations(draw_from(rng, membership, (120,)))
    return found.named(["a", "b", "c"], membership.argmax(1))


def log_odds(clustering, study):
    return np.log(clustering.predictors(study[["age", "sex"]]).to_numpy()) * np.repeat([10, 1], 2)[:, None]


def assert_unbiased_and_covering(found, truth):
    estimates, lower, upper = np.moveaxis(np.array(found), -1, 0)
    assert_mean(estimates, truth, "estimates")
    assert_mean(((lower < truth) & (truth < upper)).mean(1), 0.9, "coverage")


@pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")
def test_odds_ratios_are_unbiased_and_cover():
    rng, shares, found = np.random.default_rng(1), np.bincount(EVERYONE.cluster) / len(EVERYONE), []
    for _ in range(60):
        study = population(rng, 1500)
        found.append(log_odds(clustering_of(study, shares, rng), study))
    assert_unbiased_and_covering(found, LOG_ODDS)


@pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")
def test_weights_recover_the_population_from_an_unequal_sample():
    rng, found = np.random.default_rng(2), []
    chance = np.array([1.0, 1.0, 3.0])[EVERYONE.cluster] * np.where(EVERYONE.z > 1, 2.5, 1.0)
    shares = np.bincount(EVERYONE.cluster, chance) / chance.sum()
    for _ in range(200):
        study = EVERYONE.iloc[chosen := rng.choice(len(chance), 1500, p=chance / chance.sum())]
        weighted = clustering_of(study, shares, rng).weighted(1 / chance[chosen])
        found.append(np.vstack([weighted.outcomes(study.z), log_odds(weighted, study)]))
    assert_unbiased_and_covering(found, [*EVERYONE.groupby("cluster").z.mean(), *LOG_ODDS])


def certain(labels):
    return sip.from_allocations(np.tile(labels, (1, 3, 1)))


def test_certain_clusters_give_the_odds_ratio_of_the_table():
    table = np.array([[300, 100], [120, 180]])
    labels, exposed = (np.repeat(x, table.ravel()) for x in ([0, 0, 1, 1], [False, True, False, True]))
    found = certain(labels).predictors({"exposed": exposed}, prob=0.95)
    expected = np.log(4.5) + 1.96 * np.sqrt((1 / table).sum()) * np.array([0, -1, 1])  # Woolf's interval
    np.testing.assert_allclose(np.log(found.loc["exposed", 1]), expected, atol=2e-3)
    reverse = certain(labels).named(["well", "ill"]).predictors({"exposed": exposed}, reference="ill")
    assert reverse.loc[("exposed", "well"), "estimate"] == pytest.approx(1 / 4.5, rel=2e-3)


def test_separation_collinearity_and_gaps_get_a_message():
    rng = np.random.default_rng(0)
    clustering, x = certain(labels := np.repeat([0, 1], [120, 80])), rng.normal(size=200)
    for separating in (labels + x / 10, np.where((labels == 1) & (x > 1), "rare", "common")):
        with pytest.warns(DataWarning, match="does not bound the odds ratio of 'v"):
            found = clustering.predictors({"v": separating}).iloc[0]
        assert found.estimate > 1 and (found.lower, found.upper) == (0, np.inf)
    with pytest.raises(ValueError, match="'cm', 'inches' are collinear"):
        clustering.predictors({"cm": x, "other": x**2, "inches": x / 2.54})
    with pytest.warns(DataWarning, match="'a', 'b' are nearly collinear"):
        clustering.predictors({"a": x, "b": x + rng.normal(size=200) / 5})
    with pytest.warns(DataWarning, match="20 of 200 rows lack"):
        clustering.predictors({"a": np.where(np.arange(200) % 10, x, np.nan)})
    for arguments, message in [
        ({"variables": {"a": 0 * x}}, "does not vary"),
        ({"variables": x, "reference": 2}, "no cluster 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            clustering.predictors(**arguments)


def made_up(y, labels):
    """Two distant clusters, whose parameters are those of their rows."""
    means = y.groupby(labels).mean().to_numpy()
    sites = {
        "weights": np.bincount(labels) / len(y),
        "means": means,
        "allocations": labels,
        "num_clusters": 2,
    }
    sites["covariances"] = np.array([np.eye(y.shape[1])] * 2)
    sites = {name: np.broadcast_to(x, (2, 20, *np.shape(x))) for name, x in sites.items()}
    return posterior_of(sites, as_table(y), sip.SIPMixture(num_components=2))


def test_weighted_shares_and_profiles_are_weighted_means(tmp_path):
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [600, 400])
    y = pd.DataFrame({"a": 20 * labels + rng.normal(size=1000), "b": rng.normal(size=1000)})
    weights = np.where(labels, 3.0, 1.0) * np.where(y.b > 0, 2.0, 1.0)
    with pytest.warns(DataWarning, match="weights are related to 'b'"):
        made_up(y, labels).weighted(weights).save(tmp_path / "a.nc")
    posterior = sip.load(tmp_path / "a.nc")
    found = (summary := posterior.summary()).to_frame()
    share = np.average(labels, weights=weights)
    np.testing.assert_allclose(found.loc["share"].estimate, [1 - share, share], atol=1e-5)
    error = np.linalg.norm(weights * (labels - share)) / weights.sum()
    assert np.ptp(found.loc["share", 1]) == pytest.approx(2 * 1.645 * error, rel=0.02)
    expected = [np.average(y.b[labels == k], weights=weights[labels == k]) for k in range(2)]
    np.testing.assert_allclose(found.loc["means[b]"].estimate, expected, atol=1e-5)
    np.testing.assert_allclose(posterior.clusters().mean["means"][:, 1], expected, atol=1e-5)
    assert "weights are related to 'b'" in " ".join(summary.notes) and "found without them" in str(summary)
    assert "related to" not in str(posterior.weighted(np.where(labels, 3.0, 1.0)).summary())
    for bad, message in [
        (-weights, "at least 0"),
        (weights[1:], "one number for each"),
        (0 * weights, "all 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            posterior.weighted(bad)


def test_a_cluster_without_weight_has_its_line_of_the_classification_table():
    labels = np.repeat([0, 1], [60, 40])
    y = pd.DataFrame({"a": 20 * labels, "b": 0}) + np.random.default_rng(0).normal(size=(100, 2))
    np.testing.assert_allclose(made_up(y, labels).weighted(1.0 - labels).classification_table(), np.eye(2))


def test_importance_is_the_share_of_entropy_that_a_column_removes():
    rng, labels = np.random.default_rng(0), np.arange(4000) % 2
    y = pd.DataFrame({"noise": rng.normal(size=4000), "clear": 20 * labels + rng.normal(size=4000)})
    y["flipped"] = labels ^ (np.arange(4000) % 20 < 2)
    found = made_up(y, labels).importance().importance
    assert found.index.tolist() == ["clear", "flipped", "noise"]
    np.testing.assert_allclose(found, [1, 1 - stats.entropy([0.1, 0.9], base=2), 0], atol=0.005)
