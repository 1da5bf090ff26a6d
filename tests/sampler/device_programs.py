"""Programs that need their own process, since the devices are fixed when JAX starts."""

import os
import re
import sys
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpyro.infer import MCMC, NUTS, Gibbs

import sip_numpyro as sip
from sip_numpyro.fitting import checkpoint, runner

CENTRES = np.array([-20.0, 0.0, 30.0])
# In order, so that each device alone would see other clusters.
LABELS = np.repeat([0, 1, 2], [200, 400, 600])
Y = (CENTRES[LABELS, None] + np.random.default_rng(0).normal(size=(1200, 2))).astype(np.float32)


def run_on_sharded_rows(model, axis_type):
    sharding = NamedSharding(jax.make_mesh((2,), ("rows",), (axis_type,)), PartitionSpec("rows"))
    y = jax.make_array_from_callback(Y.shape, sharding, lambda index: Y[index])
    mcmc = MCMC(
        sip.SIPKernel(model), num_warmup=200, num_samples=300, jit_model_args=True, progress_bar=False
    )
    mcmc.run(jax.random.key(0), y)
    draws = mcmc.get_samples()
    weights, means = np.asarray(draws["weights"]), np.asarray(draws["means"])
    by_weight = np.argsort(weights, 1)[:, -3:]
    np.testing.assert_allclose(
        np.take_along_axis(weights, by_weight, 1).mean(0), [1 / 6, 1 / 3, 1 / 2], atol=0.01
    )
    means = np.take_along_axis(means[..., 0], by_weight, 1)
    np.testing.assert_allclose(means.mean(0), [Y[k == LABELS, 0].mean() for k in range(3)], atol=0.05)
    spreads = np.sqrt(np.take_along_axis(np.asarray(draws["covariances"])[..., 0, 0], by_weight, 1).mean(0))
    np.testing.assert_allclose(means.std(0), spreads / np.sqrt([200, 400, 600]), rtol=0.2)
    assert draws["allocations"].addressable_shards[0].data.shape == (300, 600)
    return mcmc, y


def sharded_rows():
    jax.config.update("jax_num_cpu_devices", 2)
    mcmc, y = run_on_sharded_rows(
        sip.SIPMixture(num_components=3, gamma=0.0, cov_scale=0.01), AxisType.Explicit
    )
    program = (
        jax.jit(lambda state, y: mcmc.sampler.sample(state, (y,), {}))
        .lower(mcmc.last_state, y)
        .compile()
        .as_text()
    )
    crossings = re.findall(r"= (.*) (?:all-reduce|all-gather|all-to-all|collective-permute)[-\w]*\(", program)
    assert crossings and not any(re.search(r"\d{3}", shapes) for shapes in crossings), crossings


def sharded_rows_with_a_shape_and_a_limit():
    jax.config.update("jax_num_cpu_devices", 2)
    y = jax.device_put(
        Y, NamedSharding(jax.make_mesh((2,), ("rows",), (AxisType.Auto,)), PartitionSpec("rows"))
    )
    model = sip.SIPMixture(num_components=3, family="skewed", limits={0: (None, 30.5)}, cov_scale=0.01)
    mcmc = MCMC(
        sip.SIPKernel(model), num_warmup=200, num_samples=200, jit_model_args=True, progress_bar=False
    )
    mcmc.run(jax.random.key(0), y)
    np.testing.assert_allclose(np.sort(mcmc.get_samples()["means"][..., 0]).mean(0), CENTRES, atol=0.3)


def penguins_in_parallel():
    numpyro.set_host_device_count(2)
    mcmc = MCMC(sip.SIPKernel(sip.SIPMixture()), num_warmup=300, num_samples=300, num_chains=2)
    mcmc.progress_bar = True  # NumPyro switches it off in CI
    mcmc.run(jax.random.key(0), sip.data.penguins()[0])
    draws = mcmc.get_samples(True)
    assert mcmc.chain_method == "parallel" and not np.allclose(*draws["gamma"])
    assert np.median(draws["num_clusters"], 1).tolist() == [3, 3]


def gibbs_checks_the_data_in_parallel():
    numpyro.set_host_device_count(2)
    gaps = np.where(np.arange(1200)[:, None] == 7, np.nan, Y)

    def run(model, y):
        kernel = Gibbs([(sip.SIPKernel(model), sip.SIPKernel.sites), (NUTS(model), None)])
        MCMC(kernel, num_warmup=1, num_samples=1, num_chains=2, progress_bar=False).run(jax.random.key(0), y)

    def residuals(y):
        sip.SIPMixture(num_components=2, standardize=False)(y - numpyro.sample("shift", dist.Normal()))

    def transformed(y):
        numpyro.sample("other", dist.Normal())
        sip.SIPMixture(num_components=2)(jnp.tanh(y))

    for model, y, message in [(residuals, gaps, "missing .NaN. cell"), (transformed, 0 * Y, "constant")]:
        with pytest.raises(ValueError, match=message):
            run(model, y)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="distinct values"):
        run(transformed, Y.round(-1))


def watch_outputs(look):
    """At each array that a fit's programs return."""

    def watched(tree):
        for leaf in jax.tree.leaves(tree):
            if isinstance(leaf, jax.Array) and leaf.size:
                look(leaf)
        return on_host(tree)

    on_host, runner.on_host = runner.on_host, watched


def fit_follows_the_callers_settings():
    numpyro.set_host_device_count(2)
    model, seen = sip.SIPMixture(num_components=3), set()

    watch_outputs(lambda leaf: seen.update(leaf.devices()))
    with jax.default_device(jax.devices()[1]), jax.enable_x64(), warnings.catch_warnings(action="ignore"):
        draws = sip.fit(Y, model, num_chains=2, num_warmup=5, num_samples=5, progress_bar=False).samples
    assert seen == {jax.devices()[1]} and draws["weights"].dtype == np.float64


def assert_true_clusters(posterior, rows=slice(None)):
    np.testing.assert_array_equal(posterior.partition(), 2 - LABELS[rows])
    draws = posterior.samples
    first = draws["means"][np.arange(len(draws["means"])), draws["allocations"][:, 0], 0]
    np.testing.assert_allclose(first.mean(), Y[LABELS == 0, 0].mean(), atol=0.05)


def fit_shares_out_chains():
    jax.config.update("jax_num_cpu_devices", 2)
    model, seen = sip.SIPMixture(num_components=3), set()
    watch_outputs(
        lambda leaf: seen.update((shard.device.id, len(shard.data)) for shard in leaf.addressable_shards)
    )
    posterior = sip.fit(Y, model, devices=jax.devices(), progress_bar=False)
    assert_true_clusters(posterior)
    assert seen == {(0, 2), (1, 2)} and len(set(posterior.samples["gamma"][::1000])) == 4
    with pytest.raises(ValueError, match="Use a multiple of 2 chains"):
        sip.fit(Y, devices=jax.make_mesh((2,), ("chains",)), num_chains=3)


def fit_of_sharded_rows_of_every_type():
    jax.config.update("jax_num_cpu_devices", 2)
    rng = np.random.default_rng(0)
    y = np.column_stack(
        [Y[:, 0], Y[:, 1].round(), rng.poisson(1 + 9 * LABELS), rng.random(1200) < 0.1 + 0.4 * LABELS]
    )
    y[rng.random(1200) < 0.1, 1:] = np.nan
    types = {1: "rounded", 2: "count", 3: "categorical"}
    with jax.set_mesh(mesh := jax.make_mesh((2,), ("rows",))):
        y = jax.device_put(y, NamedSharding(mesh, PartitionSpec("rows")))
        for family in ("student_t", "skewed"):
            model = sip.SIPMixture(
                family=family, column_types=types, limits={0: (None, 31.5)}, missing="impute"
            )
            with warnings.catch_warnings(action="ignore"):
                posterior = sip.fit(
                    y, model, num_chains=2, num_warmup=400, num_samples=300, progress_bar=False
                )
            np.testing.assert_array_equal(posterior.partition(), 2 - LABELS)
            filled = posterior.imputed().query("column == 'x1'")
            np.testing.assert_allclose(filled["mean"], CENTRES[LABELS[filled["row"]]], atol=1.0)


def known_labels_on_sharded_rows():
    """Each name has rows on both devices, and one name joins two groups."""
    jax.config.update("jax_num_cpu_devices", 2)
    order, known = np.random.default_rng(0).permutation(1200), np.full(1200, None)
    first, second, third = (np.flatnonzero(LABELS[order] == group) for group in range(3))
    low, high = [first[0], second[-1]], [third[0], third[-1]]
    known[low], known[high] = "low", "high"
    with jax.set_mesh(jax.make_mesh((2,), ("rows",))), warnings.catch_warnings(action="ignore"):
        run = {"num_chains": 2, "num_warmup": 200, "num_samples": 200, "progress_bar": False}
        posterior = sip.fit(Y[order], known_labels=known, **run)
    allocations = posterior.samples["allocations"]
    assert not np.ptp(allocations[:, low], axis=1).any() and not np.ptp(allocations[:, high], axis=1).any()
    assert (allocations[:, low] != allocations[:, high]).all()
    found = posterior.to_frame()["cluster"].to_numpy()
    assert (found[LABELS[order] == 2] == "high").all()


def fit_of_uneven_rows_with_gaps_resumes():
    jax.config.update("jax_num_cpu_devices", 2)
    warnings.simplefilter("ignore")
    y, model = (
        np.where(np.arange(2398).reshape(-1, 2) % 14 == 1, np.nan, Y[:-1]),
        sip.SIPMixture(missing="impute"),
    )
    run = {"num_chains": 2, "num_warmup": 200, "sweeps_per_draw": 1, "progress_bar": False}
    with tempfile.TemporaryDirectory() as folder, jax.set_mesh(jax.make_mesh((2,), ("rows",))):
        for count in (50, 500):
            resumed = sip.fit(y, model, num_samples=count, checkpoint=f"{folder}/run.nc", **run)
        jax.tree.map(
            np.testing.assert_array_equal, resumed.samples, sip.fit(y, model, num_samples=500, **run).samples
        )
    assert_true_clusters(resumed, slice(-1))
    filled = resumed.imputed()
    np.testing.assert_allclose(filled["mean"], CENTRES[LABELS[filled["row"]]], atol=1.0)


def join(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        shutdown_timeout_seconds=10,
    )


def fit_in_one_of_two_processes(port, rank, path, fate):
    """A chain in each. The second process dies, or both resume."""
    join(port, rank)
    y, write = (
        np.where(np.arange(2398).reshape(-1, 2) % 14 == 1, np.nan, Y[:-1]),
        checkpoint.Checkpoint.write_if_due,
    )
    run = {
        "num_chains": 2,
        "num_warmup": 60,
        "num_samples": 100,
        "sweeps_per_draw": 1,
        "progress_bar": False,
    }
    run |= {"model": sip.SIPMixture(missing="impute"), "devices": jax.devices()}
    warnings.simplefilter("ignore")

    def write_and_die(self):
        self.next_write = 0
        write(self)
        if self.chains.kept and rank == "1":
            os._exit(9)

    if fate == "dies":
        checkpoint.Checkpoint.write_if_due = write_and_die
    resumed = sip.fit(y, checkpoint=path, **run)
    jax.tree.map(np.testing.assert_array_equal, resumed.samples, sip.fit(y, **run).samples)
    assert_true_clusters(resumed, slice(-1))
    filled = resumed.imputed()
    np.testing.assert_allclose(filled["mean"], CENTRES[LABELS[filled["row"]]], atol=1.0)
    with pytest.raises(ValueError, match="The processes differ"):
        sip.fit(y, seed=int(rank), **run)
    with pytest.raises(ValueError, match="chains of a fit but not its rows"):
        sip.fit(y, **run | {"num_chains": 3})


def one_of_two_processes(port, rank):
    join(port, rank)
    run_on_sharded_rows(sip.SIPMixture(), AxisType.Auto)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
