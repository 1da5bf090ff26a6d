"""The run behind `format_3/`: resolutions and transforms. As a script, it writes those fixtures."""

import sys
from pathlib import Path

import sip_numpyro as sip

from .runs import write_fixtures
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

if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]), RUNS, answers)
