"""Predictive means, quantiles and scores, from draws of the count at each site."""

from collections.abc import Sequence

import numpy as np

from jaxpoisson.prediction.predictive.forecast import CountDistributions


class DrawnForecast:
    """The empirical distribution of the draws at each site, with the methods of a `Forecast`.

    Args:
        draws: Simulated counts, with shape (draws, sites).
        approximate: A predictive distribution at the same sites, with which `logpmf` smooths the
            frequencies of the draws. No other method needs it.
    """

    def __init__(self, draws: np.ndarray, approximate: CountDistributions | None = None) -> None:
        self._sorted, self._approximate = np.sort(draws.T, axis=1), approximate
        self.mean, self.variance = self._sorted.mean(axis=1), self._sorted.var(axis=1)

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Return the least counts at which the empirical distribution function reaches each level.

        The shape is (levels, sites).
        """
        ranks = np.ceil(np.multiply(levels, self._sorted.shape[1])).astype(int)
        return self._sorted[:, ranks - 1].T.astype(np.int64)

    def log_tails(self, counts: np.ndarray) -> np.ndarray:
        """Return log P(N ≤ count) and log P(N > count) among the draws, with shape (2, sites)."""
        below = (self._sorted <= counts[:, None]).mean(axis=1)
        with np.errstate(divide="ignore"):
            return np.log([below, 1 - below])

    def logpmf(self, counts: np.ndarray) -> np.ndarray:
        """Return the log of the smoothed frequency of each site's count among the draws.

        The distribution p that was given as `approximate` counts as one more draw, so that no count
        is impossible. The frequency is

            (draws equal to the count + p(count)) / (draws + 1).
        """
        assert self._approximate is not None
        with np.errstate(divide="ignore"):
            drawn = np.log((self._sorted == counts[:, None]).sum(axis=1))
        total = np.logaddexp(drawn, self._approximate.logpmf(counts))
        return total - np.log(self._sorted.shape[1] + 1)

    def ranked_probability_score(self, counts: np.ndarray) -> np.ndarray:
        """Return each site's ranked probability score, E|N − count| − E|N − N′| / 2.

        N and N′ are taken independently from the site's draws (Gneiting and Raftery 2007).
        """
        size = self._sorted.shape[1]
        half_gap = self._sorted @ (2.0 * np.arange(size) + 1 - size) / size**2
        return np.abs(self._sorted - counts[:, None]).mean(axis=1) - half_gap
