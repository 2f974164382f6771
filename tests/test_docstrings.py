"""Each public function, class and method documents its arguments and result, with an example."""

import doctest
import inspect
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxpoisson as jp

MEMBERS = {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for owner in (jp, jp.kernels, jp.plots, jp.numpyro, jp.datasets, jp.quantities, jp.Fit)
    for name in getattr(owner, "__all__", vars(owner))
    if not name.startswith("_")
}
MEMBERS |= {n: getattr(jp.ExponentialField, n) for n in ("bivariate_logpdf", "line_logpdf")}
PUBLIC = {name: member for name, member in MEMBERS.items() if callable(member)}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, tmp_path, monkeypatch):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    arguments = re.findall(r"(?m)^    ([\w, ]+): ", text.partition("\nArgs:")[2])
    assert set(signature.parameters) - {"self", "state"} <= set(", ".join(arguments).split(", "))
    if not inspect.isclass(PUBLIC[name]) and signature.return_annotation is not None:
        assert "\nReturns:" in text

    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "np": np, "jp": jp, "__name__": __name__}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert result.attempted
    assert not result.failed
