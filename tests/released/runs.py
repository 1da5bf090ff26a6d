"""The runs behind the saved files. Run as a script under a release, it writes that release's fixtures."""

import json
import sys
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

import sip_numpyro as sip

Y = sip.data.penguins()[0]
WITH_GAPS = Y.mask(np.arange(Y.size).reshape(Y.shape) % 97 == 0)
SCALED = (Y - Y.mean()) / Y.std()
SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 20, "progress_bar": False}


def noise_prior():
    numpyro.sample("noise", dist.LogNormal(-1.0, 0.5))


def regression(slopes, params, x):
    return dist.Normal(x @ slopes, params["noise"])


RUNS = {
    "default": {"y": Y},
    "diagonal": {
        "y": WITH_GAPS,
        "model": sip.SIPMixture(
            num_components=3, covariance="diagonal", missing="impute", rho=0.5, symmetric=False
        ),
    },
    "family": {
        "y": SCALED["body_mass_g"],
        "covariates": SCALED[["bill_depth_mm", "flipper_length_mm"]],
        "model": sip.SIPMixture(num_components=2, family=sip.Family(regression, noise_prior)),
    },
}


def answers(posterior, run):
    """What must not change once the draws are fixed."""
    covariates = run["covariates"][:5] if "covariates" in run else None
    labels = posterior.partition("binder")
    return {
        "num_clusters": posterior.num_clusters().tolist(),
        "binder_loss": posterior.expected_loss(labels, "binder"),
        "similarity": posterior.similarity([0, 160, 300]).tolist(),
        "means": posterior.summary(labels).clusters.mean["means"][0].tolist(),
        "log_density": posterior.log_density(run["y"][:5], covariates).tolist(),
        "imputed": posterior.imputed()["mean"].tolist(),
    }


def write_fixtures(folder, runs, answers):
    found = {}
    for name, run in runs.items():
        posterior = sip.fit(**run, **SHORT, checkpoint=folder / f"{name}_checkpoint.nc")
        posterior.save(folder / f"{name}_posterior.nc")
        found[name] = answers(posterior, run)
    (folder / "answers.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]), RUNS, answers)
