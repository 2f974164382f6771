"""A user's wait, from a new process to a fit with errors and a prediction, beside GPBoost's.

    python -m benchmarks.waiting [--data FOLDER] [--method vecchia]

The folder holds the surveys of `SURVEYS`, as CSV files. Without it, Lansing Woods alone is run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.coverage import options_of
from benchmarks.timing import ROOT, report

SPHERE = {"coords": ["lon", "lat"], "metric": "great_circle"}
# The covariates, and the other options of the fit.
SURVEYS = {
    "atlantic_fish": (["order"], SPHERE),
    "rongelap": ([], {"exposure": "exposure"}),
    "lansing_trees": (["maple"], {}),
    "weed95": (["organic"], {}),
    "mackerel_eggs": (["salinity"], SPHERE | {"exposure": "exposure"}),
    "carolina_wren": ([], SPHERE | {"time": "t"}),
    "beall_webworms": (["trt"], {}),
    "yelloweye": (["log(depth)"], {"time": "t", "exposure": "exposure"}),
    "bei_5m": (["elev", "grad"], {}),
}
FAMILIES = ("poisson", "zip", "negbin", "zinb")

# Each reads a job, and prints the time of its fit. With "again", that is the time of a later one.
START = """
import json, sys, time, warnings
import pandas as pd
warnings.simplefilter("ignore")
path, response, terms, options, family, again = json.loads(sys.argv[1])
table = pd.read_csv(path)
table = table.dropna(subset=[term for term in terms if term in table])
new = table[:: len(table) // 2000 + 1]
"""
OURS = """
import jaxpoisson as jp
for _ in range(1 + again):
    start = time.perf_counter()
    fit = jp.fit(f"{response} ~ {' + '.join(['1', *terms])}", table, family=family, **options)
    fit.bse
    print(time.perf_counter() - start)
fit.predict(new)
"""
THEIRS = """
import gpboost, numpy as np
def inputs(rows):
    columns = [np.log(rows.depth) if term == "log(depth)" else rows[term] for term in terms]
    design = pd.get_dummies(pd.concat([rows[response] * 0 + 1, *columns], axis=1), drop_first=True)
    names = [options["time"]] if "time" in options else []
    coords = rows[names + options.get("coords", ["x", "y"])].to_numpy(float)
    offset = np.log(rows[options["exposure"]].to_numpy()) if "exposure" in options else None
    return design.to_numpy(float), coords, offset
design, coords, offset = inputs(table)
for _ in range(1 + again):
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=coords,
        cov_function="exponential_space_time" if "time" in options else "exponential",
        likelihood="negative_binomial" if family == "negbin" else "poisson",
        gp_approx="vecchia" if len(table) > 1000 else "none",
    )
    model.fit(table[response].to_numpy(float), design, offset=offset)
    model.get_coef(std_err=True), model.get_cov_pars(std_err=True)
    print(time.perf_counter() - start)
design, coords, offset = inputs(new)
model.predict(X_pred=design, gp_coords_pred=coords, offset_pred=offset, predict_var=True)
"""


def run(
    script: str, job: list, cache: str, limit: float | None = None
) -> tuple[float, list[float]]:
    """The time of the process, and of each fit in it. Beyond the limit it is infinite."""
    environment = os.environ | {"JAXPOISSON_CACHE": cache}
    for name in ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR"):
        environment.pop(name, None)
    command, start = [sys.executable, "-c", START + script, json.dumps(job)], time.perf_counter()
    try:
        output = subprocess.check_output(
            command, cwd=ROOT, env=environment, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return np.inf, []
    fits = [float(line) for line in output.splitlines() if line[:1].isdigit()]
    return time.perf_counter() - start, fits


def lansing(cache: str, method: str, rounds: int = 3) -> None:
    path = ROOT / "jaxpoisson" / "datasets" / "lansing.csv"
    job = [str(path), "blackoak", ["maple"], options_of(method), "negbin"]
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


def surveys(folder: Path, cache: str, limit: float) -> None:
    """Each is timed once its code is kept, beside GPBoost's negative binomial fit."""
    rows = []
    for k, (name, (terms, options)) in enumerate(SURVEYS.items()):
        job = [str(folder.resolve() / f"{name}.csv"), "count", terms, options]
        theirs, cells = run(THEIRS, [*job, "negbin", 0], cache, limit)[0], []
        for family in FAMILIES:
            kept = set(Path(cache).iterdir())
            ours = run(OURS, [*job, family, 0], cache)[0]
            if kept != set(Path(cache).iterdir()):
                ours = run(OURS, [*job, family, 0], cache)[0]
            ratio = f"{ours / theirs:.2f}" if theirs < np.inf else f"under {ours / limit:.2f}"
            cells.append(f"{ours:.1f} s ({ratio})")
        rows.append([name, f"{theirs:.1f} s" if theirs < np.inf else f"over {limit:g} s", *cells])
        print(f"{k + 1} of {len(SURVEYS)}:", *rows[-1], file=sys.stderr)
    report("A later process, and its ratio to GPBoost's", ["survey", "GPBoost", *FAMILIES], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.waiting", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of surveys")
    parser.add_argument("--method", default="pairwise", help="for Lansing Woods")
    parser.add_argument("--limit", type=float, default=30, help="seconds allowed to GPBoost")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as kept:
        lansing(kept, args.method)
        if args.data:
            surveys(args.data, kept, args.limit)
