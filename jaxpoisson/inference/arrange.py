"""Putting pairs in the order that is cheapest to evaluate. This runs on the host."""

from typing import Any

import numpy as np

from jaxpoisson.arrays import pad_rows
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.inference.pair_sum import PairList, list_capacity

_LEAST_CHUNKS = 16
_WINDOW = 2**16  # pairs are reordered within windows, so that their sites stay in the cache
_SAMPLE = 512


class Arranger:
    """Makes the list of pairs for any counts at one set of sites.

    Args:
        pairs: The pairs.
        mergeable: Whether a pair's term depends only on its counts, distance and time lag.
    """

    def __init__(self, pairs: Pairs, mergeable: bool) -> None:
        self.pairs, self.mergeable = pairs, mergeable
        self.distance, self.time_lag = pairs.distance, pairs.time_lag
        lags = [lag for lag in (self.distance, self.time_lag) if lag.any()]
        self._apart = sum(((lag / lag.mean()).astype(np.float32) for lag in lags), np.float32(0.02))
        self._lag_class = _lag_classes(lags) if mergeable and lags else None

    def for_counts(self, counts: np.ndarray, mean: np.ndarray) -> PairList:
        """Pairs grouped by the length of their series, equal counts apart, and repeats merged."""
        i, j, apart = self.pairs.i, self.pairs.j, np.broadcast_to(self._apart, len(self.pairs))
        weight = np.ones(len(i), np.int32) if self.mergeable else None
        if self._lag_class is not None:
            level = np.unique(counts, return_inverse=True)[1]
            low, high = np.minimum(level[i], level[j]), np.maximum(level[i], level[j])
            labels = label_rows(np.column_stack([self._lag_class, low * len(counts) + high]))
            weight = np.bincount(labels).astype(np.int32)
            chosen = np.empty(len(weight), np.int64)
            chosen[labels] = np.arange(len(i))
            i, j, apart = i[chosen], j[chosen], apart[chosen]
        return _ordered(i, j, weight, apart, mean, counts[i] == counts[j], self.pairs.devices)

    def for_any_counts(self, mean: np.ndarray) -> PairList:
        """Every pair, in an order that suits counts simulated with this mean."""
        pairs = self.pairs
        return _ordered(pairs.i, pairs.j, None, self._apart, mean, False, pairs.devices)


def _lag_classes(lags: list[np.ndarray]) -> np.ndarray | None:
    """Number the distinct lags, if the sites are regular enough for them to repeat."""

    def classes(size: int | None) -> np.ndarray:
        return label_rows(np.column_stack([np.rint(x[:size] * (1e11 / x.max())) for x in lags]))

    sample = classes(_SAMPLE)
    return None if sample.max() > len(sample) / 4 else classes(None)


def _ordered(
    i: np.ndarray,
    j: np.ndarray,
    weight: np.ndarray | None,
    apart: np.ndarray | np.float32,
    mean: np.ndarray,
    tied: np.ndarray | bool,
    devices: Any,
) -> PairList:
    # A series grows with the rate and as the sites close in; a rough ranking is enough.
    mean = mean.astype(np.float32)
    length = np.log2((mean[i] + mean[j]) / apart + np.float32(1e-3))
    rank = np.clip(4 * length + 40, 0, 127).astype(np.uint8)
    rank = np.where(tied, 255 - rank, rank)
    order = np.concatenate(
        [k + np.argsort(rank[k : k + _WINDOW], kind="stable") for k in range(0, len(i), _WINDOW)]
    )
    size = list_capacity(len(i), _LEAST_CHUNKS)
    i, j = (pad_rows(index[order], size, index[order[-1]]) for index in (i, j))
    weight = None if weight is None else pad_rows(weight[order], size, 0)
    return PairList(i, j, np.int64(len(order)), weight, devices)
