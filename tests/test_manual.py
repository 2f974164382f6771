"""The manual's outputs are current, its links lead somewhere, and it names all that is public."""

import re
from decimal import Decimal

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxpoisson as jp
from docs.examples import EXAMPLE, run
from tests.helpers import ROOT

PAGES = {
    path.relative_to(ROOT).as_posix(): path
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
OWN_TEST = "docs/extending.md"  # test_extending.py runs its examples
NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?"


def words_and_numbers(output):
    output = re.sub(r"\d+ steps", "", output)
    numbers = [Decimal(text.replace(",", "")) for text in re.findall(NUMBER, output)]
    return re.sub(NUMBER, " ", output).split(), numbers


def agrees(found, shown):
    """Whether two printed numbers are within 1%, or are decimals that may differ by rounding."""
    exponent = shown.as_tuple().exponent
    rounding = Decimal(10) ** exponent if exponent < 0 else 0
    return abs(found - shown) <= max(abs(shown) / 100, rounding)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [name for name, text in TEXTS.items() if EXAMPLE.search(text) and name != OWN_TEST]
)
def test_the_examples_print_what_is_shown(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    for example in EXAMPLE.finditer(TEXTS[page]):
        words, numbers = words_and_numbers(run(example["code"], names))
        shown_words, shown_numbers = words_and_numbers(example["output"] or "")
        assert words == shown_words
        assert [x for x in zip(numbers, shown_numbers, strict=True) if not agrees(*x)] == []
    plt.close("all")
    fits = [names[name] for name in ("fit", "found") if name in names] + names.get("fits", [])
    assert fits
    assert all(fit.converged for fit in fits)
    if page == "README.md":
        assert np.isfinite([*names["fit"].bse, *jax.tree.leaves(names["gradient"])]).all()


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_the_reference_is_complete():
    public = [
        name
        for module in (jp, jp.kernels, jp.plots, jp.numpyro, jp.datasets, jp.extend, jp.quantities)
        for name in module.__all__
    ]
    public += [name for name in vars(jp.Fit) if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", TEXTS["docs/api.md"])] == []
    rendered = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/reference/*"))
    listed = set(public) - {*jp.plots.__all__, *jp.quantities.__all__, *vars(jp.Fit)}  # taken whole
    assert [name for name in listed if not re.search(rf"\.{name}\b", rendered)] == []
    assert all(hasattr(jp, name) for name in jp.__all__)


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {jp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.search(r"(?m)^## (.*)", TEXTS["CHANGELOG.md"])[1] == jp.__version__
