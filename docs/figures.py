"""Run the code of the named pages, or of all that have pictures, and save the figures that it draws."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent

if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [DOCS / name for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        text = page.read_text(encoding="utf-8")
        pictures = re.findall(r"\]\((figures/.+?)\)", text)
        if pictures and (code := re.findall(r"```python\n(.*?)```", text, re.DOTALL)):
            exec("\n".join(code), {"__name__": "page"})
            for picture, number in zip(pictures, plt.get_fignums(), strict=True):
                plt.figure(number).savefig(DOCS / picture, dpi=100)
            plt.close("all")
