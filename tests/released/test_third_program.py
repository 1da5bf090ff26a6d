"""A user's program that uses every name, argument, site and flag that commit ca1697d added."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import Predictive

import sip_numpyro as sip
from sip_numpyro.sklearn import SIPClustering

from .runs import SHORT
from .runs_of_ca1697d import IS_CASE, RUNS, STUDY, X
from .test_program import KEY, SPECIES, Y, close_figures, command  # noqa: F401

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::UserWarning")]
CLEAR = STUDY.assign(score=STUDY.score + 3 * IS_CASE)
RUN = {"num_chains": 2, "num_warmup": 200, "num_samples": 200, "progress_bar": False}


@pytest.fixture(scope="module")
def posterior():
    return sip.fit(Y, time_limit=3600, **RUN)


def test_a_suggested_model(capsys):
    rng, is_ill = np.random.default_rng(0), np.arange(400) < 120
    y = pd.DataFrame(
        {"bili": rng.lognormal(2.5 * is_ill, 0.6), "agree": rng.normal(4 - is_ill, 0.3) // 0.25 / 4}
    )
    model = sip.suggest_model(y=y, model=sip.SIPMixture(num_components=2), quiet=True)
    assert (model.transforms, model.resolution) == ({"bili": "log"}, {"agree": 0.25})
    assert not capsys.readouterr().out
    for transform in ("log", "log1p", "sqrt", "logit"):
        assert sip.SIPMixture(transforms=transform, resolution=0).settings["transforms"] == transform


def test_names_importance_weights_and_predictors(posterior):
    labels = posterior.partition()
    named = posterior.named(names={2: "long", 0: "short", 1: "heavy"}, labels=labels)
    assert posterior.names == [0, 1, 2] and named.names == ["long", "short", "heavy"]
    assert list(named.to_frame())[2:] == ["probability_long", "probability_short", "probability_heavy"]
    assert list(posterior.importance(labels=labels)) == ["importance"]
    weighted = named.weighted(weights=np.where(SPECIES == "Gentoo", 3, 1))
    profiles = weighted.summary().to_frame()
    assert list(profiles) == ["estimate", "lower", "upper"]
    assert profiles.loc[("share", "heavy"), "estimate"] == pytest.approx(369 / 588, abs=0.01)
    outside = {"noise": np.random.default_rng(0).normal(size=342), "side": np.resize(["l", "r"], 342)}
    odds = weighted.predictors(variables=outside, labels=None, reference="short", prob=0.999)
    assert list(odds) == ["estimate", "lower", "upper"] and odds.index.names == ["variable", "cluster"]
    assert odds.loc[("noise", "long"), "lower"] < 1 < odds.loc[("side=r", "heavy"), "upper"]
    assert np.isfinite(np.log(odds.to_numpy())).all()


def test_merging_and_arviz(posterior):
    merged = posterior.merged(num_clusters=2)
    assert merged.partition().max() == 1 and merged.samples["merged_into"].shape[1:] == (20,)
    assert sip.plots.tree(posterior=posterior, ax=None).has_data()
    groups = posterior.to_arviz(prior=True, predictive=True, seed=1)
    assert groups["posterior_predictive"]["y"].shape == (2, 200, 342, 4)
    assert groups["prior_predictive"]["y"].shape[2:] == (342, 4) and "means" in groups["prior"]
    assert Predictive(handlers.uncondition(posterior.model), num_samples=2)(KEY, Y)["y"].shape == (2, 342, 4)
    replicate = Predictive(posterior.model, jax.tree.map(lambda x: x[:2], posterior.samples))
    assert replicate(KEY)["y"].shape == (2, 342, 4) and replicate(KEY, num_rows=9)["y"].shape == (2, 9, 4)


def test_any_draws(posterior):
    draws = posterior.to_arviz()["posterior"]
    found = sip.from_allocations(allocations=draws["allocations"].values, params={"m": draws["means"].values})
    assert found.partition().tolist() == found.to_frame().cluster.tolist() and found.names == [0, 1, 2]
    assert found.clusters().mean["m"].shape == (3, 4) and found.num_clusters().idxmax() == 3
    assert found.outcomes(SPECIES.to_numpy()).estimate.max() > 0.99


def test_sizes():
    study = sip.compare_sizes(y=CLEAR[["score"]], sizes=[1, 2], model=None, **RUN)
    assert study.suggested == 2 and isinstance(study.posteriors[1], sip.Posterior)
    scores = {"loo", "loo_difference", "loo_se", "bic", "entropy", "smallest_class", "unreliable_rows"}
    assert scores <= set(study.to_frame())
    assert all(ax.has_data() for ax in sip.plots.sizes(study=study, ax=None).ravel())


def test_shared_parameters_and_means():
    posterior = sip.fit(**RUNS["shared"], **RUN)
    assert posterior.samples["scale"].mean() == pytest.approx(0.5, abs=0.1)
    lines = posterior.predict_mean(covariates=[[1, 1.0]], by_cluster=True, labels=None, prob=0.8)
    np.testing.assert_allclose(lines["estimate"], [-2, 3], atol=0.3)
    assert posterior.predict_mean(X).shape == (200, 3)
    assert posterior.log_density(np.linspace(-3, 3, 7), covariates=[[1, 1.0]]).shape == (7,)


def test_labels_and_frequencies():
    estimator = SIPClustering(num_components=2, resolution=None, transforms=None, merge=False, **RUN)
    estimator.set_params(time_limit=3600).fit(
        CLEAR[["score"]], known_labels=CLEAR.known, frequencies=np.ones(200, int)
    )
    assert estimator.cluster_names_.tolist() == ["case", "new 1"]
    assert np.mean((estimator.labels_ == 0) == IS_CASE) > 0.95
    known = {0: "case", 1: "case", 3: "control"}
    posterior = sip.fit(CLEAR[["score"]], sip.SIPMixture(num_components=2), known_labels=known, **SHORT)
    assert posterior.names == ["case", "control"] and (posterior.samples["allocations"][:, 3] == 1).all()


def test_read_table(tmp_path):
    (tmp_path / "a.csv").write_text("pain,titre,q1,region\nlow,<5,1,NA\nhigh,7,99,EU\nlow,>200,2,NA\n")
    options = {"levels": {"pain": ["low", "high"]}, "limits": {"titre": (5, 200)}, "quiet": True}
    table = sip.read_table(tmp_path / "a.csv", na={"q1": 99, "region": []}, **options)
    assert table.pain.max() == "high" and table.titre.tolist() == [5, 7, 200]
    assert table.q1.isna().tolist() == [False, True, False] and table.region[0] == "NA"


def test_the_command(tmp_path):
    words = CLEAR.assign(mood=np.where(CLEAR.pain > 3, "low", "high"), n=1, level=np.exp(CLEAR.score))
    words.to_csv(tmp_path / "in.csv", index=False)
    dry = "--auto --levels mood=low,high --resolution age=1 --transforms level=log --exclude score --dry-run"
    assert "Chosen by --auto" in command(tmp_path, f"fit in.csv --na age=999 {dry}")
    command(
        tmp_path,
        "fit in.csv --columns score --frequencies n --num-components 1:2 --time-limit 3600 --predictors age "
        "--reference 1 --weights design --prob 0.8 --merge 1 --num-chains 2 --num-warmup 200 "
        "--num-samples 200 --quiet --out out",
    )
    files = {"tables.xlsx", "sizes.csv", "sizes.png", "posterior_1.nc", "posterior_2.nc", "report.html"}
    assert files <= {path.name for path in tmp_path.glob("out/*")}
    layout = "--encoding utf-8 --delimiter , --decimal . --header --na lost"
    shown = command(
        tmp_path,
        "report out/posterior_2.nc --file in.csv --names well ill --order ill well --outcomes sick_days "
        f"--predictors age --reference well --weights design --prob 0.95 --loss vi {layout} --out final "
        "--overwrite",
    )
    assert "sick_days" in shown and "against cluster well" in shown
    command(tmp_path, f"predict final/posterior.nc in.csv {layout} --out scored.csv --overwrite")
    scored = pd.read_csv(tmp_path / "scored.csv")
    assert np.mean((scored.cluster == "ill") == IS_CASE) > 0.95 and "probability_well" in scored
