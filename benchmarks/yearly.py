"""A lasting field beside one that changes, on simulated yearly surveys and on a real one.

python -m benchmarks.yearly recovery [--size 20]
python -m benchmarks.yearly index --data FOLDER --plot IMAGE
"""

import argparse
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import jaxpoisson as jp
from benchmarks.arena_surveys import SURVEYS, read
from benchmarks.timing import one_process_a_core, report
from benchmarks.versus_geomodels import process

YEARS, SITES, SIDE = 8, 100, 10  # the index is the sum of the counts on a grid of SIDE × SIDE
SHAPE, NUGGET = 2, 0.1
SCALES = {"renewal": 0.3, "log-Gaussian": 0.15}  # which give the counts about the same range
OPTIONS = {"time": "year", "family": "negbin", "method": "gee", "progress": False}


def simulated(truth: str, is_fixed: bool, share: float, seed: int) -> pd.DataFrame:
    """A survey and its grid, drawn in NumPy from a field whose changing part is new each year."""
    rng, grid = (
        np.random.default_rng(seed),
        (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE,
    )
    stations = np.resize(rng.random((1 if is_fixed else YEARS, SITES, 2)), (YEARS, SITES, 2))
    points = np.vstack([part for own in stations for part in (own, grid)])
    year, n = np.repeat(np.arange(YEARS), SITES + len(grid)), len(points)
    in_time = share + (1 - share) * (year[:, None] == year)
    matrix = (1 - NUGGET) * np.exp(-cdist(points, points) / SCALES[truth]) * in_time
    root = np.linalg.cholesky(matrix + NUGGET * np.eye(n))
    rate = np.exp(1 + rng.normal(0, 0.3, YEARS)[year])

    def gamma(shape: int) -> np.ndarray:
        return ((root @ rng.standard_normal((n, 2 * shape))) ** 2).mean(axis=1)

    if truth == "log-Gaussian":
        counts = rng.poisson(rate * np.exp(root @ rng.standard_normal(n) - 0.5))
    else:
        left, counts = rate * gamma(SHAPE), np.zeros(n, int)
        while (left >= 0).any():
            left -= gamma(1)
            counts += left >= 0
    in_grid = np.tile(np.arange(SITES + len(grid)) >= SITES, YEARS)
    return pd.DataFrame(points, columns=["x", "y"]).assign(year=year, count=counts, in_grid=in_grid)


def outcome(job: tuple[str, bool, float, int]) -> list[float]:
    """The estimate of `persistent`, and the shares of the totals and ratios that are covered."""
    table = simulated(*job)
    grid, truth = table[table.in_grid], table[table.in_grid].groupby("year")["count"].sum()
    with warnings.catch_warnings(action="ignore"):
        fit = jp.fit("count ~ C(year)", table[~table.in_grid], spatiotemporal="iid", **OPTIONS)
        totals = fit.predict_total(grid, 0.95, by="year")
        ratios = fit.predict_total(grid, 0.95, by="year", relative_to=0)
    inside = truth.between(totals.lower, totals.upper)
    ratio_inside = (truth / truth[0]).between(ratios.lower, ratios.upper)[1:]
    return [fit.params["persistent"], inside.mean(), ratio_inside.mean(), fit.converged]


def recovery(args: argparse.Namespace) -> None:
    rows = []
    with one_process_a_core() as pool:
        for k, setting in enumerate(product(SCALES, (True, False), (0.2, 0.5, 0.8))):
            truth, is_fixed, share = setting
            size = args.size if truth == "renewal" else args.size // 2
            jobs = [(*setting, 1000 * k + seed) for seed in range(size)]
            found = np.array(list(pool.map(outcome, jobs)))
            figures = [
                f"{np.median(found[:, 0]):.2f}",
                *(f"{x:.1%}" for x in found.mean(axis=0)[1:]),
            ]
            rows.append([truth, "fixed" if is_fixed else "moving", str(share), str(size), *figures])
            print(*rows[-1], flush=True)
    header = ["truth", "stations", "persistent", "surveys", "median estimate"]
    report("8 years of 100 sites", [*header, "index covered", "ratio covered", "converged"], rows)


def index(args: argparse.Namespace) -> None:
    """Draw yelloweye's index beside sdmTMB's. The grid is every fourth place that was fished."""
    from matplotlib.figure import Figure

    table = read(args.data / "yelloweye.csv", survey := SURVEYS["yelloweye"])
    hooks, years = table.exposure.median(), pd.DataFrame({"t": np.unique(table.t)})
    grid = table[["x", "y", "depth"]][::4].merge(years, how="cross").assign(exposure=hooks)
    options = OPTIONS | {"time": "t", "spatiotemporal": "iid", "exposure": "exposure"}
    ours = jp.fit(survey.formula, table, **options).predict_total(grid, 0.95, by="t")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(given := Path(folder) / "survey.csv", index=False)
        grid.to_csv(cells := Path(folder) / "grid.csv", index=False)
        formula = survey.formula.replace("C(", "factor(").replace("**", "^")
        process("Rscript", Path(__file__).with_name("index.R"), formula, given, cells)
        theirs = pd.read_csv(cells, index_col="t")
    both = pd.concat({"jaxpoisson": ours, "sdmTMB": theirs.set_axis(ours.index + 0.15)})
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = jp.plots.index(both.rename_axis(["", "year"]).swaplevel(), ax=figure.subplots())
    ax.set(ylabel=f"fish in {len(grid) // len(years)} sets of {hooks:.0f} hooks")
    figure.savefig(args.plot, dpi=100)
    ratio = ours["mean"] / theirs["mean"]
    print(f"ours / sdmTMB's: from {ratio.min():.2f} to {ratio.max():.2f}")
    print(f"correlation: {ours['mean'].corr(theirs['mean']):.3f}")


if __name__ == "__main__":
    PARTS = {"recovery": recovery, "index": index}
    parser = argparse.ArgumentParser("python -m benchmarks.yearly", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--size", type=int, default=20, help="simulated surveys for each setting")
    parser.add_argument("--data", type=Path, help="holds yelloweye.csv")
    parser.add_argument("--plot", default="index.png")
    args = parser.parse_args()
    PARTS[args.part](args)
