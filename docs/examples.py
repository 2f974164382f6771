"""Store what the manual's examples print and draw: `python -m docs.examples [PAGE ...]`.

A page's blocks marked "python" run in order; one marked "py" is a fragment. A block marked "text"
straight after one holds its output, and an image after that holds its figure.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from jaxpoisson.cli.main import main

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?:\n!\[[^]]*]\((?P<figure>[^)]*)\))?",
    re.DOTALL,
)


def run(code: str, names: dict) -> str:
    """What the code prints."""
    plt.close("all")
    width = pd.option_context("display.width", 100, "display.max_columns", None)
    with width, contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return re.sub(r"(?m) +$", "", output.getvalue())


def refresh(page: Path) -> None:
    names: dict = {}

    def refreshed(example: re.Match) -> str:
        output = run(example["code"], names)
        if example["figure"]:
            plt.savefig(page.parent / example["figure"], dpi=90)
        if example["output"] is None:
            return example[0]
        return example[0].replace(f"```text\n{example['output']}```", f"```text\n{output}```")

    page.write_text(EXAMPLE.sub(refreshed, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in map(Path, sys.argv[1:] or [ROOT / "README.md", *ROOT.glob("docs/*.md")]):
        refresh(page)
        if page.name == "README.md":
            main(["demo", "--plot", str(ROOT / "docs" / "figures" / "demo.png")])
