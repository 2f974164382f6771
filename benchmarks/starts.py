"""How often a search from another start beats a default fit by more than 0.01.

python -m benchmarks.starts [--data FOLDER] [--families zip zinb]
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.timing import report
from benchmarks.waiting import FAMILIES, SURVEYS
from jaxpoisson.survey.fitting.start_values import StartFinder

# The scale as a multiple of the default start, the nugget, and that of the zeros.
STARTS = [
    (0.15, 0.3, 0.3),
    (0.6, 0.75, 0.1),
    (1.5, 0.1, 0.95),
    (3, 0.3, 0.7),
    (8, 0.9, 0.3),
    (20, 0.5, 0.9),
]
Case = tuple[str, pd.DataFrame, dict[str, Any]]


def simulated(family: str, size: int) -> Iterator[Case]:
    """200 scattered sites, with weak to long-range dependence and any nuggets."""
    rng = np.random.default_rng(FAMILIES.index(family))
    for k in range(size):
        table = pd.DataFrame(rng.random((200, 3)), columns=["x", "y", "u"])
        kernel = jp.kernels.Exponential(rng.choice([0.04, 0.1, 0.3]))
        nugget, zero_nugget = rng.choice([0.0, 0.3]), rng.choice([0.0, 0.5, 1.0])
        field: Any = jp.PoissonField(kernel, nugget)
        if family in ("negbin", "zinb"):
            field = jp.NegativeBinomialField(kernel, nugget, shape=2.0)
        if family.startswith("z"):
            field = jp.ZeroInflatedField(field, -0.4, zero_nugget)
        rate = np.exp(1 + 0.5 * table.u.to_numpy())
        table["count"] = jp.simulate(jax.random.key(k), field, rate, table[["x", "y"]])
        yield "count ~ u", table, {}


def surveys(folder: Path) -> Iterator[Case]:
    for name, (terms, options) in SURVEYS.items():
        yield f"count ~ {' + '.join(['1', *terms])}", pd.read_csv(folder / f"{name}.csv"), options


def shortfall(
    family: str, formula: str, table: pd.DataFrame, options: dict[str, Any]
) -> tuple[float, bool]:
    """How far the default fit is below the best of the single searches, and if it converged."""
    options = options | {"family": family, "se": None}
    default = jp.fit(formula, table, **options)
    origin, best = jp.fit(formula, table, max_steps=0, **options).params, -np.inf
    with patch.object(StartFinder, "others", lambda *_: ()):
        for stretch, nugget, zero_nugget in STARTS:
            start = {
                "scale": stretch * origin["scale"],
                "nugget": nugget,
                "zero_nugget": zero_nugget,
            }
            start = {name: value for name, value in start.items() if name in origin}
            best = np.fmax(best, jp.fit(formula, table, start=start, **options).loglik)
    return best - default.loglik, default.converged


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.starts", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of surveys")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--data-sets", type=int, default=40)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    rows = []
    for family, real in product(args.families, [False, True] if args.data else [False]):
        cases = surveys(args.data) if real else simulated(family, args.data_sets)
        gaps, converged = np.transpose([shortfall(family, *case) for case in cases])
        beaten = f"{np.sum(gaps > 0.01)} of {len(gaps)}"
        figures = beaten, f"{gaps.max():.3f}", f"{np.sum(converged == 0)}"
        rows.append([family, "real" if real else "simulated", *figures])
    header = ["family", "data", "beaten", "largest gap", "not converged"]
    report("Default fits that another start beats", header, rows)
