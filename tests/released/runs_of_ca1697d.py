"""The runs behind `ca1697d/`. As a script under that commit, it writes those fixtures."""

import inspect
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import sip_numpyro as sip
from sip_numpyro.sklearn import SIPClustering

from .runs import SHORT, write_fixtures

rng = np.random.default_rng(0)
IS_CASE = np.arange(200) % 5 < 2
STUDY = pd.DataFrame(
    {
        "score": rng.normal(2.5 * IS_CASE).round(3),
        "pain": np.clip(rng.normal(2 + 2 * IS_CASE, 0.8).round(), 1, 5),
        "age": rng.normal(50 + 5 * IS_CASE, 10).round(),
        "sick_days": rng.poisson(3 + 5 * IS_CASE),
        "design": 1.0 + np.arange(200) % 3,
        "known": pd.Series("case", range(200)).where(IS_CASE & (np.arange(200) < 100)),
    }
)
X = np.column_stack([np.ones(200), rng.normal(size=200)])
LINES = (X * np.where(IS_CASE[:, None], [1, 2], [-1, -1])).sum(1) + 0.5 * rng.normal(size=200)
COMMAND = (
    "fit study.csv --columns score --rounded pain --known-labels known --outcomes sick_days --predictors age "
    "--weights design --num-components 2 --num-chains 2 --num-warmup 100 --num-samples 100 --quiet --out out"
)


def scale():
    numpyro.sample("scale", dist.HalfNormal(1.0))


def line(coefficients, params, x):
    return dist.Normal(x @ coefficients, params["scale"])


RUNS = {
    "labelled": {
        "y": STUDY[["score"]],
        "model": sip.SIPMixture(num_components=2),
        "known_labels": STUDY.known,
    },
    "shared": {
        "y": LINES,
        "covariates": X,
        "model": sip.SIPMixture(num_components=2, family=sip.Family(line, shared=scale)),
    },
}


def answers(posterior, run):
    """What must not change once the draws are fixed."""
    covariates = run["covariates"][:5] if "covariates" in run else None
    pointwise = posterior.to_arviz(log_likelihood=True)["log_likelihood"]["y"].values
    return {
        "shares": posterior.clusters().mean["weights"].tolist(),
        "probabilities": posterior.to_frame()["probability"].tolist()[95:105],
        "log_density": posterior.log_density(run["y"][:5], covariates).tolist(),
        "log_likelihood": pointwise.mean((0, 1))[95:105].tolist(),
    }


def command(folder, words):
    call = [sys.executable, "-m", "sip_numpyro", *words.split()]
    return subprocess.run(call, cwd=folder, capture_output=True, text=True, check=True).stdout


def interface():
    """Each public name with its arguments, of which those before a star may be given by position."""
    owners = {"sip": sip, "plots": sip.plots, "data": sip.data}
    found = {f"{own}.{name}": getattr(x, name) for own, x in owners.items() for name in x.__all__}
    for kind in (sip.Posterior, sip.SIPMixture, SIPClustering):
        own = [base for base in kind.__mro__ if base.__module__.startswith("sip_numpyro")]
        names = {name for base in own for name in vars(base) if name == "__call__" or name[0] != "_"}
        found |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in sorted(names)}
    found["SIPClustering"] = SIPClustering

    def arguments(thing):
        every = inspect.signature(thing).parameters.values() if callable(thing) else ()
        by_position = [x.name for x in every if x.kind == x.POSITIONAL_OR_KEYWORD]
        return [*by_position, "*", *(x.name for x in every if x.kind == x.KEYWORD_ONLY)]

    flags = {
        f"sip-numpyro {name}": [
            "*",
            *sorted(set(re.findall(r"--[a-z][a-z-]+[a-z]", command(".", f"{name} -h")))),
        ]
        for name in ("demo", "fit", "report", "predict", "check")
    }
    return {name: arguments(thing) for name, thing in found.items()} | flags


def write_studies(folder):
    """A finished study, and one that its time limit stopped. They keep the path of the working folder."""
    STUDY.to_csv("study.csv", index=False)
    command(".", f"{COMMAND} --time-limit 0.001")
    shutil.copy("out/checkpoint.nc", folder / "command_checkpoint.nc")
    command(".", COMMAND)
    command(".", "report out/posterior.nc --names ill well --out named")
    shutil.copy("named/posterior.nc", folder / "command_posterior.nc")
    shutil.copy("named/clusters.csv", folder / "command_clusters.csv")


if __name__ == "__main__":
    write_fixtures(folder := Path(sys.argv[1]), RUNS, answers)
    merged = sip.fit(STUDY[["score", "age"]], sip.SIPMixture(num_components=3), **SHORT).merged(2)
    merged.save(folder / "merged_posterior.nc")
    merged.to_frame().round(6).to_csv(folder / "merged_rows.csv", index=False)
    write_studies(folder)
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in interface().items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
