"""Figures from draws of the count at each site."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpoisson.prediction.predictive.forecast import CountDistributions


class DrawnForecast:
    """The methods of a `Forecast`, for the frequencies of draws with a column for each site."""

    def __init__(self, draws: np.ndarray, approximate: CountDistributions | None = None) -> None:
        """`approximate` counts as one more draw in `logpmf`, so that no count is impossible."""
        self._sorted, self._approximate = np.sort(draws.T, axis=1), approximate
        self.mean, self.variance = self._sorted.mean(axis=1), self._sorted.var(axis=1)

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """For each level, the least counts at which the distribution function reaches it."""
        ranks = np.ceil(np.multiply(levels, self._sorted.shape[1])).astype(int)
        return self._sorted[:, ranks - 1].T.astype(np.int64)

    def log_tails(self, counts: Any) -> np.ndarray:
        """log P(N ≤ count) and log P(N > count)."""
        below = (self._sorted <= counts[:, None]).mean(axis=1)
        with np.errstate(divide="ignore"):
            return np.log([below, 1 - below])

    def logpmf(self, counts: Any) -> np.ndarray:
        """The log-probabilities of counts."""
        assert self._approximate is not None
        with np.errstate(divide="ignore"):
            drawn = np.log((self._sorted == counts[:, None]).sum(axis=1))
        total = np.logaddexp(drawn, self._approximate.logpmf(counts))
        return total - np.log(self._sorted.shape[1] + 1)

    def ranked_probability_score(self, counts: np.ndarray) -> np.ndarray:
        """E|N − count| − E|N − N′| / 2."""
        size = self._sorted.shape[1]
        half_gap = self._sorted @ (2.0 * np.arange(size) + 1 - size) / size**2
        return np.abs(self._sorted - counts[:, None]).mean(axis=1) - half_gap
