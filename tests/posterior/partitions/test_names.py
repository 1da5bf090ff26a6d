"""Names of clusters, and the summaries of another model's draws."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import sip_numpyro as sip
from sip_numpyro import ConvergenceWarning

ORDER = {2: "_long $bill^$", 0: "short", 1: "heavy"}


def test_names_reach_every_table_plot_and_file(posterior, tmp_path):
    y, species = sip.data.penguins()
    posterior.named(ORDER).save(tmp_path / "a.nc")
    named, names = sip.load(tmp_path / "a.nc"), list(ORDER.values())
    rows, before = named.to_frame(), posterior.to_frame()
    assert named.names == names and rows.cluster.tolist() == before.cluster.map(ORDER).tolist()
    np.testing.assert_allclose(rows.probability_heavy, before.probability_1, atol=1e-6)
    assert np.array(names)[named.predict(y)].tolist() == rows.cluster.tolist()
    assert named.classification_table().index.tolist() == names and posterior.names == [0, 1, 2]
    assert named.outcomes(species).loc["species=Gentoo"].estimate.idxmax() == "heavy"
    assert named.clusters().to_frame().loc[("heavy", "means[body_mass_g]"), "mean"] > 5000
    assert all(name in str(named.summary(named.partition())) for name in names)
    assert named.named({"heavy": "c", "short": "b", 0: "a"}).to_frame().cluster.iloc[0] == "b"
    for draw in (sip.plots.profiles, lambda p: sip.plots.overview(p)[0, 0]):
        (ax := draw(named)).figure.canvas.draw()
        assert [text.get_text().rpartition(" ")[0] for text in ax.get_legend().get_texts()] == names
    plt.close("all")


def test_labels_keep_their_names(posterior):
    labels = posterior.partition()
    for names in (np.array(["z", "y", "x"]), np.array([3, 1, 2])):
        rows = posterior.to_frame(names[labels])
        assert rows.cluster.tolist() == names[labels].tolist()
        np.testing.assert_allclose(rows[f"probability_{names[1]}"], posterior.to_frame().probability_1)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a", "b"], "There are 3"),
        (["a", "a", "b"], "must differ"),
        ({5: "a"}, "no cluster 5"),
        ("abc", "a list"),
    ],
)
def test_bad_names(posterior, names, message):
    with pytest.raises((ValueError, TypeError), match=message):
        posterior.named(names)


def test_rows_far_from_the_fitted_ones_draw_a_warning(posterior):
    y = sip.data.penguins()[0]
    for changed in (y.assign(body_mass_g=y.body_mass_g / 1000), y.head(1).assign(body_mass_g=40_000)):
        with pytest.warns(UserWarning, match="far outside the fitted rows, in column.s. 'body_mass_g'"):
            posterior.predict(changed)
    assert len(posterior.predict(y.head(1).assign(body_mass_g=6500))) == 1


def test_from_allocations_undoes_label_switching(posterior):
    rng, draws = np.random.default_rng(0), posterior.samples
    order, each = rng.permuted(np.tile(np.arange(20), (4000, 1)), axis=1), np.arange(4000)[:, None]
    allocations = order.argsort(1)[each, draws["allocations"]].reshape(4, 1000, -1)
    found = sip.from_allocations(
        allocations, {"centres": draws["means"][each, order].reshape(4, 1000, 20, 4)}
    )
    assert np.mean(found.partition() == posterior.partition()) > 0.99
    assert found.num_clusters().equals(posterior.num_clusters())
    np.testing.assert_allclose(found.similarity(), posterior.similarity(), atol=1e-6)
    np.testing.assert_allclose(
        found.clusters().mean["centres"], posterior.clusters().mean["means"], rtol=1e-3
    )
    assert found.credible_ball().radius == pytest.approx(posterior.credible_ball().radius)
    assert sip.plots.similarity(found).images and sip.plots.num_clusters(found).patches
    plt.close("all")


def test_from_allocations_warns_and_refuses():
    stuck = np.repeat([[[0, 0, 1, 1]], [[0, 1, 0, 1]]], 200, 1)
    with pytest.warns(ConvergenceWarning, match="for the partition") as caught:
        sip.from_allocations(1000 * stuck)
    assert "chains disagree" in str(caught[0].message)
    for allocations, params, message in [
        (stuck[0, 0], None, "needs .chains, draws, rows"),
        (stuck / 2, None, "whole numbers"),
        (stuck + 1, {"means": np.zeros((2, 200, 2))}, "from 0"),
        (stuck, {"sigma": np.zeros((2, 200))}, "'sigma'. has the shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            sip.from_allocations(allocations, params)
