"""What a release saved opens whole, and resumes."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer.util import log_density

import sip_numpyro as sip
from sip_numpyro.fitting.checkpoint import Checkpoint
from sip_numpyro.sampler.report import parameter_sites

from . import runs_of_ca1697d, runs_of_format_2, runs_of_format_3, runs_of_format_4
from .runs import RUNS, SHORT, Y, answers

FORMAT_1 = Path(__file__).with_name("format_1")
FORMAT_2 = Path(__file__).with_name("format_2")
FORMAT_3 = Path(__file__).with_name("format_3")
FORMAT_4 = Path(__file__).with_name("format_4")
CA1697D = Path(__file__).with_name("ca1697d")
pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The effective sample size")


@pytest.fixture
def restored(monkeypatch):
    """For each run that resumes: the sites of each chain's state, before any further sweep."""
    found, attach = [], Checkpoint.attach

    def watch(self, model, chains):
        attach(self, model, chains)
        prior, units = chains.problem.prior, chains.problem.data.units
        mixtures = (jax.tree.map(lambda x, c=c: x[c], chains.state.mixture) for c in range(chains.num_chains))
        found.append(
            [prior.family.sites.restore(jax.jit(parameter_sites)(own, prior), units) for own in mixtures]
        )

    monkeypatch.setattr(Checkpoint, "attach", watch)
    return found


def assert_whole(posterior, folder, name, found, index=None):
    groups = posterior.to_arviz()
    with xr.open_datatree(folder / f"{name}_posterior.nc", engine="h5netcdf") as stored:
        for group in stored.children.keys() - {"index", "annotations"}:
            for site, values in stored[group].data_vars.items():
                if index is not None and "row" in values.dims:  # ArviZ gets the index as a coordinate
                    values = values.assign_coords(row=index.to_numpy())
                xr.testing.assert_equal(groups[group][site], values)
    expected = json.loads((folder / "answers.json").read_text())[name]
    for answer, value in found.items():
        np.testing.assert_allclose(value, expected[answer], rtol=1e-4, err_msg=answer)


@pytest.mark.parametrize("name", RUNS)
def test_a_posterior_opens_whole(name):
    run = RUNS[name]
    posterior = sip.load(FORMAT_1 / f"{name}_posterior.nc", model=run["model"] if name == "family" else None)
    assert_whole(posterior, FORMAT_1, name, answers(posterior, run))
    np.testing.assert_array_equal(posterior.data, pd.DataFrame(run["y"]))


@pytest.mark.parametrize("name", runs_of_format_2.RUNS)
def test_a_posterior_with_an_index_and_types_opens_whole(name):
    run, posterior = runs_of_format_2.RUNS[name], sip.load(FORMAT_2 / f"{name}_posterior.nc")
    assert_whole(posterior, FORMAT_2, name, runs_of_format_2.answers(posterior, run), run["y"].index)
    pd.testing.assert_frame_equal(posterior.data, run["y"], check_dtype=False, check_categorical=False)


def test_a_posterior_with_steps_and_transforms_opens_whole():
    run, posterior = runs_of_format_3.RUNS["steps"], sip.load(FORMAT_3 / "steps_posterior.nc")
    assert_whole(posterior, FORMAT_3, "steps", runs_of_format_2.answers(posterior, run), run["y"].index)
    assert repr(posterior.model) == repr(run["model"])


def test_a_posterior_with_labels_frequencies_names_and_weights_opens_whole():
    posterior = sip.load(FORMAT_3 / "annotated_posterior.nc")
    rows, expected = posterior.to_frame(), pd.read_csv(FORMAT_3 / "annotated_profiles.csv", index_col=[0, 1])
    assert posterior.names == ["other", "first"] and rows.index.equals(runs_of_format_3.NAMED.index)
    assert rows.iloc[1].probability_first == 1
    assert posterior.summary().clusters.sizes.sum() == runs_of_format_3.COUNTS.sum()
    np.testing.assert_allclose(posterior.summary().to_frame(), expected, rtol=1e-3)


@pytest.mark.parametrize("name", runs_of_ca1697d.RUNS)
@pytest.mark.parametrize(("folder", "runs"), [(CA1697D, runs_of_ca1697d), (FORMAT_4, runs_of_format_4)])
def test_a_posterior_with_known_labels_or_shared_parameters_opens_whole(folder, runs, name):
    run = runs.RUNS[name]
    posterior = sip.load(folder / f"{name}_posterior.nc", model=run["model"])
    assert_whole(posterior, folder, name, runs.answers(posterior, run))
    assert posterior.model.standardize == (name == "labelled" or folder == FORMAT_4)


@pytest.mark.extended
def test_a_checkpoint_from_the_warm_up_on_subsamples_resumes(tmp_path, restored):
    path = shutil.copy(FORMAT_4 / "subsample_checkpoint.nc", tmp_path)
    with xr.open_datatree(path) as saved:
        sizes = saved["state/num_components"].values.tolist()
    posterior = sip.fit(**runs_of_format_4.LONG_RUN, checkpoint=path)
    assert [sites["num_components"] for sites in restored[0]] == sizes
    assert posterior.samples["allocations"].shape == (40, 6000)


def test_a_merged_posterior_opens_whole():
    rows = sip.load(CA1697D / "merged_posterior.nc").to_frame()
    np.testing.assert_allclose(rows, pd.read_csv(CA1697D / "merged_rows.csv"), atol=1e-4)


@pytest.mark.extended
def test_a_study_of_the_command_is_reported_again_and_resumes(tmp_path):
    runs_of_ca1697d.STUDY.to_csv(tmp_path / "study.csv", index=False)
    shutil.copy(CA1697D / "command_posterior.nc", tmp_path)
    shown = runs_of_ca1697d.command(tmp_path, "report command_posterior.nc --file study.csv --out again")
    assert "sick_days" in shown and "against cluster ill" in shown and "use survey weights" in shown
    rows, expected = (
        pd.read_csv(x) for x in (tmp_path / "again/clusters.csv", CA1697D / "command_clusters.csv")
    )
    pd.testing.assert_frame_equal(rows, expected, atol=2e-4)
    (tmp_path / "out").mkdir()
    shutil.copy(CA1697D / "command_checkpoint.nc", tmp_path / "out/checkpoint.nc")
    assert "Found an unfinished run" in runs_of_ca1697d.command(tmp_path, runs_of_ca1697d.COMMAND)
    sites = (
        sip.load(tmp_path / name).samples.keys() for name in ("out/posterior.nc", "command_posterior.nc")
    )
    assert next(sites) == next(sites)


def test_a_posterior_keeps_the_default_that_it_was_fitted_with():
    def log_joint(model):
        draw = {name: value[0] for name, value in loaded.samples.items()}
        return float(log_density(model, (Y,), {}, draw)[0])

    loaded = sip.load(FORMAT_1 / "default_posterior.nc")
    in_full = sip.SIPMixture(
        gamma=dist.Gamma(2.0, 8.0),
        zeta=0.1,
        num_components=sip.ShiftedGeometric(3.0),
        cov_scale=dist.LogUniform(0.05, 100.0),
        cov_df=9,
    )
    assert log_joint(loaded.model) == pytest.approx(log_joint(in_full), abs=1e-3)


def test_a_longer_posterior_still_predicts_the_species():
    loaded = sip.load(FORMAT_1 / "penguins_posterior.nc")
    assert list(loaded.data.columns) == list(Y.columns) and loaded.model.max_components == 6
    assert pd.crosstab(sip.data.penguins()[1], loaded.predict(Y)).max().sum() > 0.97 * len(Y)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("folder", "name", "run"),
    [
        pytest.param(folder, name, run, id=f"{folder.name}-{name}")
        for folder, runs in [
            (FORMAT_1, RUNS),
            (FORMAT_2, runs_of_format_2.RUNS),
            (FORMAT_3, runs_of_format_3.RUNS),
            (CA1697D, runs_of_ca1697d.RUNS),
            (FORMAT_4, runs_of_format_4.RUNS),
        ]
        for name, run in runs.items()
    ],
)
def test_a_checkpoint_resumes(folder, name, run, tmp_path, restored):
    path = shutil.copy(folder / f"{name}_checkpoint.nc", tmp_path)
    saved = sip.load(folder / f"{name}_posterior.nc").to_arviz()
    resumed = sip.fit(**run, **{**SHORT, "num_samples": 60}, checkpoint=path).to_arviz()
    for site, values in saved["posterior"].data_vars.items():
        np.testing.assert_array_equal(resumed["posterior"][site][:, :20], values)
    # The chains go on from exactly where they were. A draw may list the components in another order.
    for chain, sites in enumerate(restored[0]):
        last = {site: values.values[chain, -1] for site, values in saved["posterior"].data_vars.items()}
        if last.pop("label_shares", None) is not None:
            last["weights"] = last.pop("unlabelled_weights")
        assert sites.keys() == last.keys() - {"allocations", "imputed", "num_clusters"}
        for site, values in sites.items():
            np.testing.assert_allclose(
                np.sort(values, None), np.sort(last[site], None), 1e-4, 1e-6, err_msg=site
            )
    before, after = (
        saved["sample_stats"]["log_rows"].values,
        resumed["sample_stats"]["log_rows"].values[:, 20:],
    )
    with xr.open_datatree(folder / f"{name}_checkpoint.nc") as old, xr.open_datatree(path) as new:
        assert (new["state/sweeps_done"].values * 120 == old["state/sweeps_done"].values * 160).all()
    assert not np.array_equal(after[:, :20], before)
    again = sip.fit(**run, **{**SHORT, "num_samples": 60}, checkpoint=path).to_arviz()
    np.testing.assert_array_equal(again["posterior"]["means"], resumed["posterior"]["means"])
