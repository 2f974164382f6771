"""How good exact predictions and totals are: `python -m benchmarks.conditional PART`."""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.coverage import start_worker
from benchmarks.timing import one_process_a_core, report

SIDE, CELL, YEARS, SAMPLES = 40, 4, 4, 100  # plots along the region and a cell; samples a year


FORMULAS = {
    "lansing": "blackoak ~ maple",
    "weed95": "count ~ organic",
    "beall_webworms": "count ~ spray + lead",
}


def read(name: str, folder: Path) -> pd.DataFrame:
    return jp.datasets.lansing() if name == "lansing" else pd.read_csv(folder / f"{name}.csv")


def gains(_: Path | None) -> None:
    """Five folds of 320 random sites, with the true parameters."""
    rows = []
    for rate, scale in ((0.5, 0.2), (2.0, 0.2), (2.0, 1.0), (10.0, 0.5)):
        field, scores = jp.PoissonField(jp.kernels.Exponential(scale)), []
        truth = {"Intercept": np.log(rate), "scale": scale, "nugget": 0}
        for seed in range(6):
            table = pd.DataFrame(np.random.default_rng(seed).random((320, 2)), columns=["x", "y"])
            table["count"] = jp.simulate(jax.random.key(seed), field, rate, table)
            scores.append(log_scores(jp.fit("count ~ 1", table, fixed=truth, se=None)).mean(axis=1))
        rows.append([f"{rate:g}", f"{scale:g}", *figures(np.transpose(scores))])
    report("Log score on simulated fields", ["rate", "scale", "default", "exact", "gain"], rows)


def real(folder: Path | None) -> None:
    """Five folds of negative binomial fits."""
    rows = []
    for name in ["lansing", "weed95", "beall_webworms"] if folder else ["lansing"]:
        fit = jp.fit(FORMULAS[name], read(name, folder), family="negbin", se=None)
        rows.append([name, *figures(log_scores(fit))])
    report("Log score on real surveys", ["survey", "default", "exact", "gain"], rows)


def log_scores(fit: jp.Fit) -> np.ndarray:
    runs = (jp.cross_validate(fit, folds=5, exact=x, progress=False) for x in (False, True))
    return np.array([run.predictions.log_score for run in runs])


def figures(scores: np.ndarray) -> list[str]:
    gain = scores[0] - scores[1]
    error = gain.std(ddof=1) / np.sqrt(len(gain))
    return [*(f"{x:.3f}" for x in scores.mean(axis=1)), f"{gain.mean():.3f} ± {error:.3f}"]


def plots(step: int) -> pd.DataFrame:
    """The centres of squares of `step` by `step` plots, in each year."""
    axis = np.arange((step - 1) / 2, SIDE, step)
    table = pd.MultiIndex.from_product([range(YEARS), axis, axis], names=["year", "x", "y"])
    table = table.to_frame(index=False)
    return table.assign(depth=np.sin(table.x / 12) + table.y / SIDE, plots=step**2)


def yearly_totals(job: tuple[str, np.ndarray, int]) -> list[np.ndarray]:
    family, counts, seed = job
    region = plots(1).assign(count=counts)
    survey = region.groupby("year").sample(SAMPLES, random_state=seed)
    fit = jp.fit("count ~ C(year) + depth", survey, time="year", family=family, seed=seed)
    found = fit.predict_total(plots(CELL), by="year", units="plots")
    truth = region.groupby("year")["count"].sum()
    covered = (found.lower <= truth) & (truth <= found.upper)
    return [covered, (found["mean"] - truth) / truth, (found["mean"] - truth) ** 2 / found.mse]


def totals(_: Path | None, size: int = 100) -> None:
    """Yearly totals of a fine grid, from a sample of its plots and a coarse grid of cells."""
    region, rows = plots(1), []
    kernel = jp.kernels.Separable(jp.kernels.Exponential(10.0), jp.kernels.Exponential(1.5))
    rate = np.exp(0.3 + 0.5 * region.depth + 0.3 * np.cos(region.year)).to_numpy()
    fields = {
        "poisson": jp.PoissonField(kernel, 0.1),
        "negbin": jp.NegativeBinomialField(kernel, 0.1, shape=2.0),
    }
    for family, field in fields.items():
        sites = jp.Sites(region[["x", "y"]], region.year)
        fine = np.asarray(jp.simulate(jax.random.key(0), field, rate, sites, size, exact=True))
        with one_process_a_core(start_worker) as pool:
            found = list(pool.map(yearly_totals, [(family, x, k) for k, x in enumerate(fine)]))
        covered, bias, ratio = np.mean(found, axis=(0, 2))
        rows.append([family, f"{covered:.1%}", f"{bias:.1%}", f"{ratio:.2f}"])
    report("90% intervals of totals", ["family", "coverage", "bias", "error² / mse"], rows)


if __name__ == "__main__":
    PARTS = {"gains": gains, "surveys": real, "totals": totals}
    parser = argparse.ArgumentParser("python -m benchmarks.conditional", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--data", type=Path, help="holds weed95.csv and beall_webworms.csv")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", RuntimeWarning)
    for part in args.parts:
        PARTS[part](args.data)
