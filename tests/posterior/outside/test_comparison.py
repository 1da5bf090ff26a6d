"""Tests of outside variables."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sip_numpyro as sip
from sip_numpyro.posterior.posterior import analysis_of
from sip_numpyro.tables.table import Table

from ...support.models import posterior_of

Y, SPECIES = sip.data.penguins()


def test_compared_variables_do_not_affect_each_other(posterior):
    """Rows that came without an index leave nothing to align with."""
    posterior = posterior_of(analysis_of(posterior).record.sites, Table(Y.to_numpy()))
    first, second = Y["body_mass_g"], pd.Series(np.random.default_rng(0).normal(size=342))
    alone = [posterior.compare({"v": v}).statistic["v"] for v in (first[::-1], second)]
    with pytest.warns(UserWarning, match="indexes differ"):
        together = posterior.compare({"u": first[::-1], "v": second})
    np.testing.assert_allclose(together.statistic, alone)


def test_decimals_and_dates_are_compared_as_numbers(posterior):
    mass = Y["body_mass_g"]
    days = pd.to_timedelta(mass, "D")
    dates = pd.Timestamp("2000-01-01") + days
    forms = [
        mass.map(Decimal),
        days,
        dates,
        dates.dt.date,
        dates.dt.tz_localize("UTC"),
        dates.dt.to_period("D"),
    ]
    table = posterior.compare(dict(enumerate([mass, *forms])))
    assert set(table.test) == {"one-way ANOVA"}
    np.testing.assert_allclose(table.statistic, table.statistic[0])
    with pytest.raises(ValueError, match="342 levels in 342 rows"):
        posterior.compare({"name": [f"bird {row}" for row in range(342)]})


def test_comparison(posterior):
    rng, labels = np.random.default_rng(0), posterior.partition()
    level = np.minimum(rng.integers(3, size=342) + (labels == 1) * (rng.random(342) < 0.3), 3)
    outside = pd.DataFrame(
        {
            "age": rng.normal(size=342),
            "level": pd.Categorical(level, ordered=True),
            "code": level,
            "species": SPECIES,
        }
    )
    outside.loc[0, "age"] = np.nan
    table = posterior.compare(outside, ordered=["code"])
    anova = stats.f_oneway(*(outside.age[labels == k].dropna() for k in range(3)))
    assert table.p_value["age"] == pytest.approx(anova.pvalue) and table.rows["age"] == 341
    # The multinomial statistic is a weighted sum of the binary ones, each of which is N r^2.
    binary = [342 * np.corrcoef(labels == k, level)[0, 1] ** 2 * np.mean(labels != k) for k in range(3)]
    np.testing.assert_allclose(table.statistic[["level", "code"]], sum(binary))
    assert table.test["species"] == "chi-squared" and table.p_value["species"] < 1e-50
