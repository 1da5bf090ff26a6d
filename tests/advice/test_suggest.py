"""What ``suggest_model`` chooses, and the calls in which advice is given."""

import shlex

import numpy as np
import pandas as pd
import pytest

import sip_numpyro as sip
from benchmarks import shapes_data
from sip_numpyro.advice.phrasing import Flags, Python
from sip_numpyro.cli.arguments import build_parser
from sip_numpyro.model.reading import describe
from sip_numpyro.model.settings import typed_settings

CASES = {case.name: case for case in [*shapes_data.cases(seed=3), *shapes_data.in_steps(seed=3)]}


def suggested(y, **settings):
    return typed_settings(sip.suggest_model(y, sip.SIPMixture(**settings), quiet=True))


@pytest.mark.parametrize("seed", range(100, 112))
def test_separated_gaussian_groups_get_the_plain_default(seed):
    """Their sizes are unequal and their values positive, so that each column as a whole is skewed."""
    rng = np.random.default_rng(seed)
    count, width = rng.integers(1, 6), rng.integers(1, 5)
    labels = rng.choice(count, rng.choice([120, 400, 900]), p=(p := 0.6 ** np.arange(count)) / p.sum())
    y = 12 * labels[:, None] + rng.normal(size=(len(labels), width))
    assert suggested(y - y.min(0) + 1) == {}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("t, 4 columns", {"family": "student_t"}),
        ("skew, 2 columns", {"family": "skewed"}),
        ("lognormal blob", {"transforms": {0: "log", 1: "log"}}),
        ("1-7 ratings", {"column_types": dict.fromkeys(range(6), "rounded")}),
        ("nine binary items", {"column_types": dict.fromkeys(range(9), "categorical")}),
    ],
)
def test_shapes_and_types(name, expected):
    assert suggested(CASES[name].y) == expected


@pytest.mark.parametrize(
    ("name", "keyword", "value"),
    [
        ("skewed", "family", "skewed"),
        ("heavy-tailed", "family", "student_t"),
        ("lognormal", "transforms", dict.fromkeys(range(3), "log")),
    ],
)
def test_shapes_are_seen_through_rounding(name, keyword, value):
    y = CASES[f"{name}, in steps"].y
    found = suggested(y)
    assert found[keyword] == value
    assert list(found["resolution"].values()) == pytest.approx([np.diff(np.unique(x)).min() for x in y.T])


def test_a_clinical_table(capsys):
    rng, rows = np.random.default_rng(0), 600
    items = np.clip(np.round(rng.normal(3.5, 0.7, (rows, 1)) + rng.normal(size=(rows, 5))), 1, 6)
    items[::12, 0] = np.nan
    y = pd.DataFrame(
        {
            "scale": np.nanmean(items, 1),  # a mean of four items falls between those of five
            "spending": np.round(rng.lognormal(5, 1.2, rows)) * (rng.random(rows) < 0.7),
            "visits": rng.negative_binomial(2, 0.3, rows),
            "age": np.where(rng.random(rows) < 0.05, np.nan, rng.normal(50, 10, rows)),
            "stage": rng.choice([0, 0.5, 1], rows),
            "ward": rng.choice(["east", "west"], rows),
        }
    )
    assert typed_settings(sip.suggest_model(y)) == {
        "missing": "impute",
        "column_types": {"visits": "count", "stage": "categorical", "ward": "categorical"},
        "limits": {"spending": (0.0, None)},
        "resolution": {"scale": 0.2},
        "transforms": {"spending": "log"},
    }
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 7 and "resolution={'scale': 0.2}: its values come in steps" in " ".join(lines)


def test_narrow_groups_in_whole_units_are_no_counts():
    rng = np.random.default_rng(0)
    y = np.round(np.concatenate([rng.gamma(3, 0.7, 600), rng.normal(14, 1, 400)]))
    assert "column_types" not in suggested(y)


def test_ratings_that_pile_up_at_an_end_are_categories():
    y = np.clip(np.round(np.random.default_rng(0).normal(1.5, 3, (500, 3))), 1, 10)
    assert suggested(y) == {"column_types": dict.fromkeys(range(3), "categorical")}


def test_few_rows_in_overlapping_groups_share_a_covariance_and_many_columns_have_none():
    rng, shape = np.random.default_rng(0), np.linalg.cholesky(0.6 * np.ones((4, 4)) + 0.4 * np.eye(4))
    y = 1.8 * np.eye(4)[np.arange(210) % 3] + rng.normal(size=(210, 4)) @ shape.T
    assert suggested(y) == {"covariance": "tied"}
    assert suggested(rng.normal(size=(100, 60))) == {"covariance": "diagonal"}


def test_what_the_user_said_stands():
    y = pd.DataFrame(CASES["lognormal, in steps"].y, columns=list("abc"))
    given = {"gamma": 1.0, "resolution": {0: 0.5}, "transforms": {"b": "sqrt"}}
    found = suggested(y, **given)
    assert found["gamma"] == 1 and found["resolution"]["a"] == 0.5 and found["transforms"]["b"] == "sqrt"


def test_a_table_that_cannot_be_fitted_is_refused_by_name():
    with pytest.raises(ValueError, match="'b' are constant"):
        sip.suggest_model({"a": np.arange(60.0), "b": np.ones(60)})


def test_the_skewed_family_takes_its_resolution_from_the_ties():
    y, model = CASES["skewed, in steps"].y, sip.SIPMixture(family="skewed")
    assert describe(model, y).model.resolution == suggested(y)["resolution"]
    assert not describe(model.replace(resolution=0), y).columns.steps.any()
    assert not describe(model, CASES["skew, 2 columns"].y).columns.steps.any()


CHANGES = {
    "column_types": {"it's": "count", "pain score": "rounded"},
    "limits": {"a=b": (-0.1, None)},
    "resolution": {"a=b": 0.2},
    "transforms": {"c": "log"},
    "family": "student_t",
    "sweeps_per_draw": 8,
}


def test_a_call_in_python_can_be_run_as_it_stands(monkeypatch):
    monkeypatch.setattr(sip, "fit", lambda y, model, **run: {**typed_settings(model), **run})
    call = Python({"gamma": 1.0}, {"seed": "3"}).call(**CHANGES)
    assert eval(call, {"sip": sip, "y": None}) == {**CHANGES, "gamma": 1.0, "seed": 3}


def test_a_command_can_be_run_as_it_stands():
    words = shlex.split(Flags(["fit", "my file.csv", "--out", "out", "--seed", "3"]).call(**CHANGES))
    parsed = build_parser().parse_args(words[1:])
    assert (str(parsed.file), parsed.seed, parsed.overwrite) == ("my file.csv", 3, True)
    assert (parsed.count, parsed.rounded, parsed.family) == (["it's"], ["pain score"], "student_t")
    for keyword in ("limits", "resolution", "transforms"):
        assert dict(getattr(parsed, keyword)) == CHANGES[keyword]
