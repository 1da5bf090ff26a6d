"""Whole fits of long tables, and of many components."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import sip_numpyro as sip
from sip_numpyro.fitting import checkpoint, growth, memory, runner
from sip_numpyro.fitting.placement import Placement
from sip_numpyro.posterior.diagnostics.convergence import effective_size
from sip_numpyro.posterior.posterior import analysis_of

from ..support.lowering import assert_stays_on_the_gpu
from ..support.models import FAMILIES
from ..support.monte_carlo import assert_same_mean

short_run = pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The effective sample size")
ROWS = 25_000


def stopped_and_resumed(monkeypatch, stops, **options):
    write = checkpoint.Checkpoint.write_if_due

    def write_and_stop(self):
        self.next_write = 0
        write(self)
        if stops(self.chains):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "write_if_due", write_and_stop)
        sip.fit(**options)
    return sip.fit(**options)


@pytest.mark.extended
def test_a_rare_group_at_the_end_of_a_sorted_table():
    y, truth = sip.data.simulate(ROWS)
    y, rare = y[np.argsort(truth)], ROWS // 500
    y[-rare:] = [13, -1] + 0.7 * np.random.default_rng(0).normal(size=(rare, 2))
    posterior = sip.fit(y, progress_bar=False)
    labels = posterior.partition()
    assert posterior.num_clusters()[6] > 0.9
    np.testing.assert_array_equal(np.flatnonzero(labels == 5), np.arange(ROWS - rare, ROWS))
    # These clusters overlap, so every draw has allocations of its own.
    assert np.diff(posterior.samples["allocations"][:20], axis=0).any(1).all()


@pytest.mark.extended
@short_run
def test_overlapping_clusters_mix_and_have_the_spread_of_large_samples():
    """The reference is the maximum of the likelihood and its curvature, found by SciPy."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=12_000) + 2.4 * (rng.random(12_000) < 0.375)

    def log_densities(x):
        return np.log((1 - x[0]) * stats.norm.pdf(y, x[1], x[2]) + x[0] * stats.norm.pdf(y, x[3], x[4]))

    mode = optimize.minimize(lambda x: -log_densities(x).sum(), [0.375, 0, 1, 2.4, 1], method="Nelder-Mead").x
    scores = optimize.approx_fprime(mode, log_densities)
    spread = np.linalg.inv(scores.T @ scores)[0, 0] ** 0.5
    run = {"num_chains": 2, "num_warmup": 300, "num_samples": 300, "progress_bar": False}
    shares = sip.fit(y, sip.SIPMixture(num_components=2), **run).samples["weights"].min(1).reshape(2, 300)
    assert (size := effective_size(shares)) > 60
    assert abs(shares.mean() - mode[0]) < 4 * spread / size**0.5
    assert abs(shares.std() / spread - 1) < 4 / (2 * size) ** 0.5


@pytest.mark.extended
def test_sure_allocations_are_held_and_the_posterior_is_that_of_all_rows(monkeypatch, tmp_path):
    truth = np.repeat([0, 1, 2], [15_000, 9000, 1000])
    y = np.array([[0, 0], [12, 3], [5, 15]])[truth] + np.random.default_rng(0).normal(size=(ROWS, 2))
    posterior = sip.fit(y, num_samples=1003, progress_bar=False)
    draws = posterior.samples
    np.testing.assert_array_equal(posterior.partition(), truth)
    for group, rows in pd.DataFrame(y).groupby(truth):
        means = draws["means"][np.arange(4012), draws["allocations"][:, rows.index[0]]]
        standard = ((means - rows.mean().to_numpy()) / rows.sem().to_numpy()).T
        # Of 4,012 nearly independent draws, the mean is good to 0.02 and the spread to 0.015.
        np.testing.assert_allclose(
            [standard.mean(1), standard.std(1)], [[0, 0], [1, 1]], atol=0.09, err_msg=group
        )

    run = {"y": y, "progress_bar": False, "checkpoint": tmp_path / "run.nc"}
    stopped_and_resumed(
        monkeypatch, lambda chains: chains.kept > 200 and chains.effort.hold == 10, num_samples=995, **run
    )
    jax.tree.map(np.testing.assert_array_equal, sip.fit(num_samples=1003, **run).samples, draws)


@pytest.mark.slow
@short_run
@pytest.mark.parametrize(
    "family", ["student_t", "skewed", FAMILIES["custom"]["family"]], ids=["t", "skewed", "custom"]
)
def test_other_families_on_growing_subsamples(family):
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], [3000, 1500, 600])
    y = 12 * truth[:, None] + rng.normal(size=(5100, 2))
    model = sip.SIPMixture(family=family)
    if isinstance(family, str):
        y = np.column_stack(
            [y[:, 0], y[:, 1].round(), rng.poisson(1 + 9 * truth), rng.random(5100) < 0.1 + 0.4 * truth]
        )
        y[::50, 1:] = np.nan
        types = {1: "rounded", 2: "count", 3: "categorical"}
        model = model.replace(column_types=types, limits={0: (None, 25.5)}, missing="impute")
        # Ties keep the default's lower bound above these tight groups. This is the remedy that fit gives.
        model = model.replace(cov_scale=dist.LogUniform(5e-7, 100), cov_factor=True)
    posterior = sip.fit(y if isinstance(family, str) else y / 6 - 2, model, num_chains=2, progress_bar=False)
    np.testing.assert_array_equal(posterior.partition(), truth)
    assert all(np.isfinite(draws).all() for draws in posterior.samples.values())


@pytest.mark.slow
def test_every_chain_leaves_the_subsamples_with_all_of_fifty_groups(monkeypatch):
    """The first subsample is too small to tell the closest groups apart, so later ones must split them."""
    rng, sizes = np.random.default_rng(0), []
    truth = rng.integers(50, size=100_000)
    y = 3 * rng.normal(size=(50, 20))[truth] + rng.normal(size=(100_000, 20))

    def note_and_stop(_, state):
        sizes.extend(state.mixture.size)
        raise KeyboardInterrupt

    monkeypatch.setattr(growth, "allocations_are_sure", note_and_stop)
    with pytest.raises(KeyboardInterrupt):
        sip.fit(y, sip.SIPMixture(max_components=60), progress_bar=False)
    assert sizes == [50] * 4


@pytest.mark.slow
def test_a_far_longer_table_has_two_programs(monkeypatch, compilations):
    monkeypatch.setattr(growth, "SMALL_ROOM", 7000)
    monkeypatch.setattr(growth, "FAR_LONGER", 2)
    posterior = sip.fit(sip.data.simulate(18_000)[0], store_allocations=False, progress_bar=False)
    assert len(compilations) == 2 and posterior.partition().max() == 4


@pytest.mark.extended
@short_run
def test_many_empty_components_follow_their_prior(monkeypatch, tmp_path):
    """One row at the centre, under components so wide that it says nothing about their number."""
    model = sip.SIPMixture(
        num_components=sip.ShiftedPoisson(9.0),
        max_components=40,
        gamma=0.0,
        zeta=1.0,
        cov_scale=1e4,
        cov_df=50.0,
        standardize=False,
    )
    run = {"y": [0.0], "model": model, "num_warmup": 100, "num_samples": 2000, "sweeps_per_draw": 3}
    whole = sip.fit(**run, progress_bar=False)
    sites = analysis_of(whole).record.sites
    assert sites["weights"].shape[-1] == 40 and sites["num_components"].max() > 16
    np.testing.assert_array_equal((sites["weights"] > 0).sum(-1), sites["num_components"])
    exact = 1 + np.random.default_rng(0).poisson(9.0, (4, 20_000))
    for limit in (7, 10, 15):
        assert_same_mean(sites["num_components"] > limit, exact > limit)

    monkeypatch.setattr(runner, "MOST_DRAWS_PER_ROUND", 10)
    path = tmp_path / "run.nc"
    resumed = stopped_and_resumed(
        monkeypatch, lambda chains: chains.kept > 50, **run, progress_bar=False, checkpoint=path
    )
    jax.tree.map(np.testing.assert_array_equal, resumed.samples, whole.samples)


def test_rows_that_cannot_fit_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 20_000_000)
    monkeypatch.setattr(runner, "compile_in", lambda *_, **__: pytest.fail("it compiled"))
    with pytest.raises(MemoryError, match="200,000 rows need about .* Lower num_chains"):
        sip.fit(sip.data.simulate(200_000)[0])


@pytest.mark.parametrize(
    ("devices", "error", "message"),
    [
        (2, TypeError, "list such as jax.devices"),
        ([], TypeError, "must be a Mesh"),
        ("twice", ValueError, "distinct"),
    ],
)
def test_bad_devices_are_refused(devices, error, message):
    with pytest.raises(error, match=message):
        sip.fit(sip.data.penguins()[0], devices=2 * jax.devices()[:1] if devices == "twice" else devices)


def test_a_bad_path_is_refused(monkeypatch):
    monkeypatch.setenv("SIP_NUMPYRO_PATH", "gpu")
    with pytest.raises(ValueError, match="SIP_NUMPYRO_PATH must be 'cpu' or 'accelerator'"):
        sip.fit(sip.data.penguins()[0])


@pytest.mark.parametrize(("shards", "rows"), [(1, 5), (3, 7), (4, 4), (4, 131)])
def test_dealt_rows_come_back_in_order(shards, rows, monkeypatch):
    monkeypatch.setattr(Placement, "num_shards", shards)
    placement, matrix = Placement(), np.arange(2.0 * rows).reshape(rows, 2)
    matrix[np.random.default_rng(0).random(matrix.shape) < 0.4] = np.nan
    dealt = placement.deal(matrix, 140)
    np.testing.assert_array_equal(placement.collect(np.concatenate(dealt), 0, rows), matrix)
    cells = placement.deal(np.arange(2 * rows).reshape(rows, 2), 140)
    found = [
        cells[shard][np.isnan(dealt[shard])][rank] for shard, rank in placement.places_of_missing(matrix).T
    ]
    np.testing.assert_array_equal(found, np.flatnonzero(np.isnan(matrix)))


MIXING = np.eye(12) + 0.1
WITH_PER_PRODUCT = sip.Family(lambda location, _: dist.Normal(MIXING @ location, 1.0))


@pytest.mark.extended
@pytest.mark.parametrize(("columns", "family"), [(6, None), (12, None), (12, WITH_PER_PRODUCT)])
def test_the_batched_loop_of_a_fit_lowers_for_cuda(columns, family, accelerator_path, monkeypatch):
    class Lowered(Exception):
        pass

    def lower(pool, function, arguments, options, **static):
        if function is runner.advance_chains:
            program = jax.jit(lambda *arguments: function(*arguments, **static))
            raise Lowered(jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module())

    monkeypatch.setattr(runner, "compile_in", lower)
    with pytest.raises(Lowered) as caught:
        sip.fit(
            np.random.default_rng(0).normal(size=(6000, columns)),
            sip.SIPMixture(family=family),
            progress_bar=False,
        )
    calls = assert_stays_on_the_gpu(str(caught.value))
    if family is None:  # small matrices are factorised without a library
        assert any("solver" in call or "blas" in call for call in calls) == (columns > 10)
    assert columns < 10 or "dot_general" in str(caught.value)
