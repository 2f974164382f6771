"""The bias and coverage of totals under the recommended call, where its model is not the truth.

python -m benchmarks.totals halves --data FOLDER    random halves of the surveys of `arena`
python -m benchmarks.totals skewed                  a log-Gaussian truth of variance 3
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.arena import fitted
from benchmarks.arena_surveys import SURVEYS, Survey, read
from benchmarks.timing import report


def outcome(survey: Survey, old: pd.DataFrame, new: pd.DataFrame) -> dict[str, float]:
    """Fit the rows `old`, and compare the predicted total of the rows `new` with the real one."""
    with warnings.catch_warnings(action="ignore"):
        fit = fitted(survey, old)
        new = new[fit.predict(new)["mean"].notna()]  # horse_mackerel has one absurd covariate
        total, truth = fit.predict_total(new), new["count"].sum()
    return {
        "predicted": total["mean"],
        "counted": truth,
        "z": (total["mean"] - truth) / total.mse**0.5,
        "covered": float(total.lower <= truth <= total.upper),
    }


def line(name: str, found: pd.DataFrame, ratio: float | None = None) -> list[str]:
    ratio = ratio or found.predicted.sum() / found.counted.sum()
    z = f"{found.z.mean():+.2f} ± {found.z.sem():.2f}"
    return [name, str(len(found)), f"{ratio:.2f}", z, f"{found.covered.mean():.1%}"]


def halves(args: argparse.Namespace) -> list[list[str]]:
    found = {}
    for name, survey in SURVEYS.items():
        table, rng, outcomes = read(args.data / f"{name}.csv", survey), np.random.default_rng(0), []
        for _ in range(args.size or 4):
            first = rng.permutation(len(table)) % 2 == 0
            outcomes += [outcome(survey, table[rows], table[~rows]) for rows in (first, ~first)]
        found[name] = pd.DataFrame(outcomes)
        print(*line(name, found[name]), flush=True)
    ratio = np.mean([x.predicted.sum() / x.counted.sum() for x in found.values()])
    return [*(line(*item) for item in found.items()), line("all", pd.concat(found), ratio)]


def skewed(args: argparse.Namespace) -> list[list[str]]:
    """Each survey has 400 sites, of which 250 are fitted."""
    table = pd.DataFrame(np.random.default_rng(0).random((400, 2)), columns=["x", "y"])
    field = jp.LogGaussianField(jp.kernels.Exponential(0.2), 0.1, variance=3.0)
    with jax.enable_x64(True):
        surveys = np.asarray(jp.simulate(jax.random.key(0), field, 3.0, table, args.size or 300))
    tables = (table.assign(count=counts) for counts in surveys)
    found = pd.DataFrame([outcome(Survey("1"), x[:250], x[250:]) for x in tables])
    return [line("log-Gaussian, variance 3", found)]


if __name__ == "__main__":
    PARTS = {"halves": halves, "skewed": skewed}
    parser = argparse.ArgumentParser("python -m benchmarks.totals", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--data", type=Path, help="holds a CSV file for each survey")
    parser.add_argument("--size", type=int, help="the splits of each survey, or simulated surveys")
    arguments = parser.parse_args()
    header = ["survey", "totals", "predicted over counted", "mean error, in sds", "90% covered"]
    report("Totals of held-out rows", header, PARTS[arguments.part](arguments))
