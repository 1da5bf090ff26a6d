"""The forms in which users hand over their data."""

import numpy as np
import pandas as pd
import pyarrow
import pytest
import xarray as xr
from scipy import sparse

import sip_numpyro as sip
from sip_numpyro.tables.table import as_table

Y = np.random.default_rng(0).normal(size=(60, 2))


def test_forms_of_input():
    expected = np.array([[1.0], [2.0], [np.nan]])
    forms = [
        [1, 2, None],
        pd.Series([1, 2, None], dtype="Int64"),
        np.ma.masked_equal([1, 2, 9], 9),
        {"a": [1, 2, np.nan]},
    ]
    for form in forms:
        np.testing.assert_array_equal(as_table(form).values, expected)
    assert as_table(pd.Series([1, 2], name="mass")).columns == ("mass",)


def test_tables_of_other_libraries():
    frame = pd.DataFrame({"b": [1.0, np.nan], "a": [3, 4]})
    arrow = pyarrow.table({"b": [1.0, None], "a": [3, 4]})
    shuffled = {"b": frame["b"], "a": frame["a"][::-1]}
    for form in (
        arrow,
        *arrow.to_batches(),
        frame.to_records(index=False),
        frame.to_dict("records"),
        shuffled,
    ):
        assert as_table(form).names == ("b", "a")
        np.testing.assert_array_equal(as_table(form).values, frame)
    with pytest.raises(TypeError, match=r"sparse matrix.*y\.toarray\(\)"):
        sip.fit(sparse.csr_array(Y))
    with pytest.raises(ValueError, match="different rows"):
        as_table({"b": frame["b"], "a": frame["a"].set_axis([1, 2])})


def test_whatever_has_names_is_matched_by_name():
    frame = pd.DataFrame(Y[:3], columns=["a", "b"])
    swapped = frame[["b", "a"]]
    forms = [
        dict(swapped),
        swapped.to_dict("list"),
        swapped.to_dict("records"),
        swapped.to_records(index=False),
    ]
    forms += [list(swapped.itertuples()), pyarrow.table(swapped), xr.DataArray(swapped)]
    for form in forms:
        np.testing.assert_array_equal(as_table(frame).matching(form).values, frame)
    np.testing.assert_array_equal(as_table(frame).matching(dict(swapped.iloc[0])).values, frame[:1])
    with pytest.raises(ValueError, match="lacks the column.*'a'"):
        as_table(frame).matching({"b": [1], "c": [2]})
    numbered = pd.DataFrame(Y)
    np.testing.assert_array_equal(as_table(Y).matching(numbered[[1, 0]]).values, Y)
    np.testing.assert_array_equal(as_table(numbered[[1, 0]]).matching(numbered).values, Y[:, ::-1])
    np.testing.assert_array_equal(as_table(Y).matching({"x1": Y[:, 1], "x0": Y[:, 0]}).values, Y)
