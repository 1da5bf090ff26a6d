"""Options of ``MCMC`` and of the model, in a table of runs that holds every pair of them."""

import contextlib
import itertools
import sys

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC

import sip_numpyro as sip

from ..support.models import FAMILIES
from .test_devices import run_together

METHODS = ("sequential", "vectorized", "parallel")
SWITCHES = ("progress_bar", "jit_model_args", "thinning", "continuation", "random_size", "gaps", "float64")
LEVELS = [METHODS, tuple(FAMILIES), *[(0, 1)] * len(SWITCHES)]
TRUTH = np.repeat([0, 1], [40, 20])
Y = np.array([[-3.0, 2.0, 1.0], [3.0, -1.0, -1.0]])[TRUTH] + np.random.default_rng(0).normal(size=(60, 3))


def pairs_in(run):
    return set(itertools.combinations(enumerate(run), 2))


def table_of_runs():
    """Greedily, the run that holds most of the pairs that are left."""
    runs = {run: pairs_in(run) for run in itertools.product(*LEVELS)}
    left = set().union(*runs.values())
    while left:
        best = max(runs, key=lambda run: len(runs[run] & left))
        left -= runs[best]
        yield best


RUNS = list(table_of_runs())
# One for each method; the others count as slow.
USUAL = {next(run for run in RUNS if run[0] == method) for method in METHODS}


def check_run(method, family, *switches):
    on = {name: bool(int(value)) for name, value in zip(SWITCHES, switches, strict=True)}
    model = sip.SIPMixture(
        num_components=None if on["random_size"] else 2,
        max_components=10,
        missing="impute" if on["gaps"] else "error",
        **FAMILIES[family],
    )
    y = Y.copy()
    y[[0, 59], 1] = np.nan if on["gaps"] else y[[0, 59], 1]
    with jax.enable_x64() if on["float64"] else contextlib.nullcontext():
        mcmc = MCMC(
            sip.SIPKernel(model),
            num_warmup=200,
            num_samples=300,
            num_chains=2,
            chain_method=method,
            thinning=1 + on["thinning"],
            jit_model_args=on["jit_model_args"],
        )
        mcmc.progress_bar = on["progress_bar"]  # in CI, NumPyro overrules the argument
        mcmc.run(jax.random.key(0), y)
        if on["continuation"]:
            mcmc.post_warmup_state = mcmc.last_state
            mcmc.run(mcmc.last_state.rng_key, y)
        posterior = sip.Posterior.from_mcmc(mcmc)
    draws = posterior.samples
    assert mcmc.chain_method == method and draws["weights"].dtype.itemsize == 4 + 4 * on["float64"]
    assert len(draws["weights"]) == 600 // (1 + on["thinning"])
    assert not np.allclose(*mcmc.get_samples(True)["gamma"])
    assert all(np.isfinite(value).all() for value in (*draws.values(), *mcmc.get_extra_fields().values()))
    assert (mcmc.last_state.chain.sweeps_done == 500 + 300 * on["continuation"]).all()
    np.testing.assert_array_equal(posterior.partition("vi"), TRUTH)
    centres = [Y[:40].mean(0), Y[40:].mean(0)]
    np.testing.assert_allclose(posterior.summary(TRUTH).clusters.mean["means"], centres, atol=0.25)
    if on["gaps"]:
        np.testing.assert_allclose(posterior.imputed()["mean"], [2, -1], atol=1)


def test_the_table_holds_every_pair():
    for (i, first), (j, second) in itertools.combinations(enumerate(LEVELS), 2):
        absent = set(itertools.product(first, second)) - {(run[i], run[j]) for run in RUNS}
        assert not absent


@pytest.mark.parametrize(
    "run",
    [pytest.param(run, marks=pytest.mark.extended if run in USUAL else pytest.mark.slow) for run in RUNS],
    ids=lambda run: "-".join(map(str, run)),
)
def test_options_work_together(run):
    if run[0] == "parallel":
        run_together(["-m", __name__, *run])
    else:
        check_run(*run)


if __name__ == "__main__":
    numpyro.set_host_device_count(2)
    check_run(*sys.argv[1:])
