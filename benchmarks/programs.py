"""Kernels and loops in the compiled sweep of four chains, on the CPU path and on the accelerator path.

Both are compiled for this machine's device, so without a GPU the kernels are those of XLA's CPU compiler.
"""

import dataclasses
import os
import re
from collections import Counter
from unittest import mock

import jax
import numpy as np
import pandas as pd

import sip_numpyro as sip
from sip_numpyro.numerics.backend import SWITCH, on_accelerator_path
from sip_numpyro.numerics.rows import Rows
from sip_numpyro.sampler.chain import Chain, Plan
from sip_numpyro.sampler.problem import pose
from sip_numpyro.sampler.recipe import Context
from sip_numpyro.sampler.sweep import sweep

NUM_CHAINS = 4
KERNELS = {"fusion", "custom-call", "dot", "reduce", "reduce-window", "sort", "scatter", "copy"}
TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


def compiled_text(y: np.ndarray) -> str:
    """The compiled code of a sweep in which every move is due."""
    problem = pose(sip.SIPMixture(), y, None, Plan(), check=True)
    rows, mixture = Rows.of(problem.data.matrix), problem.chain_shapes().mixture

    def one(key: jax.Array, mixture: object, blocks: jax.Array) -> object:
        own = dataclasses.replace(rows, blocks=blocks)
        return sweep(key, Chain.new(mixture, 0), Context.of(own, problem.prior, problem.plan))

    arguments = jax.eval_shape(
        lambda: (jax.random.key(0), jax.tree.map(jax.numpy.zeros_like, mixture), rows.blocks)
    )
    if not on_accelerator_path():
        return jax.jit(one).lower(*arguments).compile().as_text()
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((NUM_CHAINS, *x.shape), x.dtype), arguments)
    return jax.jit(jax.vmap(one)).lower(*batch).compile().as_text()


def counts(text: str, assumed_trips: int) -> Counter:
    """As written and as run. Each branch counts as taken, and a loop of unknown length as so many trips."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    found: Counter = Counter()

    def visit(name: str, times: int) -> None:
        for line in bodies[name].splitlines():
            if not (operation := re.search(r" = .*? ([a-z][a-z-]*)\(", line)):
                continue
            if operation[1] in KERNELS:
                found.update({"kernels": 1, "kernel runs": times})
            elif operation[1] == "while":
                fixed = TRIPS.search(line)
                trips = int(fixed[1]) if fixed else assumed_trips
                found.update({"fixed loops" if fixed else "other loops": 1, "loop trips": times * trips})
                visit(re.search(r"body=%([\w.-]+)", line)[1], times * trips)
            elif operation[1] in ("call", "conditional"):
                called = re.search(
                    r"(?:to_apply|branch_computations|true_computation)=(.*?)(, metadata|$)", line
                )[1]
                for callee in re.findall(r"%([\w.-]+)", called):
                    visit(callee, times)

    visit(re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1], 1)
    return found


def run() -> None:
    lines = {}
    for path in ("cpu", "accelerator"):
        with mock.patch.dict(os.environ, {SWITCH: path}):
            jax.clear_caches()
            found = counts(compiled_text(sip.data.simulate(100_000)[0]), assumed_trips=5)
        for name in ("kernel runs", "loop trips") if path == "cpu" else ():
            found[name] *= NUM_CHAINS
        lines[path] = found
    jax.clear_caches()
    print(pd.DataFrame(lines).fillna(0).astype(int).to_string())
