"""The runs behind `format_3/`. As a script, it writes those fixtures."""

import sys
from pathlib import Path

import numpy as np

import sip_numpyro as sip

from .runs import SHORT, write_fixtures
from .runs_of_format_2 import NAMED, answers

RUNS = {
    "steps": {
        "y": NAMED.assign(body_mass_g=(NAMED["body_mass_g"] - 3000).clip(lower=0)),
        "model": sip.SIPMixture(
            max_components=6,
            resolution={"bill_depth_mm": 0.1, "body_mass_g": 25},
            transforms={"bill_length_mm": "log", "body_mass_g": "sqrt"},
            limits={"body_mass_g": (0, None)},
            missing="impute",
        ),
    }
}

COUNTS, WEIGHTS = np.arange(len(NAMED)) % 3, 1.0 + np.arange(len(NAMED)) % 2


def annotated():
    """With known labels, frequencies, names and weights."""
    known = {NAMED.index[1]: "first"}
    model = sip.SIPMixture(num_components=2, missing="impute")
    posterior = sip.fit(NAMED, model, known_labels=known, frequencies=COUNTS, **SHORT)
    return posterior.named({"new 1": "other", "first": "first"}).weighted(WEIGHTS)


if __name__ == "__main__":
    (posterior := annotated()).save(Path(sys.argv[1], "annotated_posterior.nc"))
    posterior.summary().to_frame().to_csv(Path(sys.argv[1], "annotated_profiles.csv"))
    write_fixtures(Path(sys.argv[1]), RUNS, answers)
