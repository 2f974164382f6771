"""Fits and predictions of mgcv and GPBoost, and their scores."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import stats

from benchmarks.versus_geomodels import process

Split = tuple[pd.DataFrame, pd.DataFrame]  # rows to fit, and rows to predict


def mgcv(splits: list[Split], formula: str, family: str, *term: str) -> list[pd.DataFrame]:
    """See mgcv.R."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for k, (old, new) in enumerate(splits):
            old.to_csv(folder / f"old_{k}.csv", index=False)
            new.to_csv(folder / f"new_{k}.csv", index=False)
        process("Rscript", Path(__file__).with_name("mgcv.R"), folder, formula, family, *term)
        return [pd.read_csv(folder / f"out_{k}.csv") for k in range(len(splits))]


def gpboost(splits: list[Split], formula: str) -> list[pd.DataFrame]:
    """A negative binomial model with an exponential field, by Vecchia's method if it is large."""
    import gpboost

    found = []
    for old, new in splits:
        start, (counts, design) = time.perf_counter(), model_matrix(formula, old)
        offsets = [np.log(x.exposure).to_numpy() if "exposure" in x else None for x in (old, new)]
        model = gpboost.GPModel(
            gp_coords=old[["x", "y"]],
            cov_function="exponential",
            likelihood="negative_binomial",
            gp_approx="vecchia" if len(old) > 1000 else "none",
        )
        model.fit(np.ravel(counts).astype(float), np.asarray(design, float), offset=offsets[0])
        latent = model.predict(
            X_pred=np.asarray(design.model_spec.get_model_matrix(new), float),
            gp_coords_pred=new[["x", "y"]],
            predict_var=True,
            predict_response=False,
            offset=offsets[0],
            offset_pred=offsets[1],
        )
        columns = {"log_mean": latent["mu"], "error": np.sqrt(latent["var"])}
        columns |= {"shape": np.ravel(model.get_aux_pars())[0]}
        found.append(pd.DataFrame(columns).assign(seconds=time.perf_counter() - start))
    return found


def scores(found: list[pd.DataFrame], counts: np.ndarray) -> list[float]:
    """Those of `cross_validate`, for negative binomial counts with a normal log mean."""
    rows, (z, weights) = pd.concat(found), np.polynomial.hermite_e.hermegauss(20)
    shape, each = rows["shape"].to_numpy()[:, None], np.arange(10 * counts.max() + 1)
    pmf = np.zeros((len(rows), len(each)))
    for node, weight in zip(z, weights / weights.sum(), strict=True):
        mean = np.exp(rows.log_mean + node * rows.error).to_numpy()[:, None]
        pmf += weight * stats.nbinom.pmf(each, shape, shape / (shape + mean))
    below = pmf.cumsum(axis=1)
    error = counts - np.exp(rows.log_mean + rows.error**2 / 2).to_numpy()
    lower, upper = ((below < level).sum(axis=1) for level in (0.05, 0.95))
    return [
        np.sqrt(np.mean(error**2)),
        np.abs(error).mean(),
        -np.log(pmf[np.arange(len(counts)), counts]).mean(),
        ((below - (counts[:, None] <= each)) ** 2).sum(axis=1).mean(),
        np.mean((lower <= counts) & (counts <= upper)),
    ]
