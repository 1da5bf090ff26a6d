"""Files as people save them."""

import contextlib
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

from sip_numpyro.cli import main
from sip_numpyro.system.messages import for_command
from sip_numpyro.tables.files.options import Options
from sip_numpyro.tables.files.other_columns import as_text
from sip_numpyro.tables.files.reader import read_spreadsheet

CLEAN = "id,name,größe,mass\n1,Zoë,1.5,3750\n2,Bo,-2.25,3800\n3,Al,0.125,\n4,Cy,10.5,3250\n5,Di,3.5,4100\n"
NUMBERS = [[1.5, 3750], [-2.25, 3800], [0.125, np.nan], [10.5, 3250], [3.5, 4100]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.split("\n", 1)[1]


@contextlib.contextmanager
def command_stops(message):
    with pytest.raises(ValueError) as caught:
        yield
    assert re.search(message, for_command(caught.value)), for_command(caught.value)


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_spreadsheet(path, Options(**options))


VARIANTS = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("3750", "3.750").replace("4100", "4.100"),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "title": "Survey of 2024, wave 2\n\n" + CLEAN,
    "padded title": "Survey,,,\n,,,\n" + CLEAN,
    "units": CLEAN.replace("mass\n", "mass\n,,(cm),(g)\n"),
    "no units": CLEAN.replace("mass\n", "mass\n-,-,-,-\n"),
    "units in cells": CLEAN.replace("0\n", "0 g\n"),
    "blank rows": CLEAN.replace("\n3", "\n\n,,,\n3") + "\n\n",
    "totals and notes": CLEAN + "Total,,13.375,14900\nSource: our own survey\n",
    "spaces": CLEAN.replace(",", " , "),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "row names of R": CLEAN.replace("id,", ""),
    **{
        f"gap as {gap}": CLEAN.replace("0.125,", f"0.125,{gap}")
        for gap in ("NA", "n/a", "#N/A", "-", "NULL", ".")
    },
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_same_numbers(variant, tmp_path):
    sheet = read(tmp_path, VARIANTS[variant])
    np.testing.assert_array_equal(sheet.numbers, NUMBERS)
    assert list(sheet.numbers) == ["größe", "mass"] and as_text(sheet, ["name"])["name"][0] == "Zoë"
    assert list(sheet.left_out.values()) == ["row numbers", "text"]


def test_headers(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, BODY).numbers, NUMBERS)
    assert list(read(tmp_path, "id,name,2019,2020\n" + BODY).numbers) == ["2019", "2020"]
    assert list(read(tmp_path, "0,1\n1.5,2.5\n0.1,7.5\n").numbers) == ["0", "1"]
    assert read(tmp_path, "x\n1,5\n2,25\n", delimiter=";").numbers["x"].tolist() == [1.5, 2.25]


def test_a_code_page_that_is_given(tmp_path):
    text = (
        CLEAN.replace("größe", "высота растения").replace("Zoë", "Наталья").replace("mass", "масса образца")
    )
    assert "pass its encoding=" in read(tmp_path, text.encode("cp1251")).notes[0]
    assert list(read(tmp_path, text.encode("cp1251"), encoding="cp1251").numbers) == [
        "высота растения",
        "масса образца",
    ]


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["A title"],
        [],
        ["when", "größe", "mass"],
        *([pd.Timestamp(2020, 1, 1), a, None if b != b else b] for a, b in NUMBERS),
    ]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    sheet = read_spreadsheet(tmp_path / "data.xlsx", Options())
    np.testing.assert_array_equal(sheet.numbers, NUMBERS)
    assert sheet.left_out == {"when": "date"}


def test_choosing_columns(tmp_path):
    assert read(tmp_path, "subjid;x\n7.746;1,5\n1.011;2,5\n").left_out == {"subjid": "identifier"}
    assert list(read(tmp_path, CLEAN, columns=["mass,id"]).numbers) == ["mass", "id"]
    assert list(read(tmp_path, CLEAN, exclude=["mass"]).numbers) == ["größe"]
    assert read(tmp_path, "patientID,x\n17,1.5\n4,2.5\n99,1.0\n").left_out == {"patientID": "identifier"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no data lines"),
        ("a;b\n1,234;7\n2,345;9\n", "Line 2 of column 'a' holds '1,234'.*--decimal"),
        ("x\n1,5\n2,25\n3,5\n", "decimal comma"),
        ("a,b\n1,5,2,5\n1,7,3,5\n", "decimal mark"),
        (CLEAN.replace("10.5", "1O.5"), "Line 5 of column 'größe' holds '1O.5'"),
        (CLEAN.replace("10.5", "10,5"), "Line 5 has 5 cells"),
        (EUROPEAN.replace("10,5", "10.5"), "Line 5 .* decimal mark is ','"),
        (CLEAN.replace("3250", "-999"), "--na=-999"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
)
def test_ambiguous_files_name_the_cause(content, message, tmp_path):
    with command_stops(message):
        read(tmp_path, content)


INPUTS = Path(__file__).with_name("inputs")  # the same 24 made-up rows, each file with one flaw
ROWS = pd.read_csv(INPUTS / "identifier.csv")[["mass", "height"]]


def with_mass(*cells, mass=ROWS["mass"], name="mass", **options):
    column = [*cells, *mass[len(cells) :]]
    return pd.DataFrame({name: column, "height": ROWS["height"]}).to_csv(index=False, **options)


@pytest.mark.parametrize(
    ("file", "names"),
    [("identifier.csv", "mass height"), ("survey_export.csv", "Q1 Q2"), ("hidden_sheet.xlsx", "mass height")],
)
def test_flawed_files_that_can_be_read(file, names):
    numbers = read_spreadsheet(INPUTS / file, Options()).numbers
    assert list(numbers) == names.split()
    np.testing.assert_allclose(numbers.mean(), [51.696, 170.229], atol=1e-3)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("code_with_decimals.csv", "Line 5 .* --na=-999 "),
        ("code_above_range.csv", "Line 5 .* --na 999 "),
        ("footnote_mark.csv", "Line 7 of column 'mass' holds '52¹'"),
        ("formulas.xlsx", "recalculate it and save"),
    ],
)
def test_flawed_files_that_stop(file, message):
    with command_stops(message):
        read_spreadsheet(INPUTS / file, Options())


@pytest.mark.parametrize("cell", ["-999.0", "-999.00", "−999", "-9.99e2", "(999)", "999-", '"-999,0"'])
@pytest.mark.parametrize("code", ["-999", "-999.0", "-999,0"])
def test_a_code_matches_by_value(cell, code, tmp_path):
    content = with_mass("CELL").replace("CELL", cell)
    np.testing.assert_array_equal(
        read(tmp_path, content, na=[code]).numbers["mass"], [np.nan, *ROWS["mass"][1:]]
    )


@pytest.mark.parametrize("code", [99, 999, 9999, 999.9, 998, 888, 99999999, -1, -9, -88, -99.9, -32768, 1e30])
def test_a_code_stops_the_reader_until_it_is_settled(code, tmp_path):
    content = with_mass(code, "refused")
    with pytest.raises(ValueError, match="Line 2 of column 'mass'.*looks like a code"):
        read(tmp_path, content, na=["refused"])
    assert read(tmp_path, content, na=["refused", str(code)]).numbers["mass"].isna().sum() == 2
    assert read(tmp_path, content, na=["refused", "NA"]).numbers["mass"].iloc[0] == code


def test_codes_on_scales_and_in_pairs(tmp_path):
    ratings = np.arange(24) * 5 % 7 + 1
    for content, message in [
        (with_mass(9, 9, mass=ratings), "--na 9 "),
        (with_mass(-1, mass=ratings), "--na=-1 "),
        (with_mass(998, 999), "--na 998 999 "),
        (with_mass(99, 99, mass=np.arange(24) * 2.5 + 18), "--na 99 "),
        (with_mass("999%", mass=[f"{value}%" for value in ROWS["mass"]]), "--na 999 "),
    ]:
        with command_stops(message):
            read(tmp_path, content)


@pytest.mark.parametrize(
    "values",
    [
        np.arange(24) % 9 + 1,
        np.arange(24) % 7 - 1,
        99 - np.arange(24) * 2,
        np.arange(24) % 10 - 9,
        1e24 * ROWS["mass"],
    ],
)
def test_true_values_that_resemble_codes_pass(values, tmp_path):
    np.testing.assert_allclose(read(tmp_path, with_mass(mass=values)).numbers["mass"], values)


@pytest.mark.parametrize("cell", ["10²", "52₁", "1½", "①", "5⁻", "1ᵉ5", "⒈5"])
@pytest.mark.parametrize("count", [1, 20])
def test_signs_that_only_resemble_digits_stop(cell, count, tmp_path):
    with pytest.raises(ValueError, match=f"Line 2 of column 'mass' holds '{cell}'"):
        read(tmp_path, with_mass(*[cell] * count))


def test_digits_of_other_scripts_are_digits(tmp_path):
    assert read(tmp_path, with_mass("５２．５", "٥٢")).numbers["mass"].tolist()[:2] == [52.5, 52]


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        ("subjid USUBJID patid pid CaseID SEQN MRN patno idnum ResponseId eid", False),
        ("patient Record_Number Sample#", False),
        ("lipid uric_acid thyroid amount_paid cases width number_of_visits", True),
    ],
)
def test_identifiers_by_name(names, kept, tmp_path):
    for name in names.split():
        sheet = read(tmp_path, with_mass(name=name, mass=1000 + np.arange(24) * 37 % 101))
        assert sheet.left_out == ({} if kept else {name: "identifier"}), name


@pytest.mark.parametrize(
    ("headings", "names"),
    [
        ("Q1,Q2\nYour mass in kg,Your height in cm", "Q1 Q2"),
        ("Q1,Q2\nMass,Height", "Q1 Q2"),
        ("Your mass in kg,Your height in cm\nmass,height", "mass height"),
        ('mass,height\n"What is\nyour mass?",And your height?\nnumeric,numeric', "mass height"),
        ("Mass?,Height?\nOpen-Ended Response,Open-Ended Response", "Mass? Height?"),
        ("Body,Body\nmass,height\nkg,cm", "mass height"),
        ("Author:,Ada\nmass,height", "mass height"),
    ],
)
def test_several_header_lines(headings, names, tmp_path):
    numbers = read(tmp_path, f"{headings}\n{ROWS.to_csv(index=False, header=False)}").numbers
    assert list(numbers) == names.split() and np.array_equal(numbers, ROWS)


def test_a_survey_platforms_own_columns_are_left_out(tmp_path):
    export = ROWS.assign(StartDate="2024-01-01", Progress=ROWS["mass"].round(), LocationLatitude=ROWS["mass"])
    assert list(read(tmp_path, export.to_csv(index=False)).numbers) == ["mass", "height"]


def edited_workbook(tmp_path, edit, old=b"", new=b""):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    for row in [list(ROWS), *ROWS.to_numpy().tolist()]:
        book.active.append(row)
    edit(book.active)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(old, new, part) if old and "sheet1" in name else part)
    return path


def test_a_workbook_is_read_as_it_shows(tmp_path):
    def edit(sheet):
        for line in range(1, 26):
            sheet.cell(line, 3, line**2 / 7 if line > 1 else "old")
        sheet.column_dimensions["C"].hidden = sheet.row_dimensions[25].hidden = True
        sheet.merge_cells("A2:A3")
        sheet["B2"] = "=178+0.4"
        sheet["B3"] = '=""'

    stored = rb"(<f>178\+0.4</f>)<v ?/>|(<f>178\+0.4</f>)<v></v>", rb"\1\2<v>178.4</v>"
    path = edited_workbook(tmp_path, edit, *stored)
    with pytest.raises(ValueError, match="Line 3 .* recalculate"):
        read_spreadsheet(path, Options())
    path = edited_workbook(tmp_path, lambda sheet: (edit(sheet), sheet.cell(3, 2, 159.3)), *stored)
    sheet, expected = read_spreadsheet(path, Options()), ROWS[:-1].copy()
    expected.loc[1, "mass"] = expected.loc[0, "mass"]
    np.testing.assert_array_equal(sheet.numbers, expected)
    assert sheet.left_out == {"old": "hidden"} and "1 hidden or filtered line" in sheet.notes[0]
    assert list(read_spreadsheet(path, Options(columns=["old"])).numbers) == ["old"]


def test_cells_of_a_workbook_that_mislead(tmp_path):
    def put(value):
        return lambda sheet: sheet.cell(4, 1, value)

    raised = CellRichText("52", TextBlock(InlineFont(vertAlign="superscript"), "1"))
    for arguments, message in [
        ((put(raised),), "Line 4 .* '52¹'"),
        ((put("=A2"), rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>"), "Line 4 .* recalculate"),
        ((lambda sheet: setattr(sheet["A4"], "number_format", ";;;"),), "Line 4 .* format hides"),
    ]:
        with command_stops(message):
            read_spreadsheet(edited_workbook(tmp_path, *arguments), Options())
    empty_result = put('=""'), b'<c r="A4"', b'<c r="A4" t="str"'
    assert (
        read_spreadsheet(edited_workbook(tmp_path, *empty_result), Options()).numbers["mass"].isna().sum()
        == 1
    )


def test_damaged_and_locked_files_get_a_message(tmp_path, capsys, monkeypatch):
    path = edited_workbook(tmp_path, lambda sheet: None, b"</sheetData>", b"</sheetDa")
    assert main(["fit", str(path), "--dry-run"]) == 1 and "not a readable xlsx" in capsys.readouterr().err

    def locked(path):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "read_bytes", locked)
    assert main(["fit", str(path), "--dry-run"]) == 1 and "holds it open" in capsys.readouterr().err
