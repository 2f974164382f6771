"""We declare what we import, and a rename within a library is not blamed on the user."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest
from formulaic.parser import DefaultFormulaParser

from jaxpoisson.survey.data.formula.syntax import parse
from tests.helpers import ROOT


def test_each_library_that_we_import_is_declared():
    def plain(name):
        return re.match(r"[\w-]+", name)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    needs = project["dependencies"] + project["optional-dependencies"]["polygons"]
    declared, imported = set(map(plain, needs)), set()
    for path in (ROOT / "jaxpoisson").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    # JAX brings jaxlib, and IPython is imported only within a notebook.
    libraries = imported - {*sys.stdlib_module_names, "jaxpoisson", "jaxlib", "IPython"}
    providers = packages_distributions()
    assert [name for name in libraries if not declared & set(map(plain, providers[name]))] == []


def test_a_rename_in_formulaic_is_not_blamed_on_the_formula(monkeypatch):
    monkeypatch.setattr(DefaultFormulaParser, "get_ast", lambda self, text: self.renamed)
    with pytest.raises(AttributeError, match="renamed"):
        parse("count ~ a + never_parsed_before")


@pytest.mark.slow
def test_the_package_loads_without_the_names_that_jax_is_retiring():
    script = (
        "import equinox, jax.core, jax.extend.core, optax\n"
        "del jax.extend.core.ClosedJaxpr, jax.extend.core.jaxpr_as_fun\n"
        "from jaxpoisson import estimate, fit"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
