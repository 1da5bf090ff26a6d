"""``SIPMixture``: its checks, and its use as a NumPyro model."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pyarrow
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import sparse, special, stats

import sip_numpyro as sip
from sip_numpyro.model.data_checks import DataWarning
from sip_numpyro.model.noise import with_noise
from sip_numpyro.model.rows import Rows
from sip_numpyro.model.table import as_table
from sip_numpyro.sampler.generic_components import per_component

from . import models, oracle
from .monte_carlo import assert_mean

KEY = jax.random.key(0)
Y = np.random.default_rng(0).normal(size=(60, 2))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rho": 1.0, "zeta": 1.0}, "not both"),
        ({"rho": 1.0, "gamma": 0.0}, "zeta must be positive"),
        ({"alpha": -1.0}, "alpha must be finite and positive"),
        ({"gamma": -1.0}, "gamma must be finite and non-negative"),
        ({"zeta": 0.0}, "zeta must be finite and positive"),
        ({"rho": np.nan}, "rho must be finite"),
        ({"gamma": dist.Normal()}, "allows negative values"),
        ({"zeta": dist.Poisson(1.0)}, "is discrete"),
        ({"num_components": dist.Poisson(3.0)}, "mass at 0"),
        ({"num_components": dist.Gamma(3.0)}, "on the integers"),
        ({"num_components": dist.Categorical(np.array([0, 0.5, 0, 0.5]))}, "skips some sizes"),
        ({"num_components": dist.DiscreteUniform(30, 40)}, "Raise max_components"),
        ({"num_components": 0}, "at least 1"),
        ({"num_components": 5, "max_components": 3}, "exceeds max_components"),
        ({"cov_scale": [[1, 2], [2, 1]]}, "positive definite"),
        ({"covariance": "tied"}, "'full' or 'diagonal'"),
        ({"family": sip.Family(dist.Normal), "standardize": True}, "apply to Gaussian"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        sip.SIPMixture(**settings)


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
    for module in ("sampler.kernel", "fitting.chains"):
        monkeypatch.setattr(
            f"sip_numpyro.{module}.start_chain", lambda *_: pytest.fail("a chain was started")
        )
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
        sip.SIPMixture()._check_data(as_table(y))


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


@pytest.mark.parametrize("shape", [0.01, 1.0, 7.5, 1e6])
def test_gamma_variates(shape):
    draws = jax.jit(lambda shapes: with_noise(KEY, lambda noise: noise.log_gamma(shapes)))(
        np.full(50_000, shape)
    )
    for level in (0.01, 0.3, 0.7, 0.99):
        assert_mean(np.asarray(draws, float) < stats.loggamma(shape).ppf(level), level)


SPEC = oracle.Spec(gamma=(4.0, 6.0), size="sparse", rate=6.0)


@pytest.mark.extended
def test_the_prior_predictive_matches_the_oracle():
    count = 4000
    simulate = Predictive(models.from_spec(SPEC), num_samples=count, parallel=True)
    draws = jax.jit(lambda key: simulate(key, num_rows=5, num_columns=2))(KEY)
    exact = oracle.draw_joint(SPEC, count)
    ours, theirs = oracle.features({**exact, **draws}), oracle.features(exact)
    for name in ours:
        assert_mean(np.asarray(ours[name], float) - theirs[name], 0, name)
    np.testing.assert_array_equal(draws["num_clusters"], ours["clusters"])
    np.testing.assert_array_equal(draws["num_components"], (draws["weights"] > 0).sum(1))


def test_the_log_density_matches_the_oracle(float64):
    draws = oracle.draw_joint(SPEC, 6)
    sites = {name: draws[name] for name in ("gamma", "weights", "means", "covariances", "allocations", "y")}
    sites["num_components"] = (draws["weights"] > 0).sum(1)
    model, sizes = models.from_spec(SPEC), {"num_rows": 5, "num_columns": 2}
    both = jax.jit(
        jax.vmap(lambda s: (log_density(model, (), sizes, s)[0], log_density(model, (s["y"],), {}, s)[0]))
    )
    for index, (latent, observed) in enumerate(zip(*both(sites), strict=True)):
        draw = {name: value[index] for name, value in draws.items()}
        complete, terms = oracle.log_joint(SPEC, draw, draw["y"]), oracle.row_terms(draw, draw["y"])
        summed_out = special.logsumexp(terms, 0).sum() - terms[draw["allocations"], np.arange(5)].sum()
        np.testing.assert_allclose([latent, observed], [complete, complete + summed_out], rtol=1e-9)


def test_nuts_with_a_random_size_points_to_the_kernel():
    with pytest.raises(RuntimeError, match="SIPKernel"):
        jax.eval_shape(lambda key: NUTS(sip.SIPMixture()).init(key, 1, model_args=(Y,)), KEY)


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


def test_sums_over_a_million_rows_hold_in_float32():
    rows = Rows.of(np.zeros((1_000_000, 1)))
    totals = per_component(np.full(rows.shape, 0.1), np.where(rows.valid, 1, -1), rows, 2)
    np.testing.assert_allclose(totals, [0, 100_000], rtol=1e-5)
