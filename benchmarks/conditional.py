"""How good exact predictions and totals are: `python -m benchmarks.conditional PART`."""

import argparse
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.coverage import start_worker
from benchmarks.surveys import FORMULAS, read
from benchmarks.timing import one_process_a_core, report
from jaxpoisson import dense_limits
from jaxpoisson.prediction.predictive import total as sums
from jaxpoisson.survey.interface.fitted_model import state_of
from jaxpoisson.survey.results.new_rows import calibrated_at
from jaxpoisson.survey.results.prediction import forecast_of, posterior_of

SIDE, CELL, YEARS, SAMPLES = 40, 4, 4, 100  # plots along the region and a cell; samples a year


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


def large_counts(_: Path | None, size: int = 40) -> None:
    """Draws at 40 sites given 60 counts in the thousands, judged by the true counts there."""
    kernel, rows = jp.kernels.Exponential(0.5), []
    points = np.random.default_rng(0).random((100, 2))
    rate = 2000 * np.exp(points[:, 0] - 0.5)
    for field in (jp.PoissonField(kernel, 0.02), jp.NegativeBinomialField(kernel, 0.02, shape=3.0)):
        found = []
        for k, counts in enumerate(
            np.asarray(jp.simulate(jax.random.key(0), field, rate, points, size))
        ):
            given = field, rate[:60], counts[:60], points[:60], rate[60:], points[60:]
            with warnings.catch_warnings(action="ignore"):
                draws = np.asarray(jp.simulate_conditional(jax.random.key(k), *given, 400))
            lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
            errors = (counts[60:] - draws.mean(axis=0)) / draws.std(axis=0)
            found.append([(lower <= counts[60:]) & (counts[60:] <= upper), errors, errors**2])
        covered, bias, ratio = np.mean(found, axis=(0, 2))
        rows.append([type(field).__name__, f"{covered:.1%}", f"{bias:.2f}", f"{ratio:.2f}"])
    report("Counts above 500", ["field", "90% intervals", "bias in sds", "error² / variance"], rows)


def large_total(_: Path | None) -> None:
    """The black oaks' total on grids of two sizes, and its error with no approximation."""
    fit, rows = jp.fit("blackoak ~ 1", jp.datasets.lansing(), family="negbin"), []
    for side in (150, 317):
        grid = pd.MultiIndex.from_product([np.linspace(0, 924, side)] * 2, names=["x", "y"])
        start, found = time.perf_counter(), fit.predict_total(grid.to_frame())
        seconds = time.perf_counter() - start
        with (
            patch.object(dense_limits, "TOTAL", np.inf),
            patch.object(sums, "_SAMPLED", np.inf),
        ):
            ratio = np.sqrt(found.mse / fit.predict_total(grid.to_frame()).mse)
        rows.append([f"{len(grid):,}", f"{seconds:.1f}", f"{ratio:.4f}"])
    report("A total on a large grid", ["cells", "seconds", "error over the exact one"], rows)


def calibrated_and_not(points: np.ndarray, counts: np.ndarray) -> list[float]:
    """Fit 250 counts, and predict the others and their sum, with and without calibration."""
    table, found = pd.DataFrame(points, columns=["x", "y"]).assign(count=counts), []
    for calibrate in (True, False):
        with warnings.catch_warnings(action="ignore"):
            fit = jp.fit(
                "count ~ 1",
                table[:250],
                family="negbin",
                method="gee",
                calibrate=calibrate,
                se=None,
            )
            total, state = fit.predict_total(table[250:]), state_of(fit)
        new = state.setup.schema.read(table[250:], None)
        forecast = forecast_of(
            state, new, posterior_of(state).at(calibrated_at(state, new).latent_sites())
        )
        found += [
            -forecast.logpmf(counts[250:]).mean(),
            total.lower <= counts[250:].sum() <= total.upper,
        ]
    return found


def calibration(_: Path | None, size: int = 40) -> None:
    """What calibrating the predictor gains, where the model is right and where it is wrong."""
    points, kernel, rows = (
        np.random.default_rng(0).random((400, 2)),
        jp.kernels.Exponential(0.2),
        [],
    )
    fields = {
        "renewal, shape 2": jp.NegativeBinomialField(kernel, 0.1, shape=2.0),
        "renewal, shape 0.5": jp.NegativeBinomialField(kernel, 0.1, shape=0.5),
        "log-Gaussian, variance 3": jp.LogGaussianField(kernel, 0.1, variance=3.0),
    }
    for name, field in fields.items():
        surveys = np.asarray(jp.simulate(jax.random.key(0), field, 3.0, points, size))
        found = pd.DataFrame([calibrated_and_not(points, x) for x in surveys], dtype=float)
        gain = found[2] - found[0]
        coverage = (f"{found[k].mean():.0%}" for k in (1, 3))
        rows.append(
            [name, f"{(gain != 0).mean():.0%}", f"{gain.mean():.3f} ± {gain.sem():.3f}", *coverage]
        )
    header = ["truth", "calibrated", "gain in log score", "totals covered", "without calibration"]
    report("Calibration", header, rows)


if __name__ == "__main__":
    PARTS = {"gains": gains, "surveys": real, "totals": totals, "calibration": calibration}
    PARTS |= {"large-counts": large_counts, "large-total": large_total}
    parser = argparse.ArgumentParser("python -m benchmarks.conditional", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--data", type=Path, help="holds weed95.csv and beall_webworms.csv")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", RuntimeWarning)
    for part in args.parts:
        PARTS[part](args.data)
