"""Rerun the paper's Tables 1 to 3, and measure the coverage of intervals.

    python -m benchmarks.simulation_study

It rewrites the tables in docs/validation/simulation-study.md. Finished batches are kept in
build/study, so an interrupted run resumes; delete that folder to start afresh.
"""

import argparse
import re
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from itertools import product
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from tqdm.auto import tqdm

from benchmarks import designs
from benchmarks.timing import ROOT, markdown, one_process_a_core

BATCH = 50
RATES = (2, 5, 10, 20)
LAYOUTS = range(2, 8)  # seeds of other draws of Table 3's sites
DESIGNS: dict[str, Callable[[], designs.Design]] = {
    **{f"table1_rate{rate}": partial(designs.table_1, rate) for rate in RATES},
    "table2": designs.table_2,
    "table3": designs.table_3,
    "reindeer": designs.reindeer,
    **{f"sites{seed}": partial(designs.table_3, seed) for seed in LAYOUTS},
}
ESTIMATORS: dict[str, dict[str, Any]] = {
    "pairwise": {"se": None},
    "gaussian_pairwise": {"se": None, "method": "gaussian_pairwise"},
    "gaussian_ml": {"se": None, "method": "gaussian_ml", "tolerance": 1e-4},
}
# The exact likelihood takes far longer, so it fits only the first batch, with a short search.
EXACT = {"se": None, "method": "ml", "draws": 32, "max_steps": 3, "progress": False}
ERRORS: dict[str, dict[str, Any]] = {
    "subsampling": {"se": "subsampling"},
    "sandwich": {"se": "sandwich", "replicates": 100},
    "bootstrap": {"se": "bootstrap", "replicates": 100, "progress": False},
}


class Job(NamedTuple):
    design: str
    variant: str
    batch: int  # for the exact likelihood, the number of a data set in the first batch


def all_jobs(size: int) -> list[Job]:
    parts = [("reindeer", "pairwise"), ("table2", "subsampling"), ("table2", "sandwich")]
    parts += [(design, method) for method in ESTIMATORS for design in DESIGNS if "table" in design]
    smaller = [("table2", "bootstrap"), *((f"sites{seed}", "pairwise") for seed in LAYOUTS)]
    sizes = dict.fromkeys(parts, size) | dict.fromkeys(smaller, size / 5)
    jobs = [Job(*part, k) for part, n in sizes.items() for k in range(ceil(n / BATCH))]
    exact = [Job(f"table1_rate{rate}", "ml", k) for k in range(BATCH) for rate in RATES]
    return sorted(jobs, key=lambda job: job.variant == "gaussian_ml") + exact  # the slow ones last


def run(folder: Path, job: Job) -> pd.DataFrame:
    """One row for each data set and parameter. Every variant sees the same data sets."""
    path = folder / "{}-{}-{}.csv".format(*job)
    if path.exists():
        return pd.read_csv(path)
    design = DESIGNS[job.design]()
    batch, chosen = (0, [job.batch]) if job.variant == "ml" else (job.batch, slice(None))
    counts = design.simulate(zlib.crc32(f"{job.design}{batch}".encode()), BATCH)[chosen]
    options = (ESTIMATORS | ERRORS | {"ml": EXACT})[job.variant]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # failures are counted below
        fits = design.fit(counts, seed=job.batch, **options)
    rows = []
    for fit in fits:
        bounds = fit.conf_int() if options["se"] and fit.converged else None
        for name, truth in design.truth.items():
            covered = bounds is not None and bounds.lower[name] <= truth <= bounds.upper[name]
            error = fit.params[name] - truth
            rows.append((*job[:2], name, error, covered, fit.converged, np.mean(counts == 0)))
    columns = ["design", "variant", "parameter", "error", "covered", "converged", "zeros"]
    result = pd.DataFrame(rows, columns=columns)
    result.to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").replace(path)
    return result


def mean_with_error(values: pd.Series) -> str:
    return f"{values.mean():.5f} ± {values.sem():.5f}"


def estimator_table(results: pd.DataFrame, table: str) -> str:
    published = pd.read_csv(Path(__file__).with_name("published.csv"))
    groups = results.groupby(["design", "variant", "parameter"])
    rows = []
    for paper in published[published.design.str.startswith(table)].itertuples():
        error = groups.get_group((paper.design, paper.method, paper.parameter)).error
        rate = paper.design.partition("_rate")[2]
        name = f"{paper.parameter}, rate {rate}" if rate else paper.parameter
        bias = [mean_with_error(error), f"{paper.bias:.5f}"]
        mse = [mean_with_error(error**2), f"{paper.mse:.5f}"]
        rows.append([name, paper.method, *bias, *mse, f"{(error**2).mean() / paper.mse:.2f}"])
    ours = results[results.design.str.startswith(table) & results.variant.isin(list(ESTIMATORS))]
    fits = ours[ours.parameter == "Intercept"]
    header = ["parameter", "method", "bias", "published", "MSE", "published", "MSE ratio"]
    return f"{markdown(header, rows)}\n\n{fits.converged.sum():,} of {len(fits):,} fits converged."


def exact_table(results: pd.DataFrame) -> str:
    """Table 1 for the exact likelihood, beside the pairwise one on the same data sets."""
    groups, rows = results.groupby(["design", "variant", "parameter"]).error, []
    for name, rate in product(("Intercept", "scale"), RATES):
        exact, pairwise = (
            groups.get_group((f"table1_rate{rate}", x, name)).reset_index(drop=True)[:BATCH]
            for x in ("ml", "pairwise")
        )
        ratio = (exact**2).mean() / (pairwise**2).mean()
        error = (exact**2 - ratio * pairwise**2).sem() / (pairwise**2).mean()
        figures = map(mean_with_error, (exact, exact**2))
        rows.append([f"{name}, rate {rate}", *figures, f"{ratio:.2f} ± {error:.2f}"])
    fits = results[(results.variant == "ml") & (results.parameter == "Intercept")]
    table = markdown(["parameter", "bias", "MSE", "over the pairwise MSE"], rows)
    return f"{table}\n\n{fits.converged.sum()} of {len(fits)} searches had settled."


def layout_table(results: pd.DataFrame) -> str:
    groups, rows = results[results.variant == "pairwise"].groupby(["design", "parameter"]), []
    for seed, design in [(1, "table3"), *((seed, f"sites{seed}") for seed in LAYOUTS)]:
        sites = designs.table_3(seed).table[["x", "y"]].drop_duplicates()
        errors = [groups.get_group((design, name)).error for name in ("scale", "time_scale")]
        close = str(np.sum(pdist(sites) < 0.05))
        rows.append(
            [str(seed), close, f"{len(errors[0]):,}", *(mean_with_error(e**2) for e in errors)]
        )
    header = ["draw", "site pairs within 0.05", "data sets", "MSE of scale", "MSE of time_scale"]
    return markdown(header, rows)


def coverage_table(results: pd.DataFrame) -> str:
    names, rows = list(designs.table_2().truth), []
    for method in ("sandwich", "bootstrap", "subsampling"):
        covered = results[results.variant == method].groupby("parameter").covered
        cells = [f"{100 * covered.mean()[n]:.1f} ± {100 * covered.sem()[n]:.1f}" for n in names]
        rows.append([method, f"{covered.size().iloc[0]:,}", *cells])
    return markdown(["standard errors", "data sets", *names], rows)


def reindeer_table(results: pd.DataFrame) -> str:
    ours, rows = results[results.design == "reindeer"], []
    for name, truth in designs.reindeer().truth.items():
        estimates = truth + ours[ours.parameter == name].error
        rows.append([name, *(f"{x:.4g}" for x in (truth, *estimates.quantile([0.25, 0.5, 0.75])))])
    fits = ours[ours.parameter == "Intercept"]
    header = ["parameter", "truth", "lower quartile", "median", "upper quartile"]
    return (
        f"{markdown(header, rows)}\n\n{fits.converged.sum():,} of {len(fits):,} fits converged. "
        f"{fits.zeros.mean():.1%} of the counts were zero."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "study")
    parser.add_argument("--data-sets", type=int, default=1000, help=f"a multiple of {BATCH}")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)

    jobs = all_jobs(args.data_sets)
    with one_process_a_core() as pool:
        results = pd.concat(list(tqdm(pool.map(partial(run, args.folder), jobs), total=len(jobs))))

    tables = {name: estimator_table(results, name) for name in ("table1", "table2", "table3")}
    tables |= {"coverage": coverage_table(results), "reindeer": reindeer_table(results)}
    tables |= {"layouts": layout_table(results), "exact": exact_table(results)}
    page = ROOT / "docs" / "validation" / "simulation-study.md"
    text = page.read_text(encoding="utf-8")
    for name, table in tables.items():
        marked = rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)"
        text = re.sub(marked, rf"\g<1>{table}\n\g<2>", text, count=1)
    page.write_text(text, encoding="utf-8")
    print(f"Wrote {page}")


if __name__ == "__main__":
    main()
