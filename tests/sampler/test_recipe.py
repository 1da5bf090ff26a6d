"""Which moves a table gets, what they report, and what the kernel does when NumPyro changes."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, Gibbs

import sip_numpyro as sip
from sip_numpyro.numerics.rows import Rows
from sip_numpyro.sampler import callers, sweep, warmup
from sip_numpyro.sampler.chain import TUNED, Chain, Plan
from sip_numpyro.sampler.problem import build_problem
from sip_numpyro.sampler.recipe import Context, Tuning, recipe
from sip_numpyro.sampler.transition import Pace, advance

from ..support.monte_carlo import assert_same_mean


def moves_of(num_rows):
    problem = build_problem(
        sip.SIPMixture(), np.random.default_rng(0).normal(size=(num_rows, 6)), None, Plan(), check=True
    )
    context = Context(Rows.of(problem.data.matrix), problem.prior, problem.plan, None, None, None)
    groups = recipe(context, Tuning(0, False, dict.fromkeys(TUNED, 1.0)))
    return [type(getattr(move, "move", move)).__name__ for group in groups for move in group.moves]


def test_the_moves_depend_on_neither_the_device_nor_the_rows(monkeypatch):
    usual = moves_of(100)
    assert {"Hamiltonian", "SequentialSplitMerge", "CollapsedAllocations"} < set(usual) and moves_of(
        20_000
    ) == usual
    monkeypatch.setenv("SIP_NUMPYRO_PATH", "accelerator")
    assert moves_of(100) == moves_of(20_000) == usual


@pytest.mark.parametrize(("rows", "family"), [(50, "student_t"), (6000, None)])
def test_a_sweep_is_traced_once_however_few_numbers_a_batch_has(rows, family, monkeypatch):
    """A batch that began inside a loop would leak out of it."""
    problem = build_problem(
        sip.SIPMixture(family=family), sip.data.simulate(rows)[0], None, Plan(), check=True
    )
    traces, rng = [], sweep.RandomNumbers
    monkeypatch.setattr(sweep, "RandomNumbers", lambda key, batch: rng(key, 1))
    monkeypatch.setattr(sweep, "recipe", lambda *given, real=sweep.recipe: traces.append(1) or real(*given))

    def run(chain, pace):
        return advance(
            jax.random.key(0), chain, Rows.of(problem.data.matrix), problem.prior, pace, problem.plan, 2
        )

    jax.eval_shape(run, problem.chain_shapes(), Pace(*np.ones(3, np.int32)))
    assert len(traces) == 1


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_acceptance_rate_counts_only_the_sweeps_that_ran_its_move():
    """After warm-up this move runs in every third sweep."""
    y, model = np.random.default_rng(0).normal(size=(6, 1)), sip.SIPMixture(family="student_t")
    run = {"num_warmup": 0, "num_samples": 3000, "sweeps_per_draw": 1, "progress_bar": False}
    rates = sip.fit(y, model, **run).to_arviz()["sample_stats"]["accept_split_merge"].values
    assert rates[:, ::3].mean() > 0.05
    assert_same_mean(rates, rates[:, ::3])


def test_the_start_under_a_gibbs_that_cannot_be_read(monkeypatch):
    def renamed(self, given):
        return callers.chosen_under_gibbs(given)

    monkeypatch.setattr(Gibbs, "init", renamed)
    monkeypatch.setattr(MCMC, "run", lambda self: callers.jits_model_args())
    with pytest.warns(UserWarning, match="starts from its own k-means partition"):
        assert Gibbs.init(None, {"weights": np.ones(2)}) == set()
    assert MCMC.run(object()) is False


@pytest.mark.parametrize("warmup_sweeps", [0, 1, 100, 5000])
def test_the_tries_are_cold_before_the_warm_up_ends(warmup_sweeps):
    problem = build_problem(sip.SIPMixture(), sip.data.simulate(100)[0], None, Plan(), check=True)
    context = Context(Rows.of(problem.data.matrix), problem.prior, problem.plan, None, None, None)
    chain = Chain.new(None, warmup_sweeps)._replace(
        mixture=SimpleNamespace(size=3), sweeps_done=np.arange(6000)
    )
    temperatures = warmup.tuning(chain, 0, context).temperature
    assert (temperatures[warmup_sweeps:] == 1).all() and (temperatures[0] > 10) == (warmup_sweeps > 0)
