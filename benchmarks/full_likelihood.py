"""The full likelihood by the particle filter: its error, its speed, and what it gains.

python -m benchmarks.full_likelihood error                  the stated error, beside the real one
python -m benchmarks.full_likelihood speed                  the cost of an error of 0.5, and growth
python -m benchmarks.full_likelihood estimates [--size 200] method="ml" beside the pairwise fit
python -m benchmarks.full_likelihood choice [--size 50]     how often the truth has the best AIC
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.timing import one_process_a_core, report

GRID = Path(__file__).parents[1] / "tests" / "data" / "grid_rate5.csv"
PAPERS = jp.PoissonField(jp.kernels.Exponential(0.2 / 3))
KERNEL = jp.kernels.Exponential(0.3)
# The scale of the other two gives their counts about the range of the renewal field's.
TRUTHS = {
    "renewal": jp.PoissonField(KERNEL),
    "copula": jp.CopulaField(jp.kernels.Exponential(0.15)),
    "lognormal": jp.LogGaussianField(jp.kernels.Exponential(0.15), variance=0.5),
}


def survey(field: object, seed: int, sites: int = 150, rate: float = 2.0) -> pd.DataFrame:
    table = pd.DataFrame(np.random.default_rng(seed).random((sites, 2)), columns=["x", "y"])
    with jax.enable_x64(True):
        return table.assign(count=jp.simulate(jax.random.key(seed), field, rate, table))


def runs(field: object, rate: float, table: pd.DataFrame, n: int, **options: int) -> pd.DataFrame:
    """The estimate, the stated error and the seconds of `n` runs, after one that compiles."""
    rows, given = [], (field, rate, table["count"], table[["x", "y"]])
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        for k in range(n + 1):
            start, found = time.perf_counter(), jp.full_loglik(jax.random.key(k), *given, **options)
            rows.append([*map(float, found), time.perf_counter() - start])
    return pd.DataFrame(rows[1:], columns=["loglik", "error", "seconds"])


def spread(field: object) -> list[str]:
    found = runs(field, 2.0, survey(field, 0), 60, particles=2048)
    stated, real = (found.error**2).mean() ** 0.5, found.loglik.std()
    name = type(field).__name__ + (
        f" of {type(field.base).__name__}" if hasattr(field, "base") else ""
    )
    return [name, f"{stated:.2f}", f"{real:.2f}", f"{stated / real:.2f}"]


def error(_: argparse.Namespace) -> None:
    fields = [
        *TRUTHS.values(),
        jp.NegativeBinomialField(KERNEL, 0.05, shape=2.0),
        jp.ErlangField(KERNEL, 0.05, order=2.0),
        jp.ZeroInflatedField(jp.PoissonField(KERNEL, 0.05), -0.5, 0.05),
    ]
    with one_process_a_core() as pool:
        rows = list(pool.map(spread, fields))
    report("150 sites, 2,048 particles", ["field", "stated error", "sd of 60 runs", "ratio"], rows)


def speed(_: argparse.Namespace) -> None:
    grid = pd.read_csv(GRID)
    found = runs(PAPERS, 5.0, grid, 30)
    seconds, sd = found.seconds.median(), found.loglik.std()
    print(
        f"441 sites: {seconds:.2f} s for an sd of {sd:.2f}, or {4 * seconds * sd**2:.2f} s for 0.5"
    )
    side = np.arange(67) * 0.05
    points = np.dstack(np.meshgrid(side, side)).reshape(-1, 2)[:4410]
    large = pd.DataFrame(points + np.random.default_rng(0).uniform(-0.015, 0.015, points.shape))
    large = large.set_axis(["x", "y"], axis=1)
    large["count"] = jp.simulate(jax.random.key(0), PAPERS, 5.0, large)
    times = [runs(PAPERS, 5.0, x, 3, particles=1024).seconds.median() for x in (grid, large)]
    print(f"1,024 particles: {times[0]:.2f} s, and {times[1]:.2f} s for 4,410 sites")
    print(f"the largest counts are {grid['count'].max()} and {large['count'].max()}")


def both_fits(seed: int) -> list[float]:
    """For each method: the errors of the intercept and the log scale, and their coverage."""
    table, truth, found = survey(TRUTHS["renewal"], seed), np.array([np.log(2), 0.3]), []
    for method in ("pairwise", "ml"):
        with warnings.catch_warnings(action="ignore"):
            fit = jp.fit("count ~ 1", table, method=method, fixed={"nugget": 0}, progress=False)
        covered = np.zeros(2)
        if fit.converged:
            limits = fit.conf_int()[:2]
            covered = (limits.lower <= truth) & (truth <= limits.upper)
        errors = fit.params["Intercept"] - truth[0], np.log(fit.params["scale"] / truth[1])
        found.append([*errors, *covered, fit.converged])
    return found


def estimates(args: argparse.Namespace) -> None:
    with one_process_a_core() as pool:
        found = np.array(list(pool.map(both_fits, range(args.size or 200))), float)
    rows = []
    for method, x in zip(("pairwise", "ml"), found.swapaxes(0, 1), strict=True):
        rmse = (f"{value:.3f}" for value in np.sqrt((x[:, :2] ** 2).mean(axis=0)))
        rows.append(
            [method, *rmse, f"{x[:, 1].mean():+.3f}", *(f"{v:.1%}" for v in x[:, 2:].mean(0))]
        )
    header = ["method", "RMSE: intercept", "log scale", "its bias", "covered: intercept", "scale"]
    report(f"{len(found)} surveys of 150 sites", [*header, "converged"], rows)


def chosen(job: tuple[str, int]) -> str:
    """The dependence whose fit has the least AIC by the full likelihood."""
    table, aic = survey(TRUTHS[job[0]], job[1]), {}
    with warnings.catch_warnings(action="ignore"):
        for name in TRUTHS:
            fit = jp.fit("count ~ 1", table, dependence=name, method="vecchia", se=None)
            aic[name] = fit.full_loglik()["aic"]
    return min(aic, key=aic.get)


def choice(args: argparse.Namespace) -> None:
    size = args.size or 50
    with one_process_a_core() as pool:
        found = {x: list(pool.map(chosen, [(x, k) for k in range(size)])) for x in TRUTHS}
    rows = [[truth, *(str(best.count(x)) for x in TRUTHS)] for truth, best in found.items()]
    report(f"The best AIC, in {size} surveys of 150 sites", ["truth", *TRUTHS], rows)


if __name__ == "__main__":
    PARTS = {"error": error, "speed": speed, "estimates": estimates, "choice": choice}
    parser = argparse.ArgumentParser("python -m benchmarks.full_likelihood", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--size", type=int, help="the number of simulated surveys")
    arguments = parser.parse_args()
    PARTS[arguments.part](arguments)
