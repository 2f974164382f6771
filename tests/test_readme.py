import re

import numpy as np

from tests.helpers import ROOT


def test_the_examples_run(capsys):
    names = {}
    for block in re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8")):
        exec(block, names)
    fit = names["fit"]
    assert fit.converged
    assert np.isfinite(fit.bse).all()
    assert fit.conf_int().lower["nugget"] == 0
    assert "sandwich, from 500 simulated fields" in capsys.readouterr().out
    assert np.isfinite(names["slope"])
