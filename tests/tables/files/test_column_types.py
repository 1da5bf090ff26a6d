"""A column's type decides how its cells are read."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import sip_numpyro as sip
from sip_numpyro import DataWarning
from sip_numpyro.cli import main
from sip_numpyro.tables.table import lost_limits

from .test_reader import INPUTS, ROWS

WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "a.dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
}


@pytest.fixture
def with_column(tmp_path):
    def write(cells, name="a.csv"):
        WRITERS[name](ROWS.assign(x=np.resize(np.array(cells, object), len(ROWS))), tmp_path / name)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "cells", [["+", "-"], ["pos", "-"], ["x", "-"], ["None", "Mild"], ["EU", "NA", "AS"]]
)
@pytest.mark.parametrize("options", [{}, {"categorical": "x"}])
@pytest.mark.filterwarnings("ignore:In 'x', 'NA' counts as a level", "ignore:In 'x', '-' counts as a level")
def test_spellings_of_a_gap_that_are_levels(cells, options, with_column):
    assert sip.read_table(with_column(cells), **options).x.tolist() == np.resize(cells, 24).tolist()


@pytest.mark.parametrize("gap", ["NA", "-", "?", "missing"])
def test_a_gap_among_words_is_reported_and_can_be_kept(gap, with_column):
    path = with_column(["yes", "no", gap, ""])
    with pytest.warns(
        DataWarning, match=r"was read as missing. To keep it as a level, pass na=\{'x': \[\]\}"
    ):
        table = sip.read_table(path, categorical="x")
    assert table.x.isna().sum() == 12 and f"Read as missing: {gap!r} in 'x'." in table.attrs["notes"]
    kept = sip.read_table(path, categorical="x", na={"x": []}).x
    assert kept.isna().sum() == 6 and set(kept.cat.categories) == {"yes", "no", gap}
    assert sip.read_table(path, na={"x": gap}).x.isna().sum() == 12


@pytest.mark.parametrize("name", WRITERS)
def test_levels_are_normalised_alike_in_every_format(name, with_column):
    path = with_column([" caf\u00e9 noir", "cafe\u0301\u00a0 noir ", "tea", " "], name)
    for options in ({}, {"categorical": "x"}):
        assert sip.read_table(path, **options).x.value_counts().to_dict() == {"café noir": 12, "tea": 6}
    with pytest.warns(DataWarning, match="'Yes', 'yes', 'yes.' count as different levels"):
        assert (
            sip.read_table(with_column(["yes", "Yes", "yes.", "no"], name), categorical="x").x.nunique() == 4
        )


@pytest.mark.parametrize("name", WRITERS)
def test_ratings_in_words(name, with_column):
    path, order = with_column(["mild", "None", "severe"], name), ["None", "mild", "moderate", "severe"]
    pain = sip.read_table(path, levels={"x": order}).x
    assert (
        pain.cat.ordered and list(pain.cat.categories) == order and pain.cat.codes[:3].tolist() == [1, 0, 3]
    )
    with pytest.raises(ValueError, match="holds 'severe', which is not among its levels"):
        sip.read_table(path, levels={"x": order[:3]})
    assert sip.read_table(path, levels={"x": order[:3]}, na={"x": "severe"}).x.isna().sum() == 8
    with pytest.raises(ValueError, match="levels={'x': "):
        sip.read_table(path, rounded="x")


def test_a_stored_order_makes_a_rating(tmp_path, capsys):
    pain = pd.Categorical(np.resize(["low", "high"], 24), ["low", "mid", "high"], ordered=True)
    ROWS.assign(pain=pain).to_parquet(tmp_path / "a.parquet")
    assert sip.read_table(tmp_path / "a.parquet", rounded="pain").pain.dtype == pain.dtype
    assert not main(["fit", str(tmp_path / "a.parquet"), "--rounded", "pain", "--dry-run"])
    assert "rounded     0        low (12) < mid (0) < high (12)" in capsys.readouterr().out


def test_cells_beyond_limits_of_detection(with_column):
    path = INPUTS / "detection_limits.csv"
    table = sip.read_table(path, limits={"titre": (5, 200)})
    assert len(table) == 40 and table.titre.iloc[[0, 2, 3, -4, -1]].tolist() == [5, 5, 8, 190, 200]
    for limits in ({}, {"titre": (4, 200)}, {"titre": (5, None)}):
        with pytest.raises(ValueError, match=r"limits={'titre': \(5, 200\)}"):
            sip.read_table(path, limits=limits)
    assert lost_limits(table[["titre"]], None) == {"titre": (5, 200)}
    assert not lost_limits(table[["titre"]], {0: (5, 200)})
    spelled = sip.read_table(with_column(["≤0.5", "< 0.2", "<=0.5", "3.5"]), limits={"x": (0.5, None)})
    assert spelled.x[:4].tolist() == [0.5, 0.2, 0.5, 3.5]
    assert sip.read_table(with_column(["<18", "18-65", ">65"])).attrs["left_out"] == {"x": "text"}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("options", [{"index": "id"}, {}, {"columns": ["mass", "q1"]}])
def test_codes_go_by_column_and_spare_identifiers(name, options, tmp_path):
    frame = pd.read_csv(INPUTS / "code_in_one_column.csv")
    WRITERS[name](frame, tmp_path / name)
    table = sip.read_table(tmp_path / name, na={"q1": 99}, **options).reset_index()
    assert table[list(frame)].isna().sum().tolist() == [0, 0, 3]
    with pytest.warns(DataWarning, match="99 was read as missing in 'mass', although"):
        table = sip.read_table(tmp_path / name, na=99, **options).reset_index()
    assert table.id.tolist() == frame.id.tolist() and table.q1.isna().sum() == 3


def test_an_index_keeps_what_looks_like_a_gap(with_column):
    codes = ["NA", "99", "-", *(f"C{row}" for row in range(21))]
    assert sip.read_table(with_column(codes), index="x", na=99).index.tolist() == codes


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"na": {"y": 9}}, ValueError, "na= names 'y'"),
        ({"na": {"x": 9}, "index": "x"}, ValueError, "is the index"),
        ({"levels": ["a", "b"]}, TypeError, "dict of lists"),
        ({"levels": {"x": {"a", "b"}}}, TypeError, "dict of lists"),
        ({"levels": {"x": ["a", "a"]}}, ValueError, "different words"),
        ({"levels": {"x": ["a", "b"]}, "count": "x"}, ValueError, "Choose one"),
        ({"decimal": "comma"}, ValueError, "decimal mark must be"),
    ],
)
def test_bad_options(options, error, message, with_column):
    with pytest.raises(error, match=message):
        sip.read_table(with_column(["a", "b"]), **options)


def test_dates_that_were_saved_as_numbers_are_left_out(tmp_path):
    rng = np.random.default_rng(0)
    days = rng.integers(45_000, 45_400, 40)
    dates = {"visit_date": days, "VisitDate2": days + 0.25, "dob": days - 20_000, "admitted": days}
    dates |= {"date": 20_230_101 + days % 28, "timestamp": 1_700_000_000 + 977 * days}
    others = {"income": days, "sales_to_date": days, "date_score": days % 100, "time": days / 100}
    frame = pd.DataFrame(dates | others)
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    for name in ("a.csv", "a.xlsx"):
        table = sip.read_table(tmp_path / name)
        assert table.attrs["columns"] == list(others) and table.visit_date.tolist() == days.tolist()
    assert sip.read_table(tmp_path / "a.csv", columns="dob").attrs["columns"] == ["dob"]
    (tmp_path / "a.csv").write_text("date;x\n" + "".join(f"{day / 1000:.3f};{day % 9},5\n" for day in days))
    assert sip.read_table(tmp_path / "a.csv").attrs["columns"] == ["x"]


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_takes_the_limits_that_its_table_was_read_with():
    table = sip.read_table(INPUTS / "detection_limits.csv", limits={"titre": (5, 200)})
    run = {"num_chains": 1, "num_warmup": 10, "num_samples": 10, "progress_bar": False}
    posterior = sip.fit(table[["titre"]], sip.SIPMixture(num_components=1), **run)
    assert posterior.model.limits == {"titre": (5, 200)}
