"""The time to a first answer with an empty cache, and the memory that further lengths keep.

Set SIP_NUMPYRO_PEER to a checkout of another commit, and it takes turns with this one.
"""

import os
from pathlib import Path

from .common import report
from .scale import fresh_process

PROGRAM = """
import sys, time, warnings
sys.path.insert(0, {root!r})
import numpy as np, pandas as pd, psutil
from sip_numpyro import SIPMixture, fit

warnings.simplefilter("ignore")
rng, total = np.random.default_rng(0), 0.0
for rows in {lengths}:
    group, model = np.arange(rows) % 3, None
    y = pd.DataFrame(5 * np.eye(4)[group] + rng.normal(size=(rows, 4)), columns=list("abcd"))
    if {is_mixed}:
        y = y.assign(b=y.b.round(), c=rng.poisson(1 + 5 * group), d=pd.Categorical((y.d > 1) + group))
        model = SIPMixture(column_types={{"b": "rounded", "c": "count"}})
    began = time.perf_counter()
    fit(y, model, progress_bar=False).partition()
    total += time.perf_counter() - began
    print(f"{{rows}} rows: {{total:.1f}} s, {{psutil.Process().memory_info().rss / 1e9:.2f}} GB", end="; ")
"""


def run() -> None:
    roots = {"this": str(Path(__file__).parents[1]), "peer": os.environ.get("SIP_NUMPYRO_PEER")}
    for work, lengths in {"four measurements": (150, 230, 700), "mixed types": (300,)}.items():
        for name, root in roots.items():
            if root:
                program = PROGRAM.format(root=root, lengths=lengths, is_mixed=work == "mixed types")
                report(f"{work}, {name} checkout; running totals", fresh_process(program))
