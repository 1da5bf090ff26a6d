import numpy as np

from sip_numpyro.moves.anchors import anchor_tickets
from sip_numpyro.numerics.rows import Rows


def tickets_of(y):
    rows = Rows.of(y)
    return np.asarray(rows.flatten(anchor_tickets(rows)))


def test_a_row_that_breaks_the_correlation_gets_the_most_tickets():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(200, 1)) + 0.1 * rng.normal(size=(200, 4))
    y[17] = [1, -1, 1, -1]
    tickets = tickets_of(y)
    assert tickets.argmax() == 17 and tickets[17] > 20 and np.median(tickets) == 1
    assert tickets.sum() <= 300 and (tickets == tickets.round()).all()


def test_a_constant_column_leaves_the_chances_even():
    y = np.column_stack([np.random.default_rng(0).normal(size=(50, 2)), np.zeros(50)])
    np.testing.assert_array_equal(tickets_of(y), 1)
