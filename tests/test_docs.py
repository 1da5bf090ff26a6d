"""The code in the manual runs, assertions included, and the reference covers the public names."""

import re
from pathlib import Path

import pytest

import sip_numpyro as sip

DOCS = Path(__file__).parent.parent / "docs"


@pytest.mark.filterwarnings("ignore::sip_numpyro.posterior.diagnostics.ConvergenceWarning")
@pytest.mark.parametrize("page", ["own-priors.md", "own-family.md", "larger-models.md"])
def test_the_code_of_a_page_runs(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL))
    assert "assert " in code
    exec(compile(code, page, "exec"), {"__name__": "page"})


def test_the_reference_names_everything_public():
    reference = (DOCS / "api.md").read_text(encoding="utf-8")
    methods = [name for name in vars(sip.Posterior) if not name.startswith("_")]
    for name in [*sip.__all__, *sip.plots.__all__, *sip.data.__all__, *methods]:
        assert re.search(rf"[`.]{name}\b", reference), name
