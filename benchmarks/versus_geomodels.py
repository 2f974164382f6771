"""Fits of the paper's grid, timed beside GeoModels."""

import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.timing import DATA, race, report

# Our kernel, theirs, and their start for the scale, which they cannot find themselves.
GRIDS = {
    "grid_rate2": ("askey", "Wend0", 0.15),
    "grid_rate5": ("askey", "Wend0", 0.15),
    "grid_rate20": ("askey", "Wend0", 0.15),
}
OPTIONS = {"max_distance": 0.1, "fixed": {"nugget": 0}, "se": None}
COLD = (
    "import sys, pandas, jaxpoisson\n"
    "table = pandas.read_csv(sys.argv[1])\n"
    f"print(jaxpoisson.fit('count ~ 1', table, kernel=sys.argv[2], **{OPTIONS}).summary())"
)


def version(package: str = "GeoModels") -> str | None:
    """The version of a package that R has."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", f'cat(format(packageVersion("{package}")))']
    return subprocess.run(command, capture_output=True, text=True).stdout or None


def process(*command: Any) -> tuple[float, str]:
    """The time a whole process takes, and its output."""
    start = time.perf_counter()
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True)
    return time.perf_counter() - start, done.stdout


def geomodels(*args: Any) -> tuple[float, float, np.ndarray]:
    """The time of the process, the time of the call alone, and its results."""
    whole, output = process("Rscript", Path(__file__).with_name("geomodels.R"), *args)
    call, *results = map(float, output.splitlines()[-1].split())
    return whole, call, np.array(results)


def fits() -> None:
    rows = []
    for name in GRIDS:
        kernel, *theirs = GRIDS[name]
        path = DATA / f"{name}.csv"
        fit = partial(jp.fit, "count ~ 1", pd.read_csv(path), kernel=kernel, **OPTIONS)
        before = race(fit, rounds=50)
        their_cold, their_warm, estimates = geomodels(path, *theirs)
        warm = np.median([before, race(fit, rounds=50)])
        cold = [process(sys.executable, "-c", COLD, path, kernel)[0] for _ in range(2)][1]
        gap = np.abs(fit().params[:2] / estimates - 1).max()
        figures = f"{1e3 * warm:.1f} ms", f"{their_warm:.1f} s", f"{their_warm / warm:,.0f}"
        rows.append([name, *figures, f"{cold:.1f} s", f"{their_cold:.1f} s", f"{gap:.0e}"])
    header = [
        "data",
        "warm",
        "GeoModels",
        "ratio",
        "later process",
        "GeoModels",
        "estimates differ",
    ]
    report("One fit", header, rows)
