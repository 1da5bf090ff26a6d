"""The site: the manual's pages, with a sidebar from the index and a reference from the docstrings."""

import re
from typing import Any

import sip_numpyro

project, release = "sip_numpyro", sip_numpyro.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_inherit_docstrings = False
autodoc_default_options = {"exclude-members": "set_fit_request"}  # scikit-learn adds it, with its own links

RESULTS = {
    "fitting.sizes": "Sizes",
    "fitting.sensitivity": "Sensitivity",
    "posterior.clustering": "Clustering",
    "posterior.summary": "Summary",
    "posterior.partitions.relabel": "Clusters",
    "posterior.partitions.credible_ball": "CredibleBall",
}


def _sidebar(index: str) -> str:
    parts = []
    for section in index.split("\n## ")[1:]:
        pages = "\n".join(re.findall(r"\]\((.+?)\.md\)", section))
        parts.append(f"```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n{pages}\n```")
    return "\n\n".join(parts)


def _reference() -> str:
    def entry(kind: str, name: str) -> str:
        members = "" if kind == "function" else "   :members:\n"
        return f"```{{eval-rst}}\n.. auto{kind}:: sip_numpyro.{name}\n{members}```"

    public = {name: getattr(sip_numpyro, name) for name in sip_numpyro.__all__}
    sections = {
        "Functions": [
            entry("function", n) for n, x in public.items() if callable(x) and not isinstance(x, type)
        ],
        "Classes": [entry("class", n) for n, x in public.items() if isinstance(x, type)],
        "Results": [entry("class", f"{module}.{name}") for module, name in RESULTS.items()],
        "Plots, data and scikit-learn": [entry("module", name) for name in ("plots", "data", "sklearn")],
    }
    return "\n\n".join(f"## {title}\n\n" + "\n\n".join(entries) for title, entries in sections.items())


def _complete(app: Any, page: str, source: list[str]) -> None:
    if page in ("index", "api"):
        source[0] += "\n" + (_sidebar(source[0]) if page == "index" else _reference())


def setup(app: Any) -> None:
    app.connect("source-read", _complete)
