"""A user's wait, from a new process to a fit with errors and a prediction, beside GPBoost's.

python -m benchmarks.waiting [--method vecchia]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.coverage import options_of
from benchmarks.timing import ROOT, report

# The covariates, and the other options of the fit.

# Each prints the time of its fit, and does that `again` so many times.
START = """
import json, sys, time
import pandas as pd
path, options, again = json.loads(sys.argv[1])
table = pd.read_csv(path)
"""
OURS = """
import jaxpoisson as jp
for _ in range(1 + again):
    start = time.perf_counter()
    fit = jp.fit("blackoak ~ maple", table, family="negbin", **options)
    fit.bse
    print(time.perf_counter() - start)
fit.predict(table)
"""
THEIRS = """
import gpboost
design = table.assign(one=1)[["one", "maple"]].to_numpy(float)
coords = table[["x", "y"]].to_numpy(float)
for _ in range(1 + again):
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=coords, cov_function="exponential", likelihood="negative_binomial"
    )
    model.fit(table.blackoak.to_numpy(float), design)
    model.get_coef(std_err=True), model.get_cov_pars(std_err=True)
    print(time.perf_counter() - start)
model.predict(X_pred=design, gp_coords_pred=coords, predict_var=True)
"""


def run(script: str, job: list, cache: str) -> tuple[float, list[float]]:
    """The time of the process, and of each fit in it."""
    environment = os.environ | {"JAXPOISSON_CACHE": cache}
    for name in ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR"):
        environment.pop(name, None)
    command, start = [sys.executable, "-c", START + script, json.dumps(job)], time.perf_counter()
    output = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    fits = [float(line) for line in output.splitlines() if line[:1].isdigit()]
    return time.perf_counter() - start, fits


def lansing(cache: str, method: str, rounds: int = 3) -> None:
    path = ROOT / "jaxpoisson" / "datasets" / "lansing.csv"
    job = [str(path), options_of(method)]
    warm = [np.median(run(script, [*job, 5], cache)[1][1:]) for script in (OURS, THEIRS)]
    times = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as empty:
            times.append([run(script, [*job, 0], empty)[0] for script in (OURS, THEIRS, OURS)])
    first, theirs, later = np.median(times, axis=0)
    cases = {
        "first process ever": (first, theirs),
        "later process": (later, theirs),
        "warm fit": warm,
    }
    rows = [[name, f"{a:.2f} s", f"{b:.2f} s", f"{a / b:.2f}"] for name, (a, b) in cases.items()]
    report("Negative binomial fit of Lansing Woods", ["", "ours", "GPBoost", "ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.waiting", description=__doc__)
    parser.add_argument("--method", default="pairwise")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as kept:
        lansing(kept, args.method)
