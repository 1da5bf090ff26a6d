"""Effective draws a second, and the time of long fits, beside another commit.

Set SIP_NUMPYRO_PEER to a checkout of that commit. Both fit the model that 16647dd had as its default.
"""

import json
import os
import pickle
import tempfile
from pathlib import Path

import numpy as np

import sip_numpyro as sip

from . import data_sets
from .common import SIMULATION, report
from .scale import fresh_process

PROGRAM = """
import json, pickle, sys, time, warnings
sys.path.insert(0, {root!r})
import numpy as np, numpyro.distributions as dist
import sip_numpyro as sip
from numpyro.diagnostics import effective_sample_size

warnings.simplefilter("ignore")
y, settings, run = pickle.load(open({path!r}, "rb"))
usual = dict(num_components=sip.ShiftedGeometric(3.0), cov_scale=dist.LogUniform(0.05, 100.0))
model = sip.SIPMixture(**(settings or dict(usual, cov_factor=True)))
if run:
    sip.fit(y, model, num_chains=1, num_warmup=0, num_samples=1, progress_bar=False)
began = time.perf_counter()
posterior = sip.fit(y, model, progress_bar=False, **run)
seconds = time.perf_counter() - began
log_rows = posterior.to_arviz()["sample_stats"]["log_rows"].values.astype(float)
print(json.dumps([seconds, float(effective_sample_size(log_rows))]))
"""
# Cells times sweeps for each draw, so that a small table still takes some seconds.
WORK_PER_DRAW = 4000


def _both(y: np.ndarray, settings: dict, run: dict) -> list[list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "work").write_bytes(pickle.dumps((y, settings, run)))
        roots = str(Path(__file__).parents[1]), os.environ["SIP_NUMPYRO_PEER"]
        return [json.loads(fresh_process(PROGRAM.format(root=root, path=str(path)))) for root in roots]


def run() -> None:
    if "SIP_NUMPYRO_PEER" not in os.environ:
        print("Skipped: set SIP_NUMPYRO_PEER to a checkout of the commit to compare with.")
        return
    published = {"gamma": 0.25, "cov_scale": 1, "cov_df": 2, "standardize": False}
    tables = [("simulation", SIMULATION, {**published, "num_components": sip.SparsePoisson(3.0)})]
    tables += [(data.name, np.asarray(data.y, float), {}) for data in data_sets.labelled()]
    ratios = []
    for name, y, settings in tables:
        effort = {"num_warmup": 200, "sweeps_per_draw": max(WORK_PER_DRAW // y.size, 1)}
        (ours, our_draws), (theirs, their_draws) = _both(y, settings, effort)
        ratios.append((theirs / ours, our_draws / ours / (their_draws / theirs)))
        report(
            name, "sweeps a second {:.2f}, effective draws a second {:.2f} of the peer's".format(*ratios[-1])
        )
    report("geometric means of the labelled tables", str(np.exp(np.log(ratios[1:]).mean(0)).round(2)))
    for rows in (100_000, 1_000_000):
        (ours, _), (theirs, _) = _both(sip.data.simulate(rows)[0], {}, {})
        report(f"{rows:,} rows, with compilation", f"{ours:.0f} s against {theirs:.0f} s")
