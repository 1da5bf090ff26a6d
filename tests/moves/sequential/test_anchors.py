import numpy as np

from sip_numpyro.moves.sequential.anchors import anchor_weights
from sip_numpyro.numerics.rows import Rows


def weights_of(y):
    rows = Rows.of(y)
    return np.asarray(rows.flatten(anchor_weights(rows)))


def test_a_row_that_breaks_the_correlation_gets_the_most_weight():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(200, 1)) + 0.1 * rng.normal(size=(200, 4))
    y[17] = [1, -1, 1, -1]
    weights = weights_of(y)
    assert weights.argmax() == 17 and weights[17] > 20 and np.median(weights) == 1
    assert weights.sum() <= 300 and (weights == weights.round()).all()


def test_a_constant_column_leaves_the_chances_even():
    y = np.column_stack([np.random.default_rng(0).normal(size=(50, 2)), np.zeros(50)])
    np.testing.assert_array_equal(weights_of(y), 1)
