"""Held-out log scores and CPU times on real surveys, beside GPBoost, sdmTMB and mgcv.

python -m benchmarks.arena FOLDER [--only SURVEY ...] [--folds blocks] [--packages NAME ...]

Every package fits a negative binomial model with the same terms to the same folds, on one core.
Ours is the recommended call, and its predictions allow for the errors of its estimates.
"""

import argparse
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import special, stats

import jaxpoisson as jp
from benchmarks.arena_surveys import FOLDS, SURVEYS, Survey, read
from benchmarks.timing import report
from benchmarks.versus_geomodels import process

Result = tuple[np.ndarray, float]  # each row's log score, and the CPU seconds of all the folds


def fitted(survey: Survey, table: pd.DataFrame, **options: object) -> jp.Fit:
    roles = {"exposure": "exposure"} if survey.has_exposure else {}
    roles |= {"time": "t", "spatiotemporal": "ar1"} if survey.has_time else {}
    usual = {"family": "negbin", "dependence": "copula", "method": "vecchia", "progress": False}
    return jp.fit(survey.formula, table, **usual | roles | options)


def ours(survey: Survey, table: pd.DataFrame, folds: pd.Series, **options: object) -> Result:
    """Time `cross_validate`, after fitting the whole survey and predicting it, which compiles."""
    with warnings.catch_warnings(action="ignore"):
        whole = fitted(survey, table, **options)
        part = fitted(survey, table[folds > 0], **options)
        part.predict(table[folds == 0], parameter_error=True)
        start = time.process_time()
        found = jp.cross_validate(whole, folds=folds, parameter_error=True)
    return found.predictions.log_score.to_numpy(), time.process_time() - start


def gpboost(survey: Survey, table: pd.DataFrame, folds: pd.Series) -> Result:
    """An exponential field in space and any time, by Vecchia's method beyond 1,000 rows."""
    from gpboost import GPModel

    design = np.array(model_matrix(survey.terms, table), float)
    design[:, 1:], counts = stats.zscore(design[:, 1:]), table["count"].to_numpy(float)
    offset = np.log(table.exposure / table.exposure.mean()) if survey.has_exposure else 0 * counts
    offset, sites = np.asarray(offset), table[["t"] * survey.has_time + ["x", "y"]].to_numpy(float)
    found = pd.DataFrame(np.nan, table.index, ["log_mean", "error", "shape"])
    start = time.process_time()
    for new in (folds.to_numpy() == k for k in range(FOLDS)):
        model = GPModel(
            gp_coords=sites[~new],
            likelihood="negative_binomial",
            cov_function="matern_space_time" if survey.has_time else "matern",
            cov_fct_shape=0.5,
            gp_approx="vecchia" if len(table) > 1000 else "none",
            num_parallel_threads=1,
        )
        model.fit(counts[~new], design[~new], offset=offset[~new])
        latent = model.predict(
            X_pred=design[new],
            gp_coords_pred=sites[new],
            offset=offset[~new],
            offset_pred=offset[new],
            predict_var=True,
            predict_response=False,
        )
        found.loc[new, "log_mean"], found.loc[new, "error"] = latent["mu"], latent["var"] ** 0.5
        found.loc[new, "shape"] = np.ravel(model.get_aux_pars())[0]
    seconds = time.process_time() - start
    return log_scores(found, counts), seconds


def in_r(
    package: str, survey: Survey, table: pd.DataFrame, folds: pd.Series, in_time: str = "iid"
) -> Result:
    """See arena.R. A row whose fold is −1 is fitted, and never predicted."""
    formula = survey.formula.replace("C(", "factor(").replace("**", "^")
    exposure = table.exposure if survey.has_exposure else pd.Series(1.0, table.index)
    rows = table.assign(fold=folds, log_exposure=np.log(exposure / exposure.mean()))
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder) / "survey.csv", Path(folder) / "result.csv"
        rows.to_csv(given, index=False)
        script = Path(__file__).with_name("arena.R")
        process(
            "Rscript",
            script,
            package,
            formula,
            in_time if survey.has_time else "off",
            given,
            result,
        )
        found = pd.read_csv(result)
    return log_scores(found, table["count"].to_numpy(float)), found.seconds[0]


def log_scores(found: pd.DataFrame, counts: np.ndarray) -> np.ndarray:
    """Return −log P(count), for negative binomial counts whose log mean is normal."""
    z = np.linspace(-10, 10, 4001)
    shape, n = np.minimum(found["shape"].to_numpy(), 1e8)[:, None], counts[:, None]
    log_odds = found.log_mean.to_numpy()[:, None] + np.outer(found.error, z) - np.log(shape)
    terms = n * special.log_expit(log_odds) + shape * special.log_expit(-log_odds)
    terms -= np.log(n + shape) + special.betaln(shape, n + 1)
    return -special.logsumexp(terms + special.log_softmax(-(z**2) / 2)[None], axis=1)


PACKAGES: dict[str, Callable[[Survey, pd.DataFrame, pd.Series], Result]] = {
    "jaxpoisson": ours,
    "renewal": partial(ours, dependence="renewal"),
    "iid": partial(ours, spatiotemporal="iid"),
    "fading": partial(ours, spatiotemporal=None),
    "GPBoost": gpboost,
    "sdmTMB": partial(in_r, "sdmTMB"),
    "sdmTMB-ar1": partial(in_r, "sdmTMB", in_time="ar1"),
    "mgcv": partial(in_r, "mgcv"),
}
PEERS = ["GPBoost", "sdmTMB", "mgcv"]


def compared(survey: Survey, table: pd.DataFrame, folds: str, packages: list[str]) -> list[str]:
    """Return our mean score and seconds, and then a difference and the seconds of each package.

    A difference is our score less the package's, with its paired standard error, over the rows that
    both have predicted.
    """
    our_scores, seconds = ours(survey, table, table[folds])
    cells = [f"{np.nanmean(our_scores):.3f}", f"{seconds:.2f}"]
    for name in packages:
        scores, seconds = PACKAGES[name](survey, table, table[folds])
        gaps = pd.Series(our_scores - scores)
        rows = f" on {gaps.count():,} of {len(gaps):,} rows" * int(gaps.hasnans)
        cells += [f"{gaps.mean():+.3f} ± {gaps.sem():.3f}{rows}", f"{seconds:.2f}"]
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.arena", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds a CSV file for each survey")
    parser.add_argument("--only", nargs="+", choices=SURVEYS, default=list(SURVEYS))
    parser.add_argument("--folds", choices=["random", "blocks"], default="random")
    parser.add_argument("--packages", nargs="+", choices=PACKAGES, default=PEERS)
    args = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):  # on one core, a thread that waits adds no CPU time
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    packages, rows = args.packages, []
    for name in args.only:
        table = read(args.folder / f"{name}.csv", SURVEYS[name])
        rows.append([name, *compared(SURVEYS[name], table, args.folds, packages)])
        print(*rows[-1], flush=True)
    header = ["survey", *(x for name in ["jaxpoisson", *packages] for x in (name, "seconds"))]
    report(f"Log scores in five {args.folds} folds", header, rows)
