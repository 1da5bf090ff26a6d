"""From an SPSS file to a joined table, corrected outcomes and a report."""

import tempfile
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import sip_numpyro as sip
from sip_numpyro.cli import main
from sip_numpyro.cli.output import results
from sip_numpyro.tables.files.options import Options
from sip_numpyro.tables.files.reader import read_spreadsheet

from ..tables.files.test_reader import INPUTS

MARKUP = "<script>alert(1)</script> $x^$"
RUN = {"num_chains": 2, "num_warmup": 300, "num_samples": 1000, "sweeps_per_draw": 2}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def write_survey(path):
    rng, group = np.random.default_rng(0), np.repeat([0, 1], [150, 90])
    frame = pd.DataFrame(
        {
            "id": rng.permutation(5000)[:240] + 1e4,
            "worry": (10 + 5 * group + rng.normal(size=240)).round(2),
            "sleep": (8 - 3 * group + rng.normal(size=240)).round(1),
            "work": 1.0 + (rng.random(240) < 0.2 + 0.6 * group),
            "sick_days": (4 + 3 * group + rng.normal(size=240)).round(1),
        }
    )
    frame.loc[[3, 200], "sleep"] = 999
    labels = {"work": {1: "employed", 2: MARKUP}}
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, missing_ranges={"sleep": [999]})
    return pd.Series(group, frame.id.astype(int))


@pytest.mark.extended
def test_from_an_spss_file_to_a_finished_study(tmp_path):
    truth = write_survey(path := tmp_path / "survey &amp;.sav")
    table = sip.read_table(path, index="id")
    model = sip.SIPMixture(missing="impute")
    posterior = sip.fit(table[["worry", "sleep", "work"]], model, progress_bar=False, **RUN)
    joined = table.sort_index().join(posterior.to_frame())
    assert (joined.cluster == truth[joined.index]).mean() > 0.99
    assert posterior.imputed()["index"].tolist() == truth.index[[3, 200]].tolist()
    outcomes = posterior.outcomes(joined.sick_days)
    np.testing.assert_allclose(outcomes.estimate, [4, 7], atol=4.5 / 90**0.5)

    flags = [f"--{name.replace('_', '-')}={value}" for name, value in RUN.items()]
    out = tmp_path / "out"
    assert not main(
        ["fit", str(path), "--out", str(out), "--categorical=work", "--outcomes=sick_days", "--quiet", *flags]
    )
    rows = pd.read_csv(out / "clusters.csv", index_col="id")
    assert rows.cluster.tolist() == posterior.partition().tolist() and rows.index.equals(table.index)
    page = Page((out / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and f"work={MARKUP}" in page.text and "survey &amp;.sav" in page.text
    assert len(page.links) == 4 and all(link.startswith("data:image/png") for link in page.links)
    for part in (
        "sleep (continuous, 2 missing)",
        "id (identifier)",
        "passed its checks",
        f"{posterior.summary().relative_entropy:.3f}",
        f"{outcomes.estimate.iloc[1]:.2f}",
        f"sip_numpyro {sip.__version__}",
        "Mozdzen",
    ):
        assert part in page.text, part


@pytest.mark.extended
def test_the_flags_of_a_model_and_a_report_that_distrusts_its_run(tmp_path):
    write_survey(tmp_path / "a.sav")
    sip.read_table(tmp_path / "a.sav").round({"sleep": 0, "sick_days": 0}).to_csv(
        tmp_path / "a.csv", index=False
    )
    flags = "--family skewed --limits worry=9: --rounded sleep --count sick_days --num-components 2 --quiet"
    run = "--num-warmup 20 --num-samples 20"
    assert not main(
        ["fit", str(tmp_path / "a.csv"), "--out", str(tmp_path / "out"), *f"{flags} {run}".split()]
    )
    model = sip.load(tmp_path / "out/posterior.nc").model
    assert (model.family, model.limits) == ("skewed", {"worry": (9, None)})
    assert model.column_types == {"sleep": "rounded", "sick_days": "count"}
    assert "Do not rely on this run" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_bad_flags_stop_before_the_run(tmp_path, capsys):
    write_survey(tmp_path / "a.sav")
    for flags, message in {
        "--limits wory=1:": "'wory', which is not a column",
        "--limits worry=5:1": "wrong order",
        "--count worry": "not a whole number",
        "--outcomes age": "--outcomes names 'age'",
        "--rounded work --categorical work": "Choose one",
    }.items():
        assert main(["fit", str(tmp_path / "a.sav"), "--out", str(tmp_path / "out"), *flags.split()]) == 1
        assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_dry_run_shows_each_column_and_refuses_what_the_fit_would(tmp_path, capsys):
    write_survey(path := tmp_path / "a.sav")
    assert not main(["fit", str(path), "--dry-run", "--categorical", "work", "--outcomes", "sick_days"])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    for expected in (
        "sleep continuous 2",
        "work categorical 0",
        "sick_days outcome 0",
        "id left out: identifier",
    ):
        assert any(line[: len(expected.split())] == expected.split() for line in lines), expected
    for flags, message in {
        "--count worry": "not a whole number",
        "--missing error": "2 missing",
        "--categorical id": "240 levels",
        "--family skewed --covariance tied": "does not work with",
        "--cov-df 1": "cov_df must exceed",
        "--num-chains 0": "num_chains",
        "--num-samples 1000000000": "GB",
        f"--out {path}": "is a file",
    }.items():
        assert main(["fit", str(path), "--dry-run", *flags.split()]) == 1
        assert message in capsys.readouterr().err


def test_a_folder_that_cannot_be_written_to_is_refused_before_the_run(tmp_path, monkeypatch, capsys):
    def refuse(**_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(tempfile, "NamedTemporaryFile", refuse)  # a superuser may write anywhere
    for folder in (tmp_path, tmp_path / "new/results"):
        assert main(["fit", str(INPUTS / "words_only.csv"), "--out", str(folder)]) == 1
        assert f"Cannot write into {tmp_path}" in capsys.readouterr().err


def test_no_cell_of_the_results_starts_a_formula(tmp_path):
    cells = ["\t=1+1", "\r=1+1", " \n@SUM(A1)", "\uff1d1", "-2+3", "-2.5", "a\r=1+1"]
    pd.DataFrame({"x": np.arange(7) / 2, "note": cells}).to_parquet(tmp_path / "a.parquet")
    rows = results.input_rows(read_spreadsheet(tmp_path / "a.parquet", Options()))
    assert rows.note.tolist() == [f"'{cell}" for cell in cells[:5]] + cells[5:]


@pytest.mark.parametrize(
    ("file", "flags", "sentence"),
    [
        ("words_only.csv", "", "The categorical q1, q2, q3 were independent"),
        pytest.param(
            "detection_limits.csv",
            "--limits titre=5:200",
            "censored: titre at or below 5 and at or above 200.",
            marks=pytest.mark.extended,
        ),
    ],
)
def test_from_words_and_from_censored_cells_to_a_report(file, flags, sentence, tmp_path):
    run = "--quiet --num-components 2 --num-warmup 10 --num-samples 10 --sweeps-per-draw 1"
    assert not main(["fit", str(INPUTS / file), "--out", str(tmp_path), *f"{flags} {run}".split()])
    methods = Page((tmp_path / "report.html").read_text(encoding="utf-8")).text.partition("Methods")[2]
    assert sentence in methods and "did not converge" in methods
    given, written = pd.read_csv(INPUTS / file), pd.read_csv(tmp_path / "clusters.csv")
    assert written[list(given)].equals(given)


def test_outside_variables_are_read_as_strictly_as_clustered_ones(tmp_path, capsys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(2, size=(200, 3))).add_prefix("q").assign(age=rng.integers(20, 60, 200))
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert not main(["fit", str(tmp_path / "a.csv"), "--dry-run", "--auto", "--outcomes", "age"])
    assert "Used: q0, q1, q2\n" in capsys.readouterr().out
    frame.assign(age=frame.age.mask(frame.index < 5, 999)).to_csv(tmp_path / "a.csv", index=False)
    for flag in ("--outcomes", "--predictors"):
        assert main(["fit", str(tmp_path / "a.csv"), "--dry-run", flag, "age"]) == 1
        assert "999" in capsys.readouterr().err
