"""What Parquet, SPSS, Stata and xlsx files declare is believed."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import sip_numpyro as sip
from sip_numpyro import DataWarning
from sip_numpyro.tables.files.formats import workbook

from ..test_reader import INPUTS, ROWS


@pytest.mark.parametrize("options", [{"rounded": "q1"}, {}])
def test_a_labelled_non_answer_stops_the_reader(options):
    path = INPUTS / "labelled_non_answer.sav"
    with pytest.raises(ValueError, match=r"labelled .Don't know.. Pass na={'q1': \[8\]} "):
        sip.read_table(path, **options)
    for gap in (8, "Don't know"):
        answers = sip.read_table(path, na={"q1": gap}, **options).q1
        assert answers.isna().sum() == 4 and answers.max() == 7
    assert sip.read_table(path, na={"q1": "NA"}, **options).q1.max() == 8


def test_a_non_answer_in_any_language_lies_beyond_the_ends_of_its_scale(tmp_path):
    frame, path = ROWS.assign(q=np.arange(24) % 6 + 1.0), tmp_path / "a.sav"
    pyreadstat.write_sav(
        frame, str(path), variable_value_labels={"q": {1: "vähän", 5: "paljon", 6: "en tiedä"}}
    )
    with pytest.raises(ValueError, match="labelled 'en tiedä'"):
        sip.read_table(path, rounded="q")
    labels = dict(enumerate(["never", "seldom", "at times", "often", "always", "Refused", "daily"], 1))
    pyreadstat.write_sav(
        frame, str(path), variable_value_labels={"q": labels}, variable_measure={"q": "ordinal"}
    )
    with pytest.warns(DataWarning, match="ordered levels of 'q' include 'Refused'"):
        sip.read_table(path)
    levels = sip.read_table(path, na={"q": "Refused"}).q.cat.categories
    assert list(levels) == ["never", "seldom", "at times", "often", "always", "daily"]


def test_single_precision_is_read_as_it_prints(tmp_path):
    lead = sip.read_table(INPUTS / "single_precision.dta").lead
    assert lead.min() == 2.7 and lead.equals(lead.round(2))
    pd.DataFrame({"lead": lead.astype("float32")}).to_parquet(tmp_path / "a.parquet")
    assert sip.read_table(tmp_path / "a.parquet").lead.equals(lead)


@pytest.mark.parametrize(
    ("suffix", "shown_as", "number", "date"),
    [
        ("dta", "%tm", 745, "2022-02-01"),
        ("dta", "%tq", 249, "2022-04-01"),
        ("dta", "%th", 125, "2022-07-01"),
        ("dta", "%tw", 3225, "2022-01-08"),
        ("dta", "%ty", 2022, "2022-01-01"),
        ("dta", "%tdMon_dd,_CCYY", 22647, "2022-01-02"),
        ("dta", "%-tcHH:MM", 22647 * 864e5, "2022-01-02"),
        ("sav", "QYR8", 160_423 * 86400, "2022-01-03"),
        ("sav", "MOYR8", 160_423 * 86400, "2022-01-03"),
        ("sav", "WKYR10", 160_423 * 86400, "2022-01-03"),
        ("sav", "DATE9", 160_423 * 86400, "2022-01-03"),
        ("sav", "MONTH3", 1, None),
        ("sav", "WKDAY3", 1, None),
        ("sav", "TIME8", 3600, None),
    ],
)
def test_dates_in_every_format_are_left_out(suffix, shown_as, number, date, tmp_path):
    path, write = tmp_path / f"a.{suffix}", getattr(pyreadstat, f"write_{suffix}")
    write(ROWS.assign(visit=number + np.arange(24.0) % 7), str(path), variable_format={"visit": shown_as})
    table = sip.read_table(path)
    assert table.attrs["left_out"] == {"visit": "date"}
    assert date is None or pd.Timestamp(table.visit[0]) == pd.Timestamp(date)


def test_what_parquet_declares():
    identifiers = sip.read_table(INPUTS / "long_identifiers.parquet").id
    assert (
        identifiers.dropna().tolist()
        == pq.read_table(INPUTS / "long_identifiers.parquet")["id"].to_pylist()[1:]
    )
    assert identifiers.nunique() == 39
    path = INPUTS / "stored_index.parquet"
    pd.testing.assert_frame_equal(sip.read_table(path), pd.read_parquet(path))
    table = sip.read_table(INPUTS / "integer_categories.parquet")
    assert table.site.dtype == "category" and table.attrs["columns"] == ["mass", "height"]


def test_a_named_index_is_the_index(tmp_path):
    frame = ROWS.set_axis(pd.Index(np.arange(24) * 1.5, name="depth"))
    frame.to_parquet(tmp_path / "a.parquet")
    table = sip.read_table(tmp_path / "a.parquet")
    assert table.index.equals(frame.index) and table.index.name == "depth" and "depth" not in table
    assert (
        table.attrs["columns"] == ["mass", "height"]
        and len(table.merge(frame.reset_index(), on="depth")) == 24
    )


def test_a_folder_of_parquet_files_and_a_portable_file(tmp_path):
    pq.write_to_dataset(pa.table(ROWS.assign(site=np.repeat([1, 2], 12))), tmp_path / "set", ["site"])
    table = sip.read_table(tmp_path / "set")
    assert table[["mass", "height"]].equals(ROWS) and table.site.dtype == "category"
    ROWS.assign(age=1).to_parquet(tmp_path / "set/site=2/more.parquet")
    with pytest.raises(ValueError, match="more.parquet has other columns"):
        sip.read_table(tmp_path / "set")
    (tmp_path / "empty").mkdir()
    with pytest.raises(IsADirectoryError, match="folder without Parquet files"):
        sip.read_table(tmp_path / "empty")
    pyreadstat.write_por(ROWS.rename(columns=str.upper), str(tmp_path / "a.por"))
    np.testing.assert_allclose(sip.read_table(tmp_path / "a.por"), ROWS)


@pytest.mark.parametrize("file", ["no_calculation_settings.xlsx", "far_formatted_cell.xlsx"])
def test_workbooks_of_other_programs(file):
    table = sip.read_table(INPUTS / file)
    assert table.equals(pd.read_csv(INPUTS / "last_level.csv")[["mass", "height"]])


def test_a_workbook_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(workbook, "MOST_BYTES", 1000)
    with pytest.raises(MemoryError, match="Save the sheet as CSV"):
        sip.read_table(INPUTS / "far_formatted_cell.xlsx")
