"""How well count distributions fit counts."""

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from jaxpoisson.prediction.predictive.forecast import CountDistributions, Forecast

_MOST_CLASSES = 40


def quantile_residuals(
    forecast: CountDistributions, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The normal score of a uniform draw between P(N < count) and P(N ≤ count)."""
    share = rng.random(len(counts))
    before, after = forecast.log_tails(counts - 1), forecast.log_tails(counts)
    below, above = np.logaddexp(before + np.log1p(-share), after + np.log(share))
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def rootogram(forecast: Forecast, counts: np.ndarray) -> pd.DataFrame:
    """Observed and expected frequencies. Zero is a class, and the last class has no end."""
    width = max(1, np.ceil(counts.max() / _MOST_CLASSES))
    last = np.arange(0, counts.max() + width, width)
    above = [np.exp(forecast.log_tails(np.full(len(counts), k))[1]).sum() for k in last]
    return pd.DataFrame(
        {
            "first": np.append(0, last + 1).astype(np.int64),
            "last": np.append(last, np.inf),
            "observed": np.bincount(np.searchsorted(last, counts), minlength=len(last) + 1),
            "expected": -np.diff([len(counts), *above, 0]),
        }
    )


def overall(predictions: pd.DataFrame, by_fold: bool) -> pd.Series:
    """Scores of held-out predictions. With `by_fold`, the RMSE is the mean of each fold's."""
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
