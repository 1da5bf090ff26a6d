"""Outcomes, predictors and weights where the rows are selected, or a variable follows the clustered columns.

The allocations are exact draws at the true parameters, and each estimate is averaged over several studies.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sip_numpyro as sip
from sip_numpyro import DataWarning
from sip_numpyro.tables.table import as_table

from ...support.models import posterior_of
from ...support.monte_carlo import assert_mean

MISSING, SHARE, STUDIES = 2.0, 0.5, 20


def study_of(rng, rows=3000):
    """Each unit of age or of dose multiplies the odds of the second cluster by e."""
    cluster = (rng.random(rows) < SHARE).astype(int)
    columns = {name: rng.normal(MISSING * cluster) for name in ("a", "b")}
    columns |= {name: rng.normal(cluster) for name in ("age", "dose")}
    return pd.DataFrame({**columns, "outcome": rng.normal(10 + 5 * cluster), "cluster": cluster})


def exact_posterior(y, rng, num_draws=100):
    second, width = special.expit(np.nansum(MISSING * (y - MISSING / 2), 1)), y.shape[1]
    sites = {"weights": np.full(2, 0.5), "means": MISSING * np.outer([0, 1], np.ones(width))}
    sites["covariances"] = np.array([np.eye(width)] * 2)
    sites = {name: np.broadcast_to(x, (1, num_draws, *x.shape)) for name, x in sites.items()}
    sites["allocations"] = (rng.random((1, num_draws, len(y))) < second).astype(np.int8)
    model = sip.SIPMixture(num_components=2, missing="impute")
    return posterior_of(sites, as_table(y), model).named(["low", "high"], (second > 0.5).astype(int))


def over_studies(estimate, columns=("a",), short_form=False):
    rng, found = np.random.default_rng(0), []
    for _ in range(STUDIES):
        study = study_of(rng)
        study["b"] = study.b.mask(short_form & (study.index % 2 == 0))
        study["coin"] = rng.random(len(study)) < 0.8
        found.append(estimate(exact_posterior(study[list(columns)], rng), study))
    return np.array(found)


SELECTIONS = {
    "high scores": lambda study: (study.a > 1) & study.coin,
    "low scores": lambda study: (study.a < 1) & study.coin,
    "the long form": lambda study: study.b.notna(),
    "another predictor": lambda study: study.age > 0.5,
}


@pytest.mark.filterwarnings("ignore:.* rows lack one of")
@pytest.mark.parametrize("lacking", SELECTIONS)
def test_odds_ratios_of_a_predictor_that_is_missing_at_random(lacking):
    def estimate(posterior, study):
        variables = study[["age"]].assign(dose=study.dose.mask(SELECTIONS[lacking](study)))
        return np.log(posterior.predictors(variables)["estimate"])

    columns = ("a", "b") if lacking == "the long form" else ("a",)
    assert_mean(over_studies(estimate, columns, short_form=True), 1, lacking)


@pytest.mark.parametrize("lacking", list(SELECTIONS)[:3])
def test_weights_of_one_change_no_outcome(lacking):
    def estimate(posterior, study):
        outcome = study.outcome.mask(SELECTIONS[lacking](study))
        plain, weighted = (
            x.outcomes(outcome).estimate for x in (posterior, posterior.weighted(1 + 0 * study.a))
        )
        np.testing.assert_allclose(weighted, plain, rtol=1e-6)
        return weighted

    columns = ("a", "b") if lacking == "the long form" else ("a",)
    assert_mean(over_studies(estimate, columns, short_form=True), [10, 15], lacking)


@pytest.mark.parametrize("weight", [0, 5])
def test_weights_that_differ_between_a_long_and_a_short_form(weight):
    def estimate(posterior, study):
        return posterior.weighted(np.where(study.b.isna(), 1, weight)).outcomes(study.outcome).estimate

    assert_mean(over_studies(estimate, ("a", "b"), short_form=True), [10, 15])


def test_dropout_that_follows_the_weights():
    def estimate(posterior, study):
        is_old = study.age > 0.5
        return posterior.weighted(1.0 + is_old).outcomes(study.outcome.mask(is_old & study.coin)).estimate

    assert_mean(over_studies(estimate), [10, 15])


ABOVE = stats.norm.sf(1, [0, MISSING])
RELATED = {
    "a sum": (lambda study: study.a + study.b, [0, 4]),
    "a transform": (lambda study: np.exp(study.a / 2), np.exp(np.array([0, 1]) + 1 / 8)),
    "a threshold": (lambda study: study.a > 1, ABOVE),
    "a noisy copy": (lambda study: study.a + study.outcome / 5 + 0.3 * (study.coin - 0.8), [2, 5]),
}


@pytest.mark.parametrize("kind", RELATED)
def test_an_outcome_that_follows_the_clustered_columns(kind):
    variable, truth = RELATED[kind]
    found = over_studies(lambda posterior, study: posterior.outcomes(variable(study)), ("a", "b"))
    assert_mean(found[..., 0], truth, kind)
    covers = (found[..., 1] < truth) & (truth < found[..., 2])
    assert stats.binom.cdf(covers.sum(), covers.size, 0.9) > 1e-4


def test_bands_of_a_clustered_column_as_an_outcome():
    def estimate(posterior, study):
        bands = np.select([study.a < 0, study.a < 1], ["low", "middle"], "high")
        return posterior.outcomes({"band": bands}).loc["band=high", "estimate"]

    assert_mean(over_studies(estimate), ABOVE)


def test_copies_and_predictors_that_follow_the_clustered_columns_are_refused():
    study = study_of(rng := np.random.default_rng(0))
    posterior = exact_posterior(study[["a", "b"]], rng)
    for method in (posterior.outcomes, posterior.predictors):
        with pytest.raises(ValueError, match="the clustered column 'a'"):
            method({"points": (3 - 10 * study.a).round(1)})
    for kind in list(RELATED)[:-1]:
        with pytest.raises(ValueError, match="follows from the clustered column.*'a'"):
            posterior.predictors({"x": RELATED[kind][0](study)})
    with pytest.warns(DataWarning, match="'x' is related to the clustered columns"):
        posterior.predictors({"x": study.a + study.dose, "age": study.age})


def test_the_table_says_how_each_predictor_was_taken():
    study = study_of(rng := np.random.default_rng(0), 500)
    codes = 1 + study.index % 3
    odds = exact_posterior(study[["a"]], rng).predictors(
        {"grade": codes, "ward": pd.Categorical(study.index % 2)}
    )
    assert odds.attrs["taken_as"] == {"grade": "number", "ward": "levels"}
    assert "per unit of grade; by level of ward" in str(odds.round(2))


@pytest.mark.parametrize("by", ["age", "a"])
@pytest.mark.filterwarnings("ignore:Within the clusters, the weights are related to 'a'")
def test_the_classification_table_is_that_of_the_population(by):
    def error(posterior, study):
        weights = np.where(study[by] > 0.5, 4.0, 1.0)
        truth = pd.crosstab(posterior.partition(), study.cluster, weights, aggfunc="sum", normalize="index")
        weighted = posterior.weighted(weights)
        share = weighted.clusters().mean["weights"][1] - np.average(study.cluster, weights=weights)
        return [*np.diag(weighted.classification_table() - truth.to_numpy()), share]

    assert_mean(over_studies(error), 0)


def test_simulated_rows_and_densities_are_those_of_the_population():
    study = study_of(rng := np.random.default_rng(0))
    weighted = exact_posterior(study[["a", "b"]], rng).weighted(1.0 + 3 * study.cluster)
    share = weighted.clusters().mean["weights"][1]
    assert abs(share - 0.8) < 0.03
    assert_mean(weighted.sample_predictive(20_000), MISSING * share, rounding=0.01)
    expected = np.log([1 - share, share] @ stats.norm.pdf(0.3, [0, MISSING]) ** 2)
    assert weighted.log_density([[0.3, 0.3]])[0] == pytest.approx(expected, abs=0.05)


def test_weights_that_rise_with_a_column_draw_a_warning():
    study = study_of(rng := np.random.default_rng(0))
    with pytest.warns(DataWarning, match="weights are related to 'a'"):
        exact_posterior(study[["a"]], rng).weighted(np.where(study.a > 1, 4.0, 1.0))
