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
    parts = [("table2", "subsampling"), ("table2", "sandwich")]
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
            rows.append((*job[:2], name, error, covered, fit.converged))
    columns = ["design", "variant", "parameter", "error", "covered", "converged"]
    result = pd.DataFrame(rows, columns=columns)
    result.to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").replace(path)
    return result


def mean_with_error(values: pd.Series) -> str:
    return f"{values.mean():.5f} ± {values.sem():.5f}"


def estimator_table(results: pd.DataFrame, table: str) -> str:
    """The pairwise bias, and each method's MSE with its ratio to the published one."""
    published = pd.read_csv(Path(__file__).with_name("published.csv"))
    published = published[published.design.str.startswith(table)]
    groups, rows = results.groupby(["design", "variant", "parameter"]).error, []
    for (name, design), paper in published.groupby(["parameter", "design"], sort=False):
        errors = {x: groups.get_group((design, x, name)) for x in ESTIMATORS}
        rate, theirs = design.partition("_rate")[2], paper.set_index("method").mse
        row = [f"{name}, rate {rate}" if rate else name, f"{errors['pairwise'].mean():+.4f}"]
        row += [f"{(e**2).mean():.5f} ({(e**2).mean() / theirs[x]:.2f})" for x, e in errors.items()]
        if table == "table1":
            row.append(ratio_of_mses(groups.get_group((design, "ml", name)), errors["pairwise"]))
        rows.append(row)
    header = ["parameter", "pairwise bias", *ESTIMATORS, "ml over pairwise"][: len(rows[0])]
    fits = results[results.design.str.startswith(table) & (results.parameter == "Intercept")]
    converged = fits[fits.variant.isin(list(ESTIMATORS))].converged
    note = f"{converged.sum():,} of {len(converged):,} fits converged."
    if len(settled := fits[fits.variant == "ml"].converged):
        note += f" Of the {len(settled)} short searches by `ml`, {settled.sum()} had settled."
    return f"{markdown(header, rows)}\n\n{note}"


def ratio_of_mses(errors: pd.Series, others: pd.Series) -> str:
    """The ratio of two MSEs on the data sets of `errors`, which are the first of `others`."""
    a, b = errors.to_numpy() ** 2, others.to_numpy()[: len(errors)] ** 2
    ratio = a.mean() / b.mean()
    return f"{ratio:.2f} ± {(a - ratio * b).std(ddof=1) / len(a) ** 0.5 / b.mean():.2f}"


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
    tables |= {"coverage": coverage_table(results), "layouts": layout_table(results)}
    page = ROOT / "docs" / "validation" / "simulation-study.md"
    text = page.read_text(encoding="utf-8")
    for name, table in tables.items():
        marked = rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)"
        text = re.sub(marked, rf"\g<1>{table}\n\g<2>", text, count=1)
    page.write_text(text, encoding="utf-8")
    print(f"Wrote {page}")


if __name__ == "__main__":
    main()
