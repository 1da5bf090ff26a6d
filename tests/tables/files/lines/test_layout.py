"""Which lines are data: none is skipped without proof, and none without a warning."""

import numpy as np
import pandas as pd
import pytest

import sip_numpyro as sip
from sip_numpyro import DataWarning

from ..test_reader import INPUTS, ROWS

BODY = ROWS.set_axis([f"P{row}" for row in range(len(ROWS))]).rename_axis("who").to_csv(lineterminator="\n")
HEADER, LINES = BODY.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.csv").write_text(content, encoding="utf-8")
        return sip.read_table(tmp_path / "a.csv", **options)

    return read


@pytest.mark.parametrize(
    ("file", "levels"),
    [
        ("last_level.csv", ["Average", "Good", "Poor"]),
        ("open_ended.csv", ["0", "1", "2", "3+"]),
        ("signs.csv", ["+", "++", "-"]),
        ("codes.csv", ["038.9", "250.0", "250.00", "38.9"]),
    ],
)
def test_every_row_and_every_level_is_kept(file, levels):
    table = sip.read_table(INPUTS / file, categorical="level")
    assert list(table.level.cat.categories) == levels
    assert table.level.tolist() == pd.read_csv(INPUTS / file, dtype=str).level.tolist()


@pytest.mark.parametrize("options", [{}, {"categorical": ["q1", "q2", "q3"]}])
def test_a_file_of_words_alone(options, read):
    table = sip.read_table(INPUTS / "words_only.csv", **options)
    assert table.attrs["columns"] == ["q1", "q2", "q3"] and (table.q1.dtype == "category") == bool(options)
    assert table.to_numpy().tolist() == pd.read_csv(INPUTS / "words_only.csv").to_numpy().tolist()


def test_the_headings_of_a_file_of_words(read):
    header, lines = (INPUTS / "words_only.csv").read_text().split("\n", 1)
    with pytest.warns(DataWarning, match="no header"):
        assert read(lines).shape == (40, 3)
    with pytest.warns(DataWarning, match=r"line\(s\) 1 \('Survey'\), 3 \('Do you"):
        table = read(f"Survey,,\n{header}\nDo you smoke?,Do you drink?,Do you run?\n{lines}")
    assert list(table) == ["q1", "q2", "q3"] and len(table) == 40
    assert len(read(f"{header}\nmaybe,never,-x\n{lines}")) == 41


@pytest.mark.parametrize("place", ["first", "last"])
@pytest.mark.parametrize(
    ("line", "na"),
    [
        ("P99,refused,refused", ["refused"]),
        ("P99,lost,broken", ["lost", "broken"]),
        ("Ann Lee,refused,no answer", ["refused", "no answer"]),
        ("Ann Lee,,", []),
        ("P99,NA,NA", []),
        ("#7,,", []),
        ("Max,60,170", []),
    ],
)
def test_a_line_without_numbers_is_data(line, na, place, read):
    content = f"{HEADER}\n{line}\n{LINES}" if place == "first" else f"{BODY}{line}\n"
    table = read(content, na=na)
    assert list(table) == ["who", "mass", "height"] and len(table) == 25
    assert table.who.iloc[0 if place == "first" else -1] == line.split(",")[0]
    if na:
        with pytest.raises(ValueError, match="which is not a number"):
            read(content)


TOTALS, MEANS = ROWS.sum().round(1).tolist(), ROWS.mean().round(2).tolist()


@pytest.mark.parametrize(
    "lines",
    [
        ["Total,{},{}".format(*TOTALS)],
        [",{},{}".format(*TOTALS)],
        ["Yhteensä,{},{}".format(*TOTALS)],
        ["Average,{},{}".format(*MEANS)],
        ["Mean,{},{}".format(*MEANS), "SD,9.1,8.3", "n,24,24"],
        [f"Grand total,{TOTALS[0]},", "Source: our own survey,,"],
        ["* measured without shoes, in the morning, by a nurse, twice"],
        ["Measured without shoes,,"],
    ],
)
def test_totals_and_footnotes_are_skipped_with_a_warning(lines, read):
    with pytest.warns(DataWarning, match="Skipped line") as caught:
        table = read(BODY + "\n".join(lines))
    np.testing.assert_array_equal(table[["mass", "height"]], ROWS)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(f"{26 + place} (" in said for place in range(len(lines)))


def test_subtotals_between_groups(read):
    halves = [
        f"{part.to_csv(header=False)}Subtotal,{part.mass.sum()},{part.height.sum()}\n"
        for part in (ROWS[:12], ROWS[12:])
    ]
    with pytest.warns(DataWarning, match=r"Skipped line\(s\) 14 .* 27 .* 28 "):
        table = read(f"{HEADER}\n{''.join(halves)}Total,{TOTALS[0]},{TOTALS[1]}")
    np.testing.assert_array_equal(table[["mass", "height"]], ROWS)


def test_a_label_is_no_proof_of_a_total(read):
    with pytest.warns(DataWarning, match=r"Kept line\(s\) 26 .* as data"):
        assert len(read(BODY + "Average,60.1,181.0")) == 25
    # On a short scale a row often equals the rounded means.
    ratings = "".join(
        f"{'Good' if row % 2 else 'Poor'},{row % 5 + 1},{row * 2 % 5 + 1}\n" for row in range(20)
    )
    assert len(read(f"level,a,b\n{ratings}Good,3,3\n")) == 21
    assert len(read(f"level,a,b\n{ratings}Average,3,3\nAverage,3,3\n")) == 22


def test_titles_repeated_headers_and_empty_rows_draw_warnings(read):
    with pytest.warns(DataWarning) as caught:
        table = read(f"Our survey\n{BODY},,\n{HEADER}\n# second day\nP24,50,170\n")
    titles, repeats, empty = (str(warning.message) for warning in caught)
    assert len(table) == 25 and "1 ('Our survey')" in titles and "from line 27" in empty
    assert "28 ('who, mass, height'), 29 ('# second day')" in repeats


@pytest.mark.parametrize(
    ("old", "new"), [("P5,", '"P5,'), ("P5,", '",'), ("P23,", '"P23,')], ids=["open", "ditto", "last"]
)
def test_a_stray_quote_mark_swallows_no_row(old, new, read):
    content = BODY.replace(old, new).replace("P6,", '",' if new == '",' else "P6,")
    with pytest.raises(ValueError, match="stray quote"):
        read(content)


def test_random_tables_lose_no_row(read):
    rng = np.random.default_rng(0)
    makers = [
        lambda n: rng.integers(1, 6, n),
        lambda n: rng.normal(50, 9, n).round(1),
        lambda n: rng.choice(["yes", "no", "don't know"], n),
        lambda n: rng.choice(["Average", "Good", "Total loss", "N"], n),
        lambda n: [f"case {row}" for row in range(n)],
        lambda n: rng.choice(["0", "1", "2", "3+"], n),
    ]
    for _ in range(200):
        count, kinds = rng.integers(25, 60), rng.integers(len(makers), size=rng.integers(1, 5))
        frame = pd.DataFrame({f"item_{place}": makers[kind](count) for place, kind in enumerate(kinds)})
        table = read(frame.to_csv(index=False), categorical=list(frame))
        assert list(table) == list(frame) and table.astype(str).equals(frame.astype(str)), frame


def test_years_above_counts_are_names_and_na_among_identifiers_is_a_gap(read):
    lines = [f"{'NA' if row == 3 else 7.0 * row},{90 * row**2},{40 + 80 * row**2}" for row in range(1, 21)]
    assert read("\n".join(["id,a,b", *lines])).id.isna().sum() == 1
    table = read("\n".join(["job,1950,1960", *(f"job{line}" for line in lines)]))
    assert list(table) == ["job", "1950", "1960"] and len(table) == 20


@pytest.mark.parametrize(
    ("lines", "shape"),
    [
        (["tags,a,b", "red|round,1.5,2", "green|long,0.5,7"], (20, 3)),
        (["tags,a,b", "red;round,1.5,2", "green;long;sweet,0.5,7"], (20, 3)),
        (["tags|kind,a,b", "red|round,1.5,2", "green|long,0.5,7"], (20, 3)),
        (["tags,kind,size", "red;round,x,big", "green;long,y,small"], (20, 3)),
        (["tags,a", "red|3,5", "green|4,7"], (20, 2)),
        (["tags,a,b", "red\tround,1.5,2", "green\tlong,0.5,7"], (20, 3)),
        (["tags|a|b", "red;round|1.5|2", "green;long|0.5|7"], (20, 3)),
        (["weight, kg;height, m;n", "70,5;1,8;2", "61,25;1,62;3"], (20, 3)),
    ],
)
@pytest.mark.filterwarnings("ignore:Skipped line")
def test_text_may_hold_other_delimiters(lines, shape, tmp_path):
    (tmp_path / "a.csv").write_text("\n".join([lines[0], *lines[1:] * 10]))
    assert sip.read_table(tmp_path / "a.csv").shape == shape


def test_a_mistaken_delimiter_stops_the_reader(read):
    content = "Table 1, all, 2020\nname;a\n" + "Doe, J;1,5\nRoe, K;2,5\n" * 10
    with pytest.raises(ValueError, match="pass delimiter="):
        read(content)
    with pytest.warns(DataWarning, match="Skipped line"):
        assert read(content, delimiter=";").a.tolist() == [1.5, 2.5] * 10


@pytest.mark.parametrize("copies", [1, 20])
def test_columns_that_spaces_align(copies, tmp_path):
    rows = pd.concat([ROWS.assign(mass=ROWS.mass**3 / 8).round(1)] * copies, ignore_index=True)
    (tmp_path / "a.txt").write_text(rows.to_string(index=False))
    assert sip.read_table(tmp_path / "a.txt").equals(rows)
