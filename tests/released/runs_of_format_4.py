"""The runs behind `format_4/`: labels with their own rates, and a standardised family. A script, too."""

import sys
from pathlib import Path

import sip_numpyro as sip

from . import runs_of_ca1697d
from .runs import SHORT, write_fixtures
from .runs_of_ca1697d import answers

RUNS = runs_of_ca1697d.RUNS | {"shared": runs_of_ca1697d.RUNS["shared"] | {"y": runs_of_ca1697d.LINES + 500}}
LONG_RUN = {"y": sip.data.simulate(6000)[0], **SHORT, "num_warmup": None, "sweeps_per_draw": 1}

if __name__ == "__main__":
    write_fixtures(folder := Path(sys.argv[1]), RUNS, answers)
    sip.fit(**LONG_RUN, time_limit=1e-3, checkpoint=folder / "subsample_checkpoint.nc")
