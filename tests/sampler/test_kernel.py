"""What a NumPyro user will try. NumPyro compiles on every run, so most tests use a small model."""

import pickle
import re

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, Predictive

import sip_numpyro as sip
from sip_numpyro import CapacityWarning
from sip_numpyro.sampler.sharding import start_chain

from ..support import models, oracle
from ..support.lowering import assert_stays_on_the_gpu

KEY = jax.random.key(0)
Y = np.random.default_rng(0).normal(size=(40, 1)) * 10 + np.repeat([[900.0], [1100.0]], 20, 0)
SMALL = sip.SIPMixture(num_components=2, gamma=0.5, cov_scale=0.2)


def sampler(model=SMALL, kernel=(), **options):
    options = {"num_warmup": 50, "num_samples": 40, "progress_bar": False, **options}
    # The small model tests the plumbing, for which the moves that compile soonest will do.
    kernel = {"moves": "paper" if model is SMALL else "auto", **dict(kernel)}
    return MCMC(sip.SIPKernel(model, **kernel), **options)


def assert_finds(mcmc, centres):
    means = np.sort(mcmc.get_samples()["means"][..., 0], 1).mean(0)
    np.testing.assert_allclose(means, centres, atol=15)


@pytest.fixture(scope="module")
def finished():
    model = sip.SIPMixture(zeta=dist.Gamma(2.0, 4.0), symmetric=False, max_components=10)
    mcmc = sampler(
        model, num_warmup=200, num_samples=400, thinning=2, num_chains=2, chain_method="vectorized"
    )
    mcmc.run(KEY, sip.data.penguins()[0], extra_fields=["potential_energy"])
    return mcmc


def test_sites_and_padding(finished):
    draws = {name: np.asarray(value) for name, value in finished.get_samples().items()}
    assert {name: value.shape[1:] for name, value in draws.items()} == {
        **dict.fromkeys(["num_clusters", "num_components", "gamma", "zeta"], ()),
        **{
            "weights": (10,),
            "means": (10, 4),
            "covariances": (10, 4, 4),
            "allocations": (342,),
            "cov_scale": (4,),
            "cov_factor": (4,),
        },
    }
    assert len(draws["weights"]) == 400 and draws["allocations"].dtype == np.int8
    np.testing.assert_array_equal(draws["weights"] > 0, np.arange(10) < draws["num_components"][:, None])
    np.testing.assert_allclose(draws["weights"].sum(1), 1, atol=1e-6)
    assert np.isfinite(draws["means"]).all() and np.isfinite(np.linalg.cholesky(draws["covariances"])).all()
    assert (draws["allocations"].max(1) < draws["num_components"]).all()
    assert [len(set(labels)) for labels in draws["allocations"]] == draws["num_clusters"].tolist()
    assert np.median(draws["num_clusters"]) == 3
    gamma = finished.get_samples(group_by_chain=True)["gamma"]
    assert not np.allclose(gamma[0], gamma[1])


def test_extra_fields(finished):
    fields = finished.get_extra_fields()
    np.testing.assert_array_equal(fields["potential_energy"], -fields["log_joint"])
    for name in ("gamma", "zeta", "cov_scale"):
        assert 0.25 < fields[f"accept_{name}"].mean() < 0.65


def test_summary_shows_only_label_free_scalars(finished, capsys):
    finished.print_summary()
    names = [line.split()[0] for line in capsys.readouterr().out.strip().splitlines()[1:]]
    assert sorted(names) == ["gamma", "num_clusters", "num_components", "zeta"]


@pytest.mark.extended
def test_arviz(finished):
    data = arviz.from_numpyro(finished)
    assert data.posterior["gamma"].shape == data.posterior["zeta"].shape == (2, 200)
    assert data.posterior["means"].dims == ("chain", "draw", "component", "column")
    assert np.isfinite(arviz.summary(data, var_names=["gamma", "zeta"])["mean"].astype(float)).all()


def test_posterior_predictive_is_in_the_datas_units(finished):
    y = sip.data.penguins()[0].to_numpy()
    simulate = Predictive(finished.sampler.model, finished.get_samples(), parallel=True)
    replicates, new = jax.jit(lambda key: (simulate(key)["y"], simulate(key, num_rows=50)["y"]))(KEY)
    assert replicates.shape == (400, 342, 4) and new.shape == (400, 50, 4)
    for rows in (replicates, new):
        np.testing.assert_allclose(rows.mean((0, 1)), y.mean(0), rtol=0.02)
        np.testing.assert_allclose(rows.std((0, 1)), y.std(0), rtol=0.1)


def test_pickling_and_from_mcmc(finished):
    restored = pickle.loads(pickle.dumps(finished))
    np.testing.assert_array_equal(restored.get_samples()["gamma"], finished.get_samples()["gamma"])
    posterior = sip.Posterior.from_mcmc(restored)
    assert posterior.partition("vi").max() == 2 and posterior.data.columns[0] == "bill_length_mm"


@pytest.mark.extended
def test_warmup_pickle_and_continue():
    mcmc = sampler(jit_model_args=True, kernel={"store_allocations": False, "sweeps_per_draw": 2})
    mcmc.warmup(KEY, Y)
    with pytest.raises(ValueError, match="Call mcmc.run"):
        sip.Posterior.from_mcmc(mcmc)
    steps = mcmc.post_warmup_state.chain.log_steps
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, Y)
    assert_finds(mcmc, [900, 1100])
    assert "allocations" not in mcmc.get_samples()
    assert mcmc.last_state.chain.sweeps_done == 180 and mcmc.last_state.chain.log_steps == steps
    with pytest.raises(ValueError, match="post_warmup_state = None"):
        mcmc.run(KEY, np.hstack([Y, Y**2]))


@pytest.mark.parametrize("jit_model_args", [False, True])
def test_a_second_run_uses_the_new_data(jit_model_args):
    mcmc = sampler(jit_model_args=jit_model_args)
    for y, centres in ((Y, [900, 1100]), (Y - 3000, [-2100, -1900])):
        mcmc.run(KEY, y[:, 0])
        assert_finds(mcmc, centres)


def test_sequential_chains_start_from_their_partitions():
    labels = np.repeat([[5, 9], [9, 5]], 20, 1)
    mcmc = sampler(num_chains=2, chain_method="sequential", num_warmup=0)
    mcmc.run(KEY, Y, init_params={"allocations": labels})
    np.testing.assert_array_equal(mcmc.get_samples(True)["allocations"][:, 0], labels == 9)
    with pytest.raises(ValueError, match="3 clusters, but the model allows 2"):
        sampler().run(KEY, Y, init_params={"allocations": np.arange(40) % 3})


@pytest.mark.extended
def test_log_joint_unrepelled_weight_and_pressed_capacity(float64):
    spec = oracle.Spec(gamma=(12.0, 4.0), rate=20.0, capacity=3, rows=3)
    y = np.array([[0.0, 1.0], [3.0, -2.0], [-2.0, 4.0]])
    mcmc = sampler(
        models.from_spec(spec).replace(standardize=True), kernel={"moves": "paper"}, num_samples=2000
    )
    mcmc.run(KEY, y)
    draws = jax.device_get(mcmc.get_samples())
    at_capacity = draws["num_components"] == 3
    np.testing.assert_array_equal(mcmc.get_extra_fields()["at_capacity"], at_capacity)
    line = mcmc.sampler.get_diagnostics_str(mcmc.last_state)
    assert f"{at_capacity.mean():.0%} of the draws at max_components" in line
    with pytest.warns(CapacityWarning, match="max_components=3"):
        sip.Posterior.from_mcmc(mcmc)
    centre, scale = y.mean(0), y.std(0)
    for index in range(10):
        draw = {name: value[index] for name, value in draws.items()}
        draw.update(
            means=(draw["means"] - centre) / scale, covariances=draw["covariances"] / np.outer(scale, scale)
        )
        jacobian = (3 + 4 * draw["num_components"]) * np.log(scale).sum()
        expected = oracle.log_joint(spec, draw, (y - centre) / scale) - jacobian
        np.testing.assert_allclose(mcmc.get_extra_fields()["log_joint"][index], expected, rtol=1e-9)
    full = draws["weights"][draws["num_components"] == 3]
    assert np.abs(full[:, 0] - full[:, 1]).mean() > 1.3 * np.abs(full[:, 0] - full[:, 2]).mean()


@pytest.mark.parametrize(
    "name", ["full", *(pytest.param(name, marks=pytest.mark.extended) for name in list(models.FAMILIES)[1:])]
)
def test_a_whole_run_lowers_for_cuda_without_callbacks(name, accelerator_path):
    start_chain.clear_cache()
    y = sip.data.penguins()[0].to_numpy(copy=True)
    y[0, 0] = y[0, 0] if name == "custom" else np.nan
    model = sip.SIPMixture(**models.FAMILIES[name], missing="error" if name == "custom" else "impute")

    def run(key):
        mcmc = sampler(model)
        mcmc.run(key, y)
        return mcmc.get_samples(), mcmc.get_extra_fields()

    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(KEY)
    assert_stays_on_the_gpu(exported.mlir_module())
    assert exported.platforms == ("cuda",)
    # A GPU adds scattered values in no fixed order, so the same seed would not give the same draws.
    scatters = re.findall(r'"stablehlo\.scatter".*?stablehlo\.return', exported.mlir_module(), re.DOTALL)
    assert not any(re.search(r"stablehlo\.add .*f32", scatter) for scatter in scatters)


@pytest.mark.parametrize("form", [pd.DataFrame, lambda y: {"a": y[:, 0]}, np.ndarray.tolist])
def test_jit_model_args_names_the_remedy_for_what_is_no_array(form):
    with pytest.raises(TypeError, match="takes arrays only.*leave jit_model_args out"):
        sampler(jit_model_args=True).run(KEY, form(Y))
