"""The code in the manual runs, assertions included, and the reference covers the public names."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sip_numpyro as sip

DOCS = Path(__file__).parent.parent / "docs"


def code_of(path):
    return "\n".join(re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")
@pytest.mark.parametrize("page", sorted(path.name for path in DOCS.glob("*.md") if code_of(path)))
def test_the_code_of_a_page_runs(page, monkeypatch):
    monkeypatch.chdir(DOCS.parent)
    code = code_of(DOCS / page)
    assert "assert " in code
    plt.close("all")
    exec(compile(code, page, "exec"), {"__name__": "page"})
    assert len(plt.get_fignums()) == (DOCS / page).read_text(encoding="utf-8").count("](figures/")


@pytest.mark.extended
def test_the_code_of_the_readme_runs():
    names = {"__name__": "page"}
    exec(compile(code_of(DOCS.parent / "README.md"), "README.md", "exec"), names)
    assert names["labels"].max() == 2 and names["traces"].posterior["gamma"].size == 2000
    prior = sip.prior_num_clusters(names["model"], len(names["y"]))
    assert prior[0] < 0.2 and prior[1:3].sum() > 0.7


def test_the_reference_names_everything_public():
    reference = (DOCS / "api.md").read_text(encoding="utf-8")
    methods = [name for name in dir(sip.Posterior) if not name.startswith("_")]
    for name in [*sip.__all__, *sip.plots.__all__, *sip.data.__all__, *methods]:
        assert re.search(rf"[`.]{name}\b", reference), name


def test_the_links_of_the_readme_and_the_notebooks_lead_somewhere():
    """The site's build checks those of the manual."""
    for path in [DOCS.parent / "README.md", *DOCS.parent.glob("notebooks/*.ipynb")]:
        for file, anchor in re.findall(
            r"\]\((?!http)([\w./-]+)#?([\w-]*)\)", path.read_text(encoding="utf-8")
        ):
            assert (target := path.parent / file).exists(), (path.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.+)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings], (
                    anchor
                )


def test_the_version_is_the_same_everywhere():
    for name in ("pyproject.toml", "CITATION.cff"):
        text = (DOCS.parent / name).read_text(encoding="utf-8")
        assert re.search(r"^version\W+([\d.]+)", text, re.MULTILINE)[1] == sip.__version__
