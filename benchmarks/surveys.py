"""Bias and coverage of ``predictors`` and ``weighted``, for three clusters that overlap."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, spatial, special

import sip_numpyro as sip

from .common import quiet_fit

MEANS = np.array([[0.0, 0.0], [2.6, 0.4], [1.2, 2.6]])
# For the intercept, a number and a level, in each cluster.
COEFFICIENTS = np.array([[0.0, -0.2, -0.6], [0.0, 0.8, -0.5], [0.0, -0.6, 1.0]])
LOG_ODDS = COEFFICIENTS[1:, 1:].ravel()
LINES = ["number, cluster 1", "number, cluster 2", "level, cluster 1", "level, cluster 2"]
MODEL = sip.SIPMixture(num_components=3, covariance="tied")


def population(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    x = np.column_stack([np.ones(rows), rng.normal(size=rows), rng.random(rows) < 0.4])
    shares = special.softmax(x @ COEFFICIENTS, 1)
    cluster = (shares.cumsum(1) < rng.random((rows, 1))).sum(1)
    y = MEANS[cluster] + rng.normal(size=(rows, 2))
    frame = pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "number": x[:, 1], "cluster": cluster})
    return frame.assign(
        level=np.where(x[:, 2], "yes", "no"), outcome=cluster + x[:, 1] + rng.normal(size=rows)
    )


def fitted(study: pd.DataFrame, seed: int) -> sip.Posterior:
    """With its clusters in the true order."""
    run = {"num_warmup": 50, "num_samples": 400, "sweeps_per_draw": 8} if len(study) < 5000 else {}
    posterior = quiet_fit(study[["a", "b"]], MODEL, seed=seed, **run)
    order = optimize.linear_sum_assignment(pd.crosstab(study.cluster, posterior.partition()), True)[1]
    return posterior.named({int(found): f"c{true}" for true, found in enumerate(order)})


def by_stepmix(study: pd.DataFrame, seed: int) -> np.ndarray:
    from stepmix.stepmix import StepMix

    x, y = np.column_stack([study.number, study.level == "yes"]), study[["a", "b"]].to_numpy()
    # Random responsibilities start a tied mixture at a saddle point, which EM takes long to leave.
    settings = {"init_params": "kmeans", "abs_tol": 1e-8, "progress_bar": 0}
    steps = {"n_steps": 3, "assignment": "modal", "correction": "ML"}
    model = StepMix(
        3, measurement="gaussian_tied", structural="covariate", random_state=seed, **steps, **settings
    )
    with warnings.catch_warnings(action="ignore"):
        found = model.fit(y, x).get_parameters()
    order = optimize.linear_sum_assignment(spatial.distance.cdist(MEANS, found["measurement"]["means"]))[1]
    slopes = found["structural"]["beta"][order, 1:]
    return (slopes[1:] - slopes[0]).T.ravel()


def tabulate(found: np.ndarray, truth: np.ndarray, lines: list[str], **others: np.ndarray) -> str:
    estimates, lower, upper = np.moveaxis(found, -1, 0)
    table = {"truth": truth, "mean": estimates.mean(0), "its error": estimates.std(0) / len(found) ** 0.5}
    table |= {
        "sd": estimates.std(0),
        "coverage of 90%": ((lower < truth) & (truth < upper)).mean(0),
        **others,
    }
    return pd.DataFrame(table, lines).round(3).to_string()


def predictors(designs: tuple[tuple[int, int], ...] = ((1000, 200), (100_000, 40))) -> None:
    for rows, replicates in designs:
        ours, theirs = [], []
        for seed in range(replicates):
            study = population(np.random.default_rng(seed), rows)
            ours.append(np.log(fitted(study, seed).predictors(study[["number", "level"]]).to_numpy()))
            if seed < 1_000_000 // rows:
                theirs.append(by_stepmix(study, seed))
        peer = {"StepMix": np.mean(theirs, 0), "its sd": np.std(theirs, 0)}
        print(f"Log odds ratios: {replicates} studies of {rows:,} rows, {len(theirs)} of them by StepMix too")
        print(tabulate(np.array(ours), LOG_ODDS, LINES, **peer), flush=True)


def weighted(replicates: int = 200, rows: int = 1500) -> None:
    """The last cluster and the high outcomes are oversampled."""
    everyone, rng = population(np.random.default_rng(0), 2_000_000), np.random.default_rng(1)
    chance = np.array([1.0, 1.0, 3.0])[everyone.cluster] * np.where(everyone.outcome > 1, 2.0, 1.0)
    by_cluster = everyone.groupby("cluster")
    truth = np.concatenate(
        [by_cluster.size() / len(everyone), MEANS[:, 0], by_cluster.outcome.mean(), LOG_ODDS]
    )

    def estimates(posterior: sip.Posterior, study: pd.DataFrame) -> np.ndarray:
        profile = posterior.summary().to_frame().loc[["share", "means[a]"]]
        odds = np.log(posterior.predictors(study[["number", "level"]]))
        return np.vstack([profile, posterior.outcomes(study.outcome), odds])

    found, plain = [], []
    for seed in range(replicates):
        chosen = rng.choice(len(everyone), rows, p=chance / chance.sum())
        posterior = fitted(study := everyone.iloc[chosen].reset_index(drop=True), seed)
        found.append(estimates(posterior.weighted(1 / chance[chosen]), study))
        if seed < 20:
            plain.append(estimates(posterior, study)[:, 0])
    lines = [
        f"{name}, cluster {cluster}" for name in ("share", "mean of a", "outcome") for cluster in range(3)
    ]
    print(tabulate(np.array(found), truth, [*lines, *LINES], unweighted=np.mean(plain, 0)))
