"""A checkpoint goes on where it was, whatever wrote it."""

import jax
import numpy as np
import pandas as pd
import pytest

import sip_numpyro as sip
from sip_numpyro.fitting import checkpoint
from sip_numpyro.posterior.storage import netcdf

RUN = {"num_chains": 1, "num_warmup": 0, "sweeps_per_draw": 1, "progress_bar": False}
pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::UserWarning")]


def edit_metadata(path, edit):
    groups, metadata, _ = netcdf.read(path, "checkpoint")
    edit(metadata)
    netcdf.write(path, "checkpoint", groups, metadata)


def test_a_run_that_was_saved_in_fewer_slots_resumes_with_all_of_its_components(tmp_path):
    labels, path = np.arange(700) % 35, tmp_path / "run.nc"
    y = 30 * np.column_stack(np.divmod(labels, 6)) + np.random.default_rng(0).normal(size=(700, 2))
    run = {
        "model": sip.SIPMixture(max_components=60, cov_scale=1e-3),
        "init_params": {"allocations": labels},
        **RUN,
    }
    before = sip.fit(y, num_samples=5, checkpoint=path, **run).samples["num_clusters"]
    edit_metadata(path, lambda metadata: metadata.update(widened=[False]))  # as earlier releases wrote it
    after = sip.fit(y, num_samples=10, checkpoint=path, **run).samples["num_clusters"]
    assert before[-1] > 30 and after[:5].tolist() == before.tolist() and abs(after[5] - before[-1]) <= 2


def test_a_run_resumes_where_its_probes_round_otherwise_but_not_under_another_prior(tmp_path):
    y, path = np.random.default_rng(0).normal(size=(30, 2)), tmp_path / "run.nc"
    run = {"model": sip.SIPMixture(num_components=2), "checkpoint": path, **RUN}
    before = sip.fit(y, num_samples=5, **run).samples["means"]

    def shift(factor):
        def edit(metadata):
            probes = metadata["identity"]["probes"]
            probes[0] = f"{float(probes[0]) * factor:.5g}"

        edit_metadata(path, edit)

    shift(1.0005)
    np.testing.assert_array_equal(sip.fit(y, num_samples=10, **run).samples["means"][:5], before)
    shift(1.01)
    with pytest.raises(ValueError, match="another model"):
        sip.fit(y, num_samples=15, **run)


def test_a_run_moves_between_devices(tmp_path, monkeypatch):
    """To a GPU and back where there is one. Otherwise the CPU takes the accelerator's path."""
    y, earlier = sip.data.penguins()[0], np.zeros((0, 20, 4))
    for count, path in [(5, "cpu"), (10, "accelerator"), (15, "cpu")]:
        monkeypatch.setenv("SIP_NUMPYRO_PATH", path)
        device = jax.devices("cpu" if path == "cpu" else None)[:1]
        run = {**RUN, "num_warmup": 200, "checkpoint": tmp_path / "run.nc", "devices": device}
        draws = sip.fit(y, num_samples=count, **run).samples
        np.testing.assert_array_equal(draws["means"][: len(earlier)], earlier)
        assert len(earlier := draws["means"]) == count and (draws["num_clusters"] >= 3).all()


def test_a_run_that_began_without_unused_levels_goes_on_without_them(tmp_path, monkeypatch):
    used = pd.DataFrame({"a": list("xzzx" * 10), "b": list("xxzz" * 10)}, dtype="category")
    declared, path = used.astype(pd.CategoricalDtype(list("xyz"))), tmp_path / "run.nc"
    run = {"model": sip.SIPMixture(num_components=2), "checkpoint": path, **RUN}
    sip.fit(used, num_samples=5, **run)
    edit_metadata(path, lambda metadata: metadata.pop("keeps_unused_levels"))
    monkeypatch.setattr(checkpoint, "MIN_SECONDS_BETWEEN", 0)
    for count in (10, 15):
        assert sip.fit(declared, num_samples=count, **run).samples["probabilities"].shape == (count, 2, 4)
    fresh = sip.fit(declared, sip.SIPMixture(num_components=2), num_samples=50, **RUN)
    assert np.isfinite(fresh.log_density(pd.DataFrame({"a": ["y"], "b": ["y"]}))).all()


def test_a_run_resumes_if_its_file_knows_nothing_of_a_keyword_that_is_left_at_its_default(tmp_path):
    y, path = np.random.default_rng(0).normal(size=(30, 2)), tmp_path / "run.nc"
    model = sip.SIPMixture(num_components=2)
    before = sip.fit(y, model, num_samples=5, checkpoint=path, **RUN).samples["means"]
    edit_metadata(
        path, lambda metadata: [metadata["identity"]["model"].pop(name) for name in ("alpha", "rho")]
    )
    with pytest.raises(ValueError, match="another model"):
        sip.fit(y, model.replace(alpha=2.0), num_samples=10, checkpoint=path, **RUN)
    after = sip.fit(y, model, num_samples=10, checkpoint=path, **RUN).samples["means"]
    np.testing.assert_array_equal(after[:5], before)


def test_a_run_that_began_with_booleans_as_numbers_goes_on_so(tmp_path):
    rng = np.random.default_rng(0)
    y = pd.DataFrame({"x": rng.normal(size=30), "smokes": rng.random(30) < 0.5})
    run = {"model": sip.SIPMixture(num_components=2), "checkpoint": tmp_path / "run.nc", **RUN}
    before = sip.fit(y.astype(float), num_samples=5, **run).samples["means"]
    np.testing.assert_array_equal(sip.fit(y, num_samples=10, **run).samples["means"][:5], before)
