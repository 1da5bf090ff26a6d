"""The code in the manual runs, assertions included, and the reference covers the public names."""

import re
from pathlib import Path

import pytest

import sip_numpyro as sip

DOCS = Path(__file__).parent.parent / "docs"


def code_of(path):
    return "\n".join(re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::sip_numpyro.posterior.diagnostics.ConvergenceWarning")
@pytest.mark.parametrize(
    "page", ["first-study.md", "choosing-the-model.md", "own-priors.md", "own-family.md", "larger-models.md"]
)
def test_the_code_of_a_page_runs(page, monkeypatch):
    monkeypatch.chdir(DOCS.parent)
    code = code_of(DOCS / page)
    assert "assert " in code
    exec(compile(code, page, "exec"), {"__name__": "page"})


@pytest.mark.extended
def test_the_code_of_the_readme_runs():
    names = {"__name__": "page"}
    exec(compile(code_of(DOCS.parent / "README.md"), "README.md", "exec"), names)
    assert names["labels"].max() == 2 and names["traces"].posterior["gamma"].size == 2000


def test_the_reference_names_everything_public():
    reference = (DOCS / "api.md").read_text(encoding="utf-8")
    methods = [name for name in vars(sip.Posterior) if not name.startswith("_")]
    for name in [*sip.__all__, *sip.plots.__all__, *sip.data.__all__, *methods]:
        assert re.search(rf"[`.]{name}\b", reference), name
