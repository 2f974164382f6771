"""The local mean and the quantities derived from it: their coverage, and the wait for them.

python -m benchmarks.local_means coverage [--size 150]     simulated yearly surveys
python -m benchmarks.local_means risk                      nc_sids, beside NUTS
python -m benchmarks.local_means totals --data FOLDER      the draws' totals, beside predict_total
python -m benchmarks.local_means speed --data FOLDER       draws beside one prediction
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import jaxpoisson as jp
from benchmarks.arena import fitted
from benchmarks.arena_surveys import SURVEYS, read
from benchmarks.timing import one_process_a_core, report

YEARS, STATIONS, SIDE = 5, 80, 12  # the cells are a grid of SIDE × SIDE in each year
SHAPE, NUGGET, LASTING = 2, 0.2, 0.5
SCALES = {"renewal": 0.4, "log-Gaussian": 0.2, "copula": 0.2}  # about one range of the counts
FITS = [*((x, "copula") for x in SCALES), ("renewal", "renewal"), ("log-Gaussian", "lognormal")]
SAMPLES = 400  # at each cell, whose average stands for a true local mean that has no formula
QUANTITIES = {
    "centre of gravity": (jp.quantities.center_of_gravity(), "year"),
    "area occupied": (jp.quantities.area_occupied(), "year"),
    "trend": (jp.quantities.trend("year"), None),
    "area above 2": (jp.quantities.area_occupied(above=2), "year"),
    "edge": (jp.quantities.range_edge("y", 0.9), "year"),
    "evenness": (lambda means, _: means.sum(axis=1) ** 2 / (means**2).sum(axis=1), "year"),
}


def simulated(truth: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey, and a grid with the true local `mean` and chance of `presence`, drawn in NumPy."""
    rng, cells = (
        np.random.default_rng(seed),
        (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE,
    )
    points = np.vstack([x for _ in range(YEARS) for x in (rng.random((STATIONS, 2)), cells)])
    year, n = np.repeat(np.arange(YEARS), STATIONS + len(cells)), len(points)
    in_time = LASTING + (1 - LASTING) * (year[:, None] == year)
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / SCALES[truth]) * in_time)
    rate = np.exp(0.7 + rng.normal(0, 0.2, YEARS) - 0.1 * np.arange(YEARS))[year]

    def gaussian() -> np.ndarray:
        """Samples of one field, which share all but their nugget, with shape (samples, sites)."""
        shared = root @ rng.standard_normal(n) * (1 - NUGGET) ** 0.5
        return shared + NUGGET**0.5 * rng.standard_normal((SAMPLES + 1, n), np.float32)

    def gamma(shape: int) -> np.ndarray:
        return np.mean([gaussian() ** 2 for _ in range(2 * shape)], axis=0)

    if truth == "log-Gaussian":
        counts = rng.poisson(rate * np.exp(gaussian() - 0.5))
    elif truth == "copula":
        above = stats.nbinom.sf(np.arange(80)[:, None], SHAPE, SHAPE / (SHAPE + rate))
        field = gaussian()
        counts = sum(field > threshold for threshold in stats.norm.isf(above))
    else:
        left, counts = rate * gamma(SHAPE), np.zeros((SAMPLES + 1, n), int)
        while (left >= 0).any():
            left -= gamma(1)
            counts += left >= 0
    truths = {"mean": counts[1:].mean(axis=0), "presence": (counts[1:] > 0).mean(axis=0)}
    table = pd.DataFrame(points, columns=["x", "y"]).assign(year=year, count=counts[0], **truths)
    in_grid = np.tile(np.arange(STATIONS + len(cells)) >= STATIONS, YEARS)
    return table[~in_grid], table[in_grid]


def covered(job: tuple[str, str, int]) -> dict[str, float]:
    """The share of the 90% intervals of each quantity that hold the truth, in one survey."""
    (survey, grid), family = simulated(*job[::2]), "poisson" if job[1] == "lognormal" else "negbin"
    options = {"family": family, "dependence": job[1], "method": "vecchia", "progress": False}
    with warnings.catch_warnings(action="ignore"):
        fit = jp.fit("count ~ C(year)", survey, time="year", spatiotemporal="iid", **options)
        means = fit.predict_mean(grid)
        found = {"local mean": grid["mean"].between(means.lower, means.upper).mean()}
        for name, (function, by) in QUANTITIES.items():
            table, kind = fit.derive(function, grid, by=by).table, getattr(function, "kind", "mean")
            parts = [rows for _, rows in grid.groupby(by)] if by else [grid]
            values = [function(rows[kind].to_numpy()[None], rows) for rows in parts]
            truth = np.ravel([[*x.values()] if isinstance(x, dict) else x for x in values])
            found[name] = ((table.lower <= truth) & (truth <= table.upper)).mean()
    return found


def coverage(args: argparse.Namespace) -> None:
    rows = []
    with one_process_a_core() as pool:
        for truth, fitted_as in FITS:
            found = pd.DataFrame(
                pool.map(covered, [(truth, fitted_as, k) for k in range(args.size)])
            )
            rows.append(
                [
                    truth,
                    fitted_as,
                    *(f"{x.mean():.1%} ± {100 * x.sem():.1f}" for _, x in found.items()),
                ]
            )
            print(*rows[-1], flush=True)
    report(f"90% intervals, in {args.size} surveys", ["truth", "fitted", *found], rows)


def sampled_risks(counties: pd.DataFrame, nugget: float | None, draws: int) -> np.ndarray:
    """Draws of each county's relative risk by NUTS, from a model that is written out here."""
    neighbors = jp.datasets.nc_sids_neighbors()
    links = np.array([counties.county.isin(neighbors[name]) for name in counties.county], float)
    expected = (counties.exposure * counties["count"].sum() / counties.exposure.sum()).to_numpy()
    values, vectors = np.linalg.eigh(links / np.sqrt(np.outer(*[links.sum(axis=0)] * 2)))

    def model() -> None:
        intercept = numpyro.sample("intercept", dist.Normal(0, 10))
        sd = numpyro.sample("sd", dist.HalfNormal(2))
        dependence = numpyro.sample("dependence", dist.Uniform(0, 1))
        share = numpyro.sample("nugget", dist.Uniform(0, 1)) if nugget is None else nugget
        white = numpyro.sample("white", dist.Normal().expand((2, len(counties))))
        root = vectors / jnp.sqrt(1 - dependence * values)
        smooth = root @ white[0] / jnp.linalg.norm(root, axis=1)
        field = jnp.sqrt(1 - share) * smooth + jnp.sqrt(share) * white[1]
        risk = numpyro.deterministic("risk", jnp.exp(intercept + sd * field))
        numpyro.sample("count", dist.Poisson(expected * risk), obs=counties["count"].to_numpy())

    with jax.enable_x64(True):
        sampler = NUTS(model, target_accept_prob=0.9)
        chain = MCMC(sampler, num_warmup=1000, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(0))
        return np.asarray(chain.get_samples()["risk"])


def risk(args: argparse.Namespace) -> None:
    counties, graph, rows = jp.datasets.nc_sids(), jp.Graph(jp.datasets.nc_sids_neighbors()), []
    options = {"coords": "county", "metric": graph, "exposure": "exposure", "method": "vecchia"}
    for nugget in (0.0, 0.3, None):
        fixed = {} if nugget is None else {"nugget": nugget}
        fit = jp.fit("count ~ 1", counties, dependence="lognormal", fixed=fixed, **options)
        ours = fit.predict_mean(kind="relative_risk", exceed=1.5)
        draws = sampled_risks(counties, nugget, 20_000)
        ratio = abs(ours["mean"] / draws.mean(axis=0) - 1)
        gap = abs(ours["exceed_1.5"] - (draws > 1.5).mean(axis=0))
        errors = ours.std_error / draws.std(axis=0)
        figures = (
            f"{ratio.max():.1%}",
            f"{gap.max():.3f}",
            f"{errors.min():.2f} to {errors.max():.2f}",
        )
        rows.append(["estimated" if nugget is None else f"{nugget:g}", *figures])
    header = ["nugget", "largest difference in risk", "in P(risk > 1.5)", "our error over NUTS's"]
    report("The 100 counties of nc_sids", header, rows)


def grid_over(table: pd.DataFrame, cells: int) -> pd.DataFrame:
    """About `cells` cells near the samples, for each year, each of 1,000 plots of median effort."""
    points = table[["x", "y"]].to_numpy()
    tree, step = KDTree(points), np.sqrt(np.ptp(points, axis=0).prod() / cells)
    reach = max(0.7 * step, np.median(tree.query(np.unique(points, axis=0), [12])[0]) / 2)
    for _ in range(4):
        axes = (np.arange(x.min() + step / 3, x.max() + step, step) for x in points.T)
        x, y = (values.ravel() for values in np.meshgrid(*axes))
        distance, nearest = tree.query(np.column_stack([x, y]))
        grid = table.iloc[nearest].assign(x=x, y=y, plots=1000)[distance < reach]
        step *= np.sqrt(len(grid) / cells)
    grid = grid.assign(exposure=table.exposure.median() if "exposure" in table else 1)
    years = pd.DataFrame({"t": np.unique(table.t) if "t" in table else [0]})
    return grid.drop(columns="t", errors="ignore").merge(years, how="cross")


def totals(args: argparse.Namespace) -> None:
    rows = []
    for name, survey in SURVEYS.items():
        table = read(args.data / f"{name}.csv", survey)
        with warnings.catch_warnings(action="ignore"):
            fit, grid = fitted(survey, table), grid_over(table, 2000)
            grid = grid[grid.t == grid.t.max()]
            grid = grid[fit.predict_mean(grid)["mean"].notna()]  # as in benchmarks.totals
            total = fit.predict_total(grid, units="plots")
            draws = fit.derive(jp.quantities.total("plots"), grid, n=10_000).draws.total
        ratios = draws.mean() / total["mean"], draws.std() / total.mse**0.5
        rows.append([name, f"{total.mse**0.5 / total['mean']:.0%}", *(f"{x:.3f}" for x in ratios)])
    header = ["survey", "error of the total", "draws' mean over it", "draws' sd over its error"]
    report("Totals of 2,000 cells of 1,000 plots", header, rows)


def seconds(*calls: Callable[[], object]) -> np.ndarray:
    """The median time of each call in five rounds, after one that compiles."""
    times = np.zeros((6, len(calls)))
    for k, n in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[n]()
        times[k, n] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def index_in_a_new_process(path: Path) -> list[float]:
    """The seconds of snapper's fit and of its index, the first time that each is called."""
    table = read(path, survey := SURVEYS["red_snapper"])
    grid, start = grid_over(table, 734), time.perf_counter()
    fit, middle = fitted(survey, table), time.perf_counter()
    fit.predict_total(grid, by="t", units="plots")
    return [middle - start, time.perf_counter() - middle]


def speed(args: argparse.Namespace) -> None:
    rows, path = [], args.data / "red_snapper.csv"
    for name in ("red_snapper", "yelloweye", "mackerel_eggs", "lansing_trees"):
        table = read(args.data / f"{name}.csv", survey := SURVEYS[name])
        fit, years = fitted(survey, table), table.t.nunique() if survey.has_time else 1
        for cells in (10_000, 40_000)[: 1 + (name == "red_snapper")]:
            grid = grid_over(table, cells // years)
            calls = partial(fit.predict, grid), partial(fit.simulate_mean, 1000, grid)
            one, many = seconds(*calls)
            rows.append([name, f"{len(grid):,}", f"{one:.2f}", f"{many:.2f}", f"{many / one:.1f}"])
    report("Seconds", ["survey", "cells", "predict", "1,000 draws", "ratio"], rows)

    table = read(path, survey := SURVEYS["red_snapper"])
    index = partial(
        fitted(survey, table).predict_total, grid_over(table, 734), by="t", units="plots"
    )
    found = {"called again": seconds(partial(fitted, survey, table), index)}
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        found["a new process"] = np.median(pool.map(index_in_a_new_process, [path] * 5, 1), axis=0)
    rows = [[name, f"{a:.2f}", f"{b:.2f}", f"{b / a:.2f}"] for name, (a, b) in found.items()]
    report("Snapper's nine years, in seconds", ["", "fit", "index", "ratio"], rows)


if __name__ == "__main__":
    PARTS = {"coverage": coverage, "risk": risk, "totals": totals, "speed": speed}
    parser = argparse.ArgumentParser("python -m benchmarks.local_means", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--size", type=int, default=150, help="simulated surveys for each truth")
    parser.add_argument("--data", type=Path, help="holds a CSV file for each survey")
    arguments = parser.parse_args()
    PARTS[arguments.part](arguments)
