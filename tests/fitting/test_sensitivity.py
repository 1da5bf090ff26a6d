"""Grids of fits."""

import matplotlib.pyplot as plt
import pytest

import sip_numpyro as sip

from ..support import models


@pytest.mark.filterwarnings("ignore:At gamma")
def test_a_sensitivity_grid_compiles_once(compilations):
    model = sip.SIPMixture(num_components=5)
    study = sip.sensitivity(
        models.SIMULATION,
        model,
        gamma=[0, 5.0],
        zeta=[0.1, 1],
        num_warmup=1000,
        num_samples=200,
        progress_bar=False,
    )
    assert len(compilations) <= 1
    assert study.row_labels == ["gamma = 0", "gamma = 5"] and study.posteriors[1][1].model.zeta == 1
    free, repelled = (row[0].samples["weights"].max(1).mean() for row in study.posteriors)
    assert repelled > free + 0.05
    assert sip.plots.sensitivity_counts(study)[0, 1].get_title() == "zeta = 1"
    plt.close("all")
