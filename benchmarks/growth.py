"""How the time and memory of a fit grow with the survey, and the time of a large, sparse survey.

python -m benchmarks.growth [--sparse FAMILY ...]

Each size runs in a process of its own, twice, and the second run is timed. The option --sparse uses
only what release 0.1.0 had, so that the two can be compared.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.timing import report

SIZES = (2_000, 20_000, 200_000)
DISTRICTS, WEEKS = 140, 416


def scattered(n: int) -> pd.DataFrame:
    """Overdispersed counts at one site to the unit square, with a random wave in their log mean."""
    rng = np.random.default_rng(0)
    points, depth = rng.random((n, 2)) * np.sqrt(n), rng.standard_normal(n)
    waves = rng.standard_normal((200, 2)) / np.abs(rng.standard_normal((200, 1))) / 3
    field = sum(np.cos(points @ wave + 2 * np.pi * rng.random()) for wave in waves) / 10
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.3 * depth + 0.7 * field)))
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "depth": depth, "count": counts})


def fit_and_predict(n: int) -> tuple[float, float]:
    """Return the seconds to fit n sites and predict n / 4 more, and the process's peak GiB."""
    table = scattered(n + n // 4)
    for rows in (min(n, 4000), n):  # the first pass loads or compiles the programs
        start = time.perf_counter()
        fit = jp.fit("count ~ depth", table[:rows], family="negbin", method="gee", se=None)
        fit.predict(table[n : n + rows // 4])
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def weekly_cases() -> pd.DataFrame:
    """A seasonal disease in 140 districts over 416 weeks, with 92% of its counts zero."""
    rng = np.random.default_rng(0)
    points, population = rng.random((DISTRICTS, 2)) * 400, np.exp(0.6 * rng.normal(size=DISTRICTS))
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    root = np.linalg.cholesky(0.8 * np.exp(-distance / 150) + 0.2 * np.eye(DISTRICTS))
    field = [root @ rng.normal(size=DISTRICTS)]
    while len(field) < WEEKS:
        field.append(0.85 * field[-1] + np.sqrt(1 - 0.85**2) * root @ rng.normal(size=DISTRICTS))
    week, district = np.indices((WEEKS, DISTRICTS)).reshape(2, -1)
    table = pd.DataFrame(points[district], columns=["x", "y"]).assign(week=week)
    table["population"] = population[district]
    table["sine"], table["cosine"] = np.sin(2 * np.pi * week / 52), np.cos(2 * np.pi * week / 52)
    log_rate = -4.4 + 2.6 * table.sine + 1.5 * table.cosine + 1.2 * np.ravel(field)
    return table.assign(cases=rng.poisson(table.population * np.exp(log_rate)))


def sparse(family: str, trend: bool) -> list[str]:
    """Time one fit, with any compiling. With a trend, pairs of different years cannot merge."""
    table, start = weekly_cases(), time.perf_counter()
    formula = "cases ~ sine + cosine" + " + week" * trend
    fit = jp.fit(formula, table, time="week", exposure="population", family=family, se=None)
    return [family, f"{fit.n_pairs:,}", f"{fit.loglik:.3f}", f"{time.perf_counter() - start:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.growth", description=__doc__)
    parser.add_argument("--sparse", nargs="+", metavar="FAMILY", help="such as zip or negbin")
    parser.add_argument("--trend", action="store_true", help="add the week to the sparse formula")
    args = parser.parse_args()
    if args.sparse:
        rows = [sparse(family, args.trend) for family in args.sparse]
        report("A large, sparse survey", ["family", "pairs", "objective", "seconds"], rows)
    else:
        rows = []
        for n in SIZES:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, memory = pool.submit(fit_and_predict, n).result()
            rows.append([f"{n:,}", f"{seconds:.2f}", f"{memory:.2f}"])
        report("A negative binomial GEE fit and prediction", ["sites", "seconds", "GiB"], rows)
