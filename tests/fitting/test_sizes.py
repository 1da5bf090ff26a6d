"""``compare_sizes``."""

import arviz
import numpy as np
import pandas as pd
import pytest
from sklearn.mixture import GaussianMixture

import sip_numpyro as sip
from sip_numpyro.posterior.criteria import num_parameters
from sip_numpyro.posterior.posterior import analysis_of

Y = sip.data.penguins()[0]


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_scores_are_those_of_arviz_and_of_maximum_likelihood(compilations):
    sizes = sip.compare_sizes(Y, [3, 1, 2], progress_bar=False)
    table = sizes.to_frame()
    assert len(compilations) <= 1 and table.index.tolist() == [1, 2, 3] and table.converged.all()
    pointwise = {}
    for size, posterior in sizes.posteriors.items():
        assert posterior.samples["means"].shape == (4000, size, 4) and posterior.model.num_components == size
        np.testing.assert_allclose(posterior.samples["weights"].sum(1), 1, atol=1e-5)
        loo = arviz.loo(posterior.to_arviz(log_likelihood=True), pointwise=True, reff=1.0)
        pointwise[size] = np.asarray(loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i)
        assert table.loo[size] == pytest.approx(pointwise[size].sum(), abs=0.2)
        # The prior holds the draws a little away from the maximum.
        peer = GaussianMixture(size, n_init=5, tol=1e-6, random_state=0).fit(Y).bic(Y)
        assert table.bic[size] == pytest.approx(peer, abs=np.log(len(Y)))
        text = f"{posterior.summary()} {posterior!r}"
        assert "fixed beforehand" in text and "100%)" not in text and "####" not in text
    assert table.loo_se[2] == pytest.approx((pointwise[2] - pointwise[3]).std() * len(Y) ** 0.5, rel=0.02)
    assert table.smallest_class[2] == pytest.approx(123 / 342) and "largest size predicts best" in str(sizes)


@pytest.mark.extended
def test_latent_classes_from_patterns_with_known_labels_and_their_parameters():
    rng, truth = np.random.default_rng(0), np.arange(600) % 2
    answers = pd.DataFrame(rng.random((600, 5)) < np.where(truth[:, None], 0.85, 0.2)).add_prefix("q")
    patterns = answers.value_counts().reset_index()
    y, known = (
        patterns.iloc[:, :5].astype("category"),
        np.where(patterns.iloc[:, :5].all(axis=1), "high", None),
    )
    sizes = sip.compare_sizes(
        y, range(1, 4), frequencies=patterns["count"], known_labels=known, progress_bar=False
    )
    assert sizes.suggested == 2 and sizes.posteriors[2].names == ["high", "new 1"]
    assert num_parameters(analysis_of(sizes.posteriors[3]).record) == 2 + 3 * 5


def test_bad_sizes():
    for sizes, run, message in [
        (3, {}, "such as range"),
        ([0], {}, "sizes"),
        ([2], {"checkpoint": "a"}, "one fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            sip.compare_sizes(Y, sizes, **run)
