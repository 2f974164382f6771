"""Residuals and scores that compare predictive distributions with observed counts."""

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from jaxpoisson.prediction.predictive.forecast import CountDistributions, Forecast

_MOST_SINGLE = 40  # up to this largest count, each count is a class of its own in a rootogram
_CLASSES = 20  # beyond it, there are at most this many classes of positive counts, and an open one


def quantile_residuals(
    forecast: CountDistributions, counts: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Return the randomised quantile residual of each count (Dunn and Smyth 1996).

    That is Φ⁻¹(U), for U uniform between P(N < count) and P(N ≤ count) under `forecast`. It is
    standard normal if the forecast is right. Working from the smaller tail keeps it accurate.
    With no `rng`, U is halfway between the two.
    """
    share = 0.5 if rng is None else rng.random(len(counts))
    before, after = forecast.log_tails(counts - 1), forecast.log_tails(counts)
    below, above = np.logaddexp(before + np.log1p(-share), after + np.log(share))
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def rootogram(forecast: Forecast, counts: np.ndarray) -> pd.DataFrame:
    """Return a table of the observed and the expected number of sites in each class of counts.

    Its columns are `first` and `last`, the ends of the class, and `observed` and `expected`. Zero
    is a class of its own, and so is every count if none is above 40. Otherwise the classes widen in
    proportion to the count. The last holds all that are above the largest observed. The expected
    numbers sum the sites' probabilities under `forecast` (Kleiber and Zeileis 2016).
    """
    last = np.arange(min(counts.max(), _MOST_SINGLE) + 1)
    if counts.max() > _MOST_SINGLE:
        ends = np.geomspace(counts[counts > 0].min(), counts.max(), _CLASSES)
        last = np.unique(np.append(0, ends.round()))
    above = [np.exp(forecast.log_tails(np.full(len(counts), k))[1]).sum() for k in last]
    return pd.DataFrame(
        {
            "first": np.append(0, last + 1).astype(np.int64),
            "last": np.append(last, np.inf),
            "observed": frequencies(counts, np.append(last, np.inf)),
            "expected": -np.diff([len(counts), *above, 0]),
        }
    )


def frequencies(counts: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the number of `counts` in each class, given the `last` count of each."""
    return np.bincount(np.searchsorted(last, counts), minlength=len(last))


def overall(predictions: pd.DataFrame, by_fold: bool) -> pd.Series:
    """Return the summary scores of a table of held-out predictions, which has a row for each count.

    `rmse` and `mae` are the root mean square and the mean absolute value of `count` − `mean`.
    `log_score` and `rps` (the ranked probability score) are the means of those columns. `coverage`
    is the share of the counts that lie from `lower` to `upper`, ends included. With `by_fold`,
    `rmse` is the mean of the folds' own values, and otherwise it pools all rows.
    """
    counts = predictions["count"]
    error = counts - predictions["mean"]
    squares = (error**2).groupby(pd.factorize(predictions["fold"])[0] * by_fold).mean()
    figures = {
        "rmse": np.sqrt(squares).mean(),
        "mae": error.abs().mean(),
        "log_score": predictions["log_score"].mean(),
        "rps": predictions["rps"].mean(),
        "coverage": ((predictions["lower"] <= counts) & (counts <= predictions["upper"])).mean(),
    }
    return pd.Series(figures, name="score")
