"""From a weighted survey to a table of sizes, named classes, odds ratios, a report and a second file."""

import struct

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import sip_numpyro as sip
from sip_numpyro import DataWarning
from sip_numpyro.cli import main
from sip_numpyro.tables.survey_columns import counting_columns

from .test_study import Page

ITEMS = [f"q{item}" for item in range(1, 6)]
QUESTIONS = {"q1": "Do you sleep badly?", "age": "Age in years"}


def write_survey(path, seed, rows=600):
    """The worried are 30% of all, and twice as likely to be asked. Their odds double in 10 years."""
    rng = np.random.default_rng(seed)
    worried = rng.random(rows) < 0.6 / 1.3
    frame = pd.DataFrame(
        {"id": 1000.0 * seed + rng.permutation(900)[:rows], "note": "a long remark in words"}
    )
    frame[ITEMS] = 1.0 + (rng.random((rows, 5)) < np.where(worried[:, None], 0.85, 0.1))
    frame["age"] = (45 + 10 * np.log(2) * worried + 10 * rng.normal(size=rows)).round()
    frame["factor"] = np.where(worried, 500.0, 1000.0)
    labels = dict.fromkeys(ITEMS, {1: "no", 2: "yes"})
    pyreadstat.write_sav(frame, str(path), column_labels=QUESTIONS, variable_value_labels=labels)
    content = bytearray(path.read_bytes())
    struct.pack_into(
        "<i", content, 76, struct.unpack_from("<i", content, 68)[0]
    )  # WEIGHT BY the last variable
    path.write_bytes(content)
    return worried


def run(command, **paths):
    return main([word.format(**paths) for word in command.split()])


def test_a_whole_study(tmp_path, capsys):
    paths = {name: tmp_path / name for name in ("first.sav", "second.sav", "fit", "report", "scored.csv")}
    paths = {name.partition(".")[0]: path for name, path in paths.items()}
    write_survey(paths["first"], 1)
    worried = write_survey(paths["second"], 2, rows=200)
    assert not run("fit {first} --out {fit} --num-components 1:3 --predictors age --quiet", **paths)
    assert "'factor' seems to hold survey weights" in capsys.readouterr().out
    sizes = pd.read_csv(paths["fit"] / "sizes.csv", index_col=0)
    assert sizes.bic.idxmin() == 2 and sizes.loo_difference[1] < -10 * sizes.loo_se[1]

    flags = "--weights factor --names calm =worried --order =worried calm --reference calm --prob 0.999"
    assert not run("report {fit}/posterior_2.nc --out {report} " + flags, **paths)
    tables = pd.read_excel(paths["report"] / "tables.xlsx", None)
    share, odds = tables["profiles"].iloc[0], tables["predictors"].iloc[0]
    assert share.cluster == odds.cluster == "=worried" and share.lower < 0.3 < share.upper < 0.42
    assert 1 < odds.lower < 2**0.1 < odds.upper
    assert all(
        cell.data_type != "f"
        for sheet in openpyxl.load_workbook(paths["report"] / "tables.xlsx")
        for line in sheet
        for cell in line
    )
    text = Page((paths["report"] / "report.html").read_text(encoding="utf-8")).text
    for part in (
        "Do you sleep badly? (q1)",
        "Age in years (age)",
        "LOO score",
        "use the survey weights",
        "99.9%",
    ):
        assert part in text, part
    for part in (
        "log_rows",
        "num_clusters",
        "gamma=",
        "matched draws",
        "SIPMixture",
        "probability of 1.00",
        "seems to hold",
    ):
        assert part not in text, part

    assert not run("predict {report}/posterior.nc {second} --out {scored}", **paths)
    scored = pd.read_csv(paths["scored"])
    assert np.mean((scored.cluster == "'=worried") == worried) > 0.93 and scored.id.is_unique
    np.testing.assert_allclose(scored["probability_=worried"] + scored.probability_calm, 1, atol=2e-4)

    capsys.readouterr()
    for command, message in {
        "predict {report}/posterior.nc {second} --out {scored}": "pass --overwrite",
        "predict {report}/posterior.nc {second} --out {second} --overwrite": "would replace the input",
        "report {fit}/posterior.nc --out {fit}/a --file {second}": "not those that were fitted",
        "report {fit}/posterior.nc --out {fit}/a --names one": "There are 2 clusters",
        "report {fit}/posterior.nc --out {fit} --overwrite --merge": "would replace this one",
        "report {fit}/posterior.nc --out {fit}/a --outcomes income": "'income'",
    }.items():
        assert run(command, **paths) == 1 and message in capsys.readouterr().err, command
    assert not (paths["fit"] / "a").exists()


def test_a_posterior_from_python_is_reported_and_warns_of_other_units(posterior, tmp_path, capsys):
    posterior.save(tmp_path / "a.nc")
    (4 * posterior.data).to_csv(tmp_path / "sums.csv", index=False)
    with pytest.warns(DataWarning, match="342 of 342 new row.s. lie far outside"):
        posterior.predict(4 * posterior.data)
    posterior.data.iloc[:, 1:].to_csv(tmp_path / "fewer.csv", index=False)
    assert run("predict {at}/a.nc {at}/fewer.csv --out {at}/b.csv", at=tmp_path) == 1
    assert "lacks the column(s) 'bill_length_mm'" in capsys.readouterr().err
    assert not run("report {at}/a.nc --out {at}/out --merge 2 --names small large", at=tmp_path)
    assert pd.read_csv(tmp_path / "out/clusters.csv").cluster.value_counts().to_dict() == {
        "small": 219,
        "large": 123,
    }


@pytest.mark.extended
def test_known_labels_and_frequencies_in_the_command(tmp_path):
    write_survey(tmp_path / "a.sav", 1)
    patterns = sip.read_table(tmp_path / "a.sav")[ITEMS].value_counts().rename("freq").reset_index()
    patterns["diagnosis"] = np.where((patterns[ITEMS] == "yes").all(axis=1), "ill", "")
    patterns.to_csv(tmp_path / "a.csv", index=False)
    assert not run(
        "fit {at}/a.csv --out {at}/out --frequencies freq --known-labels diagnosis --quiet", at=tmp_path
    )
    rows = pd.read_csv(tmp_path / "out/clusters.csv")
    assert (
        len(rows) == len(patterns) and (rows.cluster[(rows[ITEMS] == "yes").sum(axis=1) == 4] == "ill").all()
    )
    assert sip.load(tmp_path / "out/posterior.nc").summary().clusters.sizes.sum() == 600


def test_weights_are_never_clustered_silently(tmp_path):
    write_survey(tmp_path / "a.sav", 1)
    table = sip.read_table(tmp_path / "a.sav")
    assert table.attrs["weights"] == "factor" and table.attrs["left_out"]["factor"].startswith(
        "survey weights"
    )
    with pytest.raises(DataWarning, match="'factor' looks like survey weights"):
        sip.fit(table[["age", "factor"]])
    rng = np.random.default_rng(0)
    answers, bodies = (
        pd.DataFrame(rng.integers(5, size=(300, 4))).add_prefix("q"),
        pd.DataFrame({"height": rng.normal(170, 9, 300)}),
    )
    unequal, kilos = rng.gamma(3, 1 / 3, 300), rng.normal(75, 12, 300)
    for frame, name, values, is_weight in [
        (bodies, "weight", kilos, False),
        (bodies, "birth_weight", 45 * kilos, False),
        (answers.assign(height=bodies.height), "weight", kilos, False),
        (bodies, "wt", unequal, True),
        (bodies, "WTMEC2YR", 9000 * unequal, True),
        (bodies, "sampling_weight", 50 * unequal, True),
        (answers.assign(height=bodies.height), "Weight", 1500 * unequal, True),
    ]:
        frame = frame.assign(**{name: values})
        frame.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
        assert (name in counting_columns(frame)) == is_weight, name
        assert (name not in sip.read_table(tmp_path / "a.csv").attrs["columns"]) == is_weight, name


PATTERNS = pd.DataFrame(
    {
        "q1": [0, 0, 1, 1, 0, 0, 1, 1],
        "q2": [0, 0, 1, 1, 1, 1, 0, 0],
        "q3": [0, 0, 1, 1, 0, 0, 0, 0],
        "sex": list("fm") * 4,
        "grade": [1, 2, 3, 2, 1, 3, 3, 1],
        "n": [300, 100, 60, 240, 12, 9, 7, 8],
    }
)
SHORT = "--num-warmup 200 --num-samples 200 --num-chains 2 --quiet"


@pytest.mark.extended
def test_reports_of_patterns_with_codes(tmp_path, capsys):
    PATTERNS.to_csv(tmp_path / "a.csv", index=False)
    PATTERNS.iloc[[1, 0, 3, 2, 5, 4, 7, 6]].to_csv(tmp_path / "sorted.csv", index=False)
    fit = "fit {at}/a.csv --categorical q1 q2 q3 --frequencies n --out {at}/fit " + SHORT
    assert not run(fit + " --num-components 1:2 --predictors grade", at=tmp_path)
    assert "per unit of grade" in capsys.readouterr().out
    report = "report {at}/fit/posterior_2.nc --out {at}/report --overwrite "
    assert run(report + "--file {at}/sorted.csv --predictors sex", at=tmp_path) == 1
    assert "has the frequencies of the fit in their order" in capsys.readouterr().err
    assert run(report + "--outcomes q1", at=tmp_path) == 1 and "helped to define" in capsys.readouterr().err

    assert not run(report + "--categorical grade", at=tmp_path)
    assert not run("report {at}/report/posterior.nc --out {at}/again", at=tmp_path)
    odds = pd.read_excel(tmp_path / "again/tables.xlsx", "predictors")
    assert odds.variable.tolist() == ["grade=2", "grade=3"] and set(odds.taken_as) == {"levels"}
    assert "Taken as levels: grade" in Page((tmp_path / "again/report.html").read_text(encoding="utf-8")).text

    # A report in the same folder keeps its comparison, and another fit removes it.
    (tmp_path / "fit/posterior_7.nc").write_text("the user's own")
    assert not run("report {at}/fit/posterior_2.nc --out {at}/fit --overwrite", at=tmp_path)
    assert (tmp_path / "fit/posterior_1.nc").exists()
    assert not run(fit + " --num-components 2 --overwrite", at=tmp_path)
    assert [path.name for path in tmp_path.glob("fit/posterior_*.nc")] == ["posterior_7.nc"]


def test_the_report_has_the_priors_and_doubts_about_the_weights(posterior, tmp_path):
    posterior.save(tmp_path / "a.nc")
    rows = posterior.data
    rows.assign(w=np.where(np.arange(342) % 2, 1, 1.1) * rows.body_mass_g**4).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert not run("report {at}/a.nc --file {at}/a.csv --weights w --out {at}/out", at=tmp_path)
    text = Page((tmp_path / "out/report.html").read_text(encoding="utf-8")).text
    assert text.count("the weights are related to") == 1
    for part in (
        "α was 1,",
        "γ had a gamma prior with the shape 2 and the rate 8",
        "ζ was 0.1",
        "9 degrees of freedom, whose scale had a log-uniform prior from 0.05 to 100",
    ):
        assert part in text, part
