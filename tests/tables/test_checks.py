"""Data that is refused, and data that draws a warning."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC

import sip_numpyro as sip
from sip_numpyro import DataWarning
from sip_numpyro.model.reading import check_table, describe

KEY = jax.random.key(0)
Y = np.random.default_rng(0).normal(size=(60, 2))


def changed(value, *where):
    y = Y.copy()
    y[where] = value
    return y


@pytest.mark.parametrize(
    ("y", "settings", "message"),
    [
        (changed(np.nan, slice(3), 1), {}, r'3 missing \(NaN\) cell.*missing="impute"'),
        (changed(np.inf, 7, 0), {}, "infinite.*row 7"),
        (changed(np.nan, slice(None), 1), {"missing": "impute"}, "no observed value"),
        (changed(2.0, slice(None), 1), {}, "1 are constant"),
        ([], {}, "empty"),
        (np.zeros((4, 3, 2)), {}, "3 dimensions"),
        ([[1, 2], [3]], {}, "differ in length"),
        ([[1.0]], {}, "one row"),
        (Y.T, {}, "transposed"),
        (Y * 1e30, {}, "enable_x64"),
        (Y, {"cov_df": 1}, "cov_df must exceed D - 1 = 1"),
        (Y, {"cov_scale": np.eye(3)}, "data has 2 column"),
        (pd.DataFrame({"a": [1, 2], "name": ["x", "y"]}), {}, "'name' of y hold text"),
        (
            pd.DataFrame({"a": [1, 2], "day": pd.date_range("2020", periods=2)}),
            {},
            "'day' of y hold text, dates",
        ),
        (pd.DataFrame(Y, columns=["a", "a"]), {}, "duplicated column names"),
    ],
)
def test_bad_data_is_refused_before_compilation(y, settings, message, monkeypatch):
    for name in ("sampler.kernel.start_chain", "fitting.runner.compile_in"):
        monkeypatch.setattr(f"sip_numpyro.{name}", lambda *_: pytest.fail("a chain was started"))
    model = sip.SIPMixture(**settings)
    with pytest.raises(ValueError, match=message):
        MCMC(sip.SIPKernel(model), num_warmup=1, num_samples=1).run(KEY, y)
    with pytest.raises(ValueError, match=message):
        sip.fit(y, model)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y[:, [0, 1, 0]], "0, 2 are duplicates"),
        (np.random.default_rng(0).integers(1, 6, (60, 2)), "at most 5 distinct values"),
        (changed(1e8, 9, 1), "Row 9 holds an extreme outlier"),
        (Y.reshape(10, 12), "fewer rows"),
    ],
)
def test_awkward_data_draws_a_warning(y, message):
    with pytest.warns(DataWarning, match=message):
        check_table(describe(sip.SIPMixture(), y))


@pytest.mark.parametrize("way", ["fit", "fit_map", "MCMC"])
def test_a_warning_points_at_the_users_line(way):
    y, model = Y[:, [0, 0]], sip.SIPMixture(num_components=2)
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", category=DataWarning, module=__name__)
        with pytest.raises(DataWarning, match="duplicates"):
            if way == "MCMC":
                MCMC(sip.SIPKernel(model), num_warmup=1, num_samples=1).run(KEY, y)
            else:
                getattr(sip, way)(y, model)
