"""Types and limits of columns: what sets them, and what is refused before anything compiles."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC

import sip_numpyro as sip
from sip_numpyro.model.reading import describe, table_of

from ..support.models import FAMILIES

RNG = np.random.default_rng(0)
Y = pd.DataFrame(
    {
        "height": RNG.normal(size=40),
        "pain": RNG.integers(1, 6, 40),
        "visits": RNG.poisson(3, 40),
        "smoker": RNG.random(40) < 0.5,
    }
)
WORDS = np.resize(["low", "high", "mid"], 40)


def kinds(y, **settings):
    return describe(sip.SIPMixture(**settings), y).columns.kinds


def test_types_by_name_by_position_and_for_all():
    expected = ("continuous", "rounded", "count", "categorical")
    assert kinds(Y, column_types={"pain": "rounded", "visits": "count"}) == expected
    assert (
        kinds(Y.to_numpy(float), column_types={np.int64(1): "rounded", 2: "count", -1: "categorical"})
        == expected
    )
    assert kinds(Y[["pain", "smoker"]], column_types="rounded") == ("rounded", "rounded")


def test_booleans_are_categories_except_for_a_users_family():
    assert kinds(Y)[3] == kinds(Y, family="skewed")[3] == "categorical"
    assert set(kinds(Y, **FAMILIES["custom"])) == {"continuous"}


def test_levels_keep_their_order_and_an_ordered_scale_can_be_rounded():
    mood = pd.Categorical([*WORDS[:-1], None], ["none", "low", "mid", "high"], ordered=True)
    table = table_of(sip.SIPMixture(), pd.DataFrame({"mood": mood}))
    assert table.levels == {0: ("none", "low", "mid", "high")}
    pd.testing.assert_series_equal(
        table.to_frame().mood.astype(object), pd.Series(mood, name="mood").astype(object)
    )
    np.testing.assert_array_equal(
        table.matching({"mood": ["high", None, "low"]}).values[:, 0], [3, np.nan, 1]
    )
    with pytest.raises(
        ValueError, match="'mood' of y has the level 'odd', which the fit has not seen.*Recode"
    ):
        table.matching({"mood": ["odd"]})
    scored = table_of(sip.SIPMixture(column_types="rounded"), pd.DataFrame({"mood": mood}))
    assert (
        scored.values[:3, 0].tolist()
        == scored.matching({"mood": WORDS[:3]}).values[:, 0].tolist()
        == [2, 4, 3]
    )
    numbers = pd.DataFrame({"mood": pd.Categorical([3, 5, 4], ordered=True)})
    assert table_of(sip.SIPMixture(column_types="rounded"), numbers).values[:, 0].tolist() == [3, 5, 4]


REFUSED = {
    "is negative in row 0": (Y.assign(visits=-9), {"column_types": {"visits": "count"}}),
    "not a whole number": (Y, {"column_types": {"height": "rounded"}}),
    "40 levels in 40 rows.*identifier": (Y.assign(id=range(40)), {"column_types": {"id": "categorical"}}),
    "wrong order": (Y, {"limits": {"height": (2, 1)}}),
    "two numbers or None": (Y, {"limits": {"height": 2}}),
    "limits names 'hight', which is not a column. The columns are 'height'": (
        Y,
        {"limits": {"hight": (0, None)}},
    ),
    "column_types names 'pain'.*no names": (Y.to_numpy(float), {"column_types": {"pain": "rounded"}}),
    "column_types names 4": (Y, {"column_types": {4: "rounded"}}),
    "twice": (Y, {"column_types": {"pain": "rounded", 1: "count"}}),
    "unknown type 'ordinal'": (Y, {"column_types": "ordinal"}),
    "limits do not work on the count column": (Y, {"column_types": {2: "count"}, "limits": {2: (0, 5)}}),
    "must be whole": (Y, {"column_types": {"pain": "rounded"}, "limits": {"pain": (0.5, 5)}}),
    "past the same limit": (Y, {"limits": {"height": (50, None)}}),
    "have no order": (Y.assign(mood=pd.Categorical(WORDS)), {"column_types": {"mood": "rounded"}}),
    "column_types={'mood': \"categorical\"}": (Y.assign(mood=WORDS), {}),
    "covariance='tied' does not work with family='skewed'": (Y, {"family": "skewed", "covariance": "tied"}),
    "there are none": (Y[["smoker"]], {"family": "student_t"}),
    "family must be 'student_t', 'skewed'": (Y, {"family": "t"}),
    "limits apply to": (Y, {**FAMILIES["custom"], "limits": {0: (0, 1)}}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_with_the_remedy(message, compilations):
    y, settings = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        sip.fit(y, sip.SIPMixture(**settings), progress_bar=False)
    assert not compilations


def test_combinations_that_do_not_work_are_refused_by_name():
    classes = sip.SIPMixture(num_components=2, column_types="categorical")
    items = Y[["pain", "smoker"]].to_numpy(float)
    with pytest.raises(ValueError, match="fit_map does not work with column_types"):
        sip.fit_map(items, classes)
    with pytest.raises(ValueError, match="jit_model_args"):
        MCMC(
            sip.SIPKernel(classes), num_warmup=1, num_samples=1, jit_model_args=True, progress_bar=False
        ).run(jax.random.key(0), items)
    with pytest.raises(ValueError, match="need y"):
        classes(num_rows=3, num_columns=2)
