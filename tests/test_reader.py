"""Files as people save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sip_numpyro.cli.reader import Options, read_spreadsheet

CLEAN = "id,name,größe,mass\n1,Zoë,1.5,3750\n2,Bo,-2.25,3800\n3,Al,0.125,\n4,Cy,10.5,3250\n5,Di,3.5,4100\n"
NUMBERS = [[1.5, 3750], [-2.25, 3800], [0.125, np.nan], [10.5, 3250], [3.5, 4100]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.split("\n", 1)[1]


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
    assert list(sheet.numbers) == ["größe", "mass"] and sheet.cells["name"].iloc[0] == "Zoë"
    assert list(sheet.left_out.values()) == ["row numbers", "text"]


def test_headers(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, BODY).numbers, NUMBERS)
    assert list(read(tmp_path, "id,name,2019,2020\n" + BODY).numbers) == ["2019", "2020"]
    assert list(read(tmp_path, "0,1\n1.5,2.5\n0.1,7.5\n").numbers) == ["0", "1"]
    assert read(tmp_path, "x\n1,5\n2,25\n", delimiter=";").numbers["x"].tolist() == [1.5, 2.25]


def test_cyrillic(tmp_path):
    text = (
        CLEAN.replace("größe", "высота растения").replace("Zoë", "Наталья").replace("mass", "масса образца")
    )
    assert list(read(tmp_path, text.encode("cp1251")).numbers) == ["высота растения", "масса образца"]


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
    assert sheet.left_out == {"when": "text"}


def test_choosing_columns(tmp_path):
    assert list(read(tmp_path, CLEAN, columns=["mass,id"]).numbers) == ["mass", "id"]
    assert list(read(tmp_path, CLEAN, exclude=["mass"]).numbers) == ["größe"]
    assert read(tmp_path, "patientID,x\n17,1.5\n4,2.5\n99,1.0\n").left_out == {"patientID": "identifier"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no column of numbers"),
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
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
