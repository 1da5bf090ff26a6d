"""What the figures show."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import sip_numpyro as sip
from sip_numpyro.posterior.posterior import analysis_of
from sip_numpyro.tables.table import Table

from ..support.models import posterior_of


def test_the_overview_follows_the_given_labels(posterior):
    labels = np.arange(342) % 2
    matrix = sip.plots.overview(posterior, labels=labels)[1, 0].images[0].get_array()
    assert matrix[:171, :171].sum() == pytest.approx(posterior.similarity(range(0, 342, 2)).sum())
    plt.close("all")


def test_plots_use_the_given_axes_and_keep_names_as_text(posterior):
    record, names = analysis_of(posterior).record, ("$a^$ b", "c", "d", "e")
    renamed = posterior_of(record.sites, Table(record.y.values, names))
    figure, axes = plt.subplots(2, 2)
    assert sip.plots.clusters(renamed, axes[0, 0], columns=names[:2]) is axes[0, 0]
    assert len(axes[0, 0].patches) == 3 and axes[0, 0].get_xlabel() == names[0]
    assert len(sip.plots.density(renamed, axes[0, 1]).collections) == 2
    curve = sip.plots.density(renamed, axes[1, 0], columns=[0]).lines[0]
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(1, abs=0.01)
    assert sum(
        bar.get_height() for bar in sip.plots.num_clusters(renamed, axes[1, 1]).patches
    ) == pytest.approx(2, abs=0.01)
    figure.canvas.draw()
    assert len(sip.plots.traces(posterior)[0, 1].lines) >= 4
    plt.close("all")


def test_ternary_plot_vanishes_where_the_repelled_weights_meet():
    heights = sip.plots.ternary(sip.GeneralizedSelbergDirichlet([2, 5, 2], 1.0)).collections[0].get_array()
    assert heights.max() == 1 and (heights == 0).sum() >= 61
    with pytest.raises(ValueError, match="three weights"):
        sip.plots.ternary(sip.SelbergDirichlet(1.0, 1.0, 4))
    plt.close("all")
