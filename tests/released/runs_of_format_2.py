"""The runs behind `format_2/`: an index, shapes, types and limits. As a script, it writes those fixtures."""

import sys
from pathlib import Path

import pandas as pd

import sip_numpyro as sip

from .runs import WITH_GAPS, Y, write_fixtures

SPECIES = sip.data.penguins()[1]
NAMED = WITH_GAPS.set_axis(pd.Index([f"bird {row}" for row in range(len(Y))], name="ring"))
MIXED = pd.DataFrame(
    {
        "bill": NAMED["bill_length_mm"].clip(upper=52.0),
        "depth": NAMED["bill_depth_mm"].round(),
        "hectograms": NAMED["body_mass_g"] // 100,
        "species": pd.Categorical(SPECIES),
    }
)

RUNS = {
    "skewed": {"y": NAMED, "model": sip.SIPMixture(family="skewed", missing="impute")},
    "mixed": {
        "y": MIXED,
        "model": sip.SIPMixture(
            family="student_t",
            column_types={"depth": "rounded", "hectograms": "count"},
            limits={"bill": (None, 52.0)},
            missing="impute",
        ),
    },
}


def answers(posterior, run):
    """What must not change once the draws are fixed."""
    return {
        "num_clusters": posterior.num_clusters().tolist(),
        "similarity": posterior.similarity([0, 160, 300]).tolist(),
        "log_density": posterior.log_density(run["y"][:5]).tolist(),
    }


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]), RUNS, answers)
