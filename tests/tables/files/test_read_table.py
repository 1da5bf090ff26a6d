"""``read_table``, and the files that declare their types."""

import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import sip_numpyro as sip
from sip_numpyro import DataWarning
from sip_numpyro.cli import main
from sip_numpyro.tables.table import warn_of_identifiers

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "id": 1000.0 + 7 * np.arange(60),
        "name": [f"person {row}" for row in range(60)],
        "mass": [-99, *RNG.normal(70, 9, 59).round(1)],
        "sex": [1, 2, 9] + [1.0, 2.0, 1.0] * 19,
        "mood": [1.0, 2, 4] * 20,
        "pain": np.resize(np.arange(1.0, 8), 60),
    }
)
LABELS = {
    "sex": {1: "female", 2: "male", 9: "refused"},
    "mood": {1: "bad", 2: "fair", 3: "good", 4: "great"},
    "pain": {1: "none", 7: "worst"},
    "mass": {-99: "not weighed"},
}


def write_spss(path):
    measures = {"mood": "ordinal", "sex": "nominal", "pain": "nominal"}
    missing = {"mass": [-99], "sex": [{"lo": 8, "hi": 9}]}
    pyreadstat.write_sav(
        PEOPLE,
        str(path),
        column_labels={"mass": "Body mass"},
        variable_value_labels=LABELS,
        missing_ranges=missing,
        variable_measure=measures,
    )


def write_stata(path):
    frame = PEOPLE.astype({"mass": object, "sex": object}).replace({"mass": {-99: "a"}, "sex": {9: "b"}})
    labels = {name: LABELS[name] for name in ("sex", "mood", "pain")}
    missing = {"mass": ["a"], "sex": ["b"]}
    pyreadstat.write_dta(
        frame,
        str(path),
        column_labels={"mass": "Body mass"},
        variable_value_labels=labels,
        missing_user_values=missing,
    )


@pytest.mark.parametrize(
    ("name", "write"), [("a.sav", write_spss), ("a.dta", write_stata), ("a.dat", write_spss)]
)
def test_declared_gaps_and_value_labels(name, write, tmp_path):
    write(tmp_path / name)
    table = sip.read_table(tmp_path / name)
    assert list(table) == list(PEOPLE) and table.attrs["columns"] == ["mass", "pain"]
    assert table.id.dtype == np.int64 and table.id[1] == 1007 and table.name[1] == "person 1"
    np.testing.assert_array_equal(table.mass, [np.nan, *PEOPLE.mass[1:]])
    assert table.sex[:2].tolist() == ["female", "male"] and table.sex.isna().sum() == 1
    assert list(table.mood.cat.categories) == list(LABELS["mood"].values())
    assert table.mood.cat.ordered == (write is write_spss)
    assert (
        table.pain.tolist() == PEOPLE.pain.tolist() and table.attrs["value_labels"]["pain"] == LABELS["pain"]
    )
    assert table.attrs["column_labels"] == {"mass": "Body mass"}
    chosen = sip.read_table(tmp_path / name, rounded="mood", categorical="sex", index="name")
    assert chosen.mood.tolist() == PEOPLE.mood.tolist() and chosen.index.name == "name"
    assert chosen.attrs["columns"] == ["mass", "sex", "mood", "pain"]


def test_parquet_keeps_its_types_and_its_index(tmp_path):
    frame = pd.DataFrame(
        {
            "x": RNG.normal(size=60),
            "thousandth": np.resize([1.234, 5.678, 9.012], 60),
            "kind": pd.Categorical(np.resize(["None", "some"], 60)),
            "day": pd.date_range("2026", periods=60),
        },
        pd.Index(2**60 + np.arange(60) ** 2, name="subject"),
    )
    frame.to_parquet(tmp_path / "a.parquet")
    table = sip.read_table(tmp_path / "a.parquet", index="subject")
    pd.testing.assert_frame_equal(table, frame, check_exact=True)
    assert table.attrs["columns"] == ["x", "thousandth"]


def test_an_undeclared_code_is_refused_and_can_be_named(tmp_path):
    PEOPLE[["id", "mass"]].to_parquet(tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="holds -99, which looks like a code"):
        sip.read_table(tmp_path / "a.parquet")
    assert sip.read_table(tmp_path / "a.parquet", na=-99).mass.isna().sum() == 1


def test_a_text_file_keeps_identifiers_text_and_codes(tmp_path):
    lines = [f"{row:03};{['none', 'NA', 'Some'][row % 3]};{row % 2 + 1};{row * 1.5:.1f}" for row in range(60)]
    (tmp_path / "a.csv").write_text("\n".join(["id;drugs;arm;dose", *lines]).replace(".", ","))
    with pytest.warns(DataWarning, match="'NA' was read as missing"):
        table = sip.read_table(tmp_path / "a.csv")
    assert table.iloc[3].tolist() == ["003", "none", 2, 4.5] and table.drugs.isna().sum() == 20
    assert table.attrs["left_out"].keys() == {"id", "drugs", "arm"}
    typed = sip.read_table(tmp_path / "a.csv", categorical=["drugs", "arm"], na="NA")
    assert list(typed.drugs.cat.categories) == ["Some", "none"] and list(typed.arm.cat.categories) == [1, 2]
    with pytest.warns(DataWarning, match="'id' identify rows"):
        warn_of_identifiers(table[["id", "dose"]])
    with pytest.raises(TypeError, match="no option 'sep'"):
        sip.read_table(tmp_path / "a.csv", sep=";")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.sav", "pyreadstat", "spss"),
        ("a.dta", "pyreadstat", "stata"),
    ],
)
def test_a_damaged_file_or_a_missing_reader(name, module, extra, tmp_path, monkeypatch, capsys):
    (tmp_path / name).write_bytes(b"$FL2 and no more" if extra == "spss" else b"\1\2\3")
    with pytest.raises(ValueError, match="cannot be read as a"):
        sip.read_table(tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"\.\[{extra}\]"):
        sip.read_table(tmp_path / name)
    assert main(["fit", str(tmp_path / name), "--dry-run"]) == 1 and f"[{extra}]" in capsys.readouterr().err


def test_a_guessed_encoding_draws_a_warning(tmp_path):
    path = tmp_path / "towns.csv"
    path.write_bytes("town,height\nМосква,1.5\nКазань,1.7\n".encode("cp1251"))
    with pytest.warns(DataWarning, match="not UTF-8.*pass its encoding="):
        sip.read_table(path)
    assert sip.read_table(path, encoding="cp1251")["town"].tolist() == ["Москва", "Казань"]
