"""The bulk of a long file goes through the parser, and must come out as its first lines would."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sip_numpyro as sip
from sip_numpyro.tables.files import size
from sip_numpyro.tables.files.formats import text

COUNT, LATE = 900, 800
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "id": 1000 + 3 * np.arange(COUNT),
        "zip": RNG.integers(10_000, 10_050, COUNT),
        "mass": RNG.normal(70, 9, COUNT).round(2),
        "steps": RNG.integers(100, 900, COUNT),
        "code": RNG.choice(["250.1", "38.9"], COUNT),
        "town": RNG.choice(["Graz", "Linz, Donau", 'the "other"'], COUNT),
    }
).astype(str)


def outcome(path, options):
    with warnings.catch_warnings(action="ignore"):
        try:
            table = sip.read_table(path, **options)
        except ValueError as error:
            return str(error)
    return table.to_csv(), table.dtypes.astype(str).tolist(), table.attrs


@pytest.mark.parametrize("delimiter", [",", ";"])
@pytest.mark.parametrize(
    ("column", "cell", "options", "expected"),
    [
        ("mass", "70.5", {}, "70.5"),
        ("mass", "n/a", {}, "'n/a' in 'mass'"),
        ("mass", " 70.5 ", {}, ",70.5,"),
        ("mass", "\u221270.5", {}, "-70.5"),
        ("mass", "refused", {}, "Line 802 of column 'mass'"),
        ("mass", "refused", {"na": "refused"}, "'refused' in 'mass'"),
        ("mass", "True", {}, "holds 'True'"),
        ("mass", "-999", {}, "Line 802 .* looks like a code"),
        ("mass", "-999", {"na": {"mass": -999}}, "'-999' in 'mass'"),
        ("mass", "<20", {"limits": {"mass": (20, None)}}, ",20.0,"),
        ("mass", "52¹", {}, "a footnote"),
        ("steps", "1 200", {}, ",1200.0,"),
        ("steps", "1.5", {}, ",1.5,"),
        ("id", "0042", {}, "0042"),
        ("id", "9007199254740993", {}, "9007199254740993"),
        ("id", "123456789012345678901234", {"index": "id"}, "123456789012345678901234"),
        ("id", "A17", {"index": "id"}, "A17"),
        ("id", "", {}, "3403"),
        ("zip", "01067", {}, "01067"),
        ("code", "250.10", {"categorical": "code"}, "250[.,]10"),
        ("town", "two\nlines", {}, "two lines"),
        ("town", "007", {}, "007"),
        ("town", "Zoë", {}, "Zoë"),
    ],
)
def test_a_late_cell_is_read_as_an_early_one(
    column, cell, options, expected, delimiter, tmp_path, monkeypatch
):
    table = TABLE.copy()
    table.loc[LATE, column] = cell
    if delimiter == ";":
        table = table.map(lambda cell: cell.replace(".", ","))
    table.to_csv(path := tmp_path / "a.csv", sep=delimiter, index=False)
    in_bulk = outcome(path, options)
    assert pd.Series([str(in_bulk)]).str.contains(expected)[0], in_bulk
    monkeypatch.setattr(text, "HEAD_LINES", 2 * COUNT)
    assert in_bulk == outcome(path, options)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("1,2,3", "Line 802 has 3 cells"),
        ("1,2,3,4,5,Graz,7", "Line 802 has 7 cells"),
        ('1,2,3,4,5,"Graz', "Line 802 cannot be split"),
        ('1,2,3,4,5,"\n1,2,3,4,5,"', "Line 802 cannot be split"),
        ("", None),
        (" , ,,,,", None),
        (",".join(TABLE), None),
        ("# a comment", None),
    ],
)
def test_a_late_line(line, expected, tmp_path):
    lines, path = TABLE.to_csv(index=False).splitlines(), tmp_path / "a.csv"
    path.write_text("\n".join(lines))
    clean = outcome(path, {})
    total = f"Total,,{TABLE.mass.astype(float).sum():.2f},,,"
    path.write_bytes(
        "\r\n".join([*lines[: LATE + 1], line, *lines[LATE + 1 :], total, "Source: us"]).encode()
    )
    found = outcome(path, {})
    assert expected in found if expected else found[:2] == clean[:2]


def test_a_late_byte_decides_the_encoding(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"town,x\n" + b"Graz,1.5\nLinz,2.5\n" * 20_000 + b"K\xf6ln,3.5\n")
    with pytest.warns(UserWarning, match="cp1252"):
        assert sip.read_table(tmp_path / "a.csv").town.iloc[-1] == "Köln"


def test_a_long_read_shows_progress(tmp_path, monkeypatch, capsys):
    TABLE.to_csv(tmp_path / "a.csv", index=False)
    monkeypatch.setattr(size, "QUIET_SECONDS", 0)
    for quiet in (True, False):
        sip.read_table(tmp_path / "a.csv", quiet=quiet)
        assert ("Reading" in capsys.readouterr().err) != quiet


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_a_file_past_the_limits_is_refused(name, tmp_path, monkeypatch):
    getattr(TABLE, f"to_{name[2:]}")(tmp_path / name, index=False)
    monkeypatch.setattr(size, "available_memory", lambda: 100_000)
    with pytest.raises(MemoryError, match="rows of 6 columns"):
        sip.read_table(tmp_path / name)
    monkeypatch.setattr(size, "MOST_COLUMNS", 5)
    with pytest.raises(ValueError, match="at most 5 are read"):
        sip.read_table(tmp_path / name)


def test_a_late_row_of_missing_values_is_kept_and_quotes_after_spaces_are_dropped(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + "1.5,2.5\n0.5,NA\n" * 400 + "NA,NA\n3.5,1.5\n")
    assert len(sip.read_table(tmp_path / "a.csv")) == 802
    (tmp_path / "a.csv").write_text("x,town\n" + '1.5, "Graz"\n2.5, "Linz, Donau"\n' * 400)
    assert sip.read_table(tmp_path / "a.csv").town.tolist() == ["Graz", "Linz, Donau"] * 400
