"""Putting pairs in the order that is cheapest to evaluate. This runs on the host."""

from typing import Any

import numpy as np

from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.pairs.terms import PAIRS, SITES
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.threads import in_parallel

_WINDOW = 2**18  # pairs that are ordered at once
_SAMPLE = 512


class PairOrdering:
    """Makes the list of pairs for any counts at one set of sites.

    Args:
        pairs: The pairs.
        covariates: If a pair's term depends only on its distance, its time lag, and the counts and
            covariates of its sites: those covariates, an array each.
    """

    def __init__(self, pairs: Pairs, covariates: list[np.ndarray] | None) -> None:
        self.pairs = pairs
        self.distance, self.time_lag = pairs.distance, pairs.time_lag
        lags = [lag for lag in (self.distance, self.time_lag) if lag.any()]
        least = np.full(len(pairs), 0.02, np.float32)
        self._apart = sum(((lag / lag.mean()).astype(np.float32) for lag in lags), least)
        self._covariates = covariates or []
        self._lag_class: Any = None
        if covariates is not None and lags and _has_repeats(covariates):
            self._lag_class = _lag_classes(lags)

    def for_counts(self, counts: np.ndarray, mean: np.ndarray) -> PairList:
        """Pairs grouped by the length of their series, equal counts apart, and repeats merged."""
        i, j, apart, weight = self.pairs.i, self.pairs.j, self._apart, self.pairs.weights
        if self._lag_class is not None:
            labels = self._pair_labels(label_rows(np.column_stack([counts, *self._covariates])))
            weight = np.bincount(labels, weight)
            chosen = np.empty(len(weight), np.int64)
            chosen[labels] = np.arange(len(i))
            i, j, apart = i[chosen], j[chosen], apart[chosen]
        order = _order(i, j, apart, mean, counts)
        weight = None if weight is None else weight[order]
        return PairList(i[order], j[order], weight, self.pairs.devices)

    def for_any_counts(self, mean: np.ndarray) -> PairList:
        """Every pair, in an order that suits counts simulated with this mean."""
        i, j, kinds = self.pairs.i, self.pairs.j, None
        if self._lag_class is None:
            order = _order(i, j, self._apart, mean, None)
        else:
            kind = label_rows(np.column_stack([np.zeros(len(mean)), *self._covariates]))
            labels = self._pair_labels(kind)
            order = np.argsort(labels, kind="stable")
            (i, j), kinds = np.where(kind[i] <= kind[j], (i, j), (j, i)), labels[order]
        weight = None if self.pairs.weights is None else self.pairs.weights[order]
        return PairList(i[order], j[order], weight, self.pairs.devices, kinds)

    @property
    def merges(self) -> bool:
        """Whether `for_counts` merges repeats."""
        return self._lag_class is not None

    def _pair_labels(self, of_sites: np.ndarray) -> np.ndarray:
        """Number the distinct pairs, given numbers for the distinct sites."""
        a, b = of_sites[self.pairs.i], of_sites[self.pairs.j]
        both = np.minimum(a, b) * len(of_sites) + np.maximum(a, b)
        return label_rows(np.column_stack([both, self._lag_class]))


def _has_repeats(covariates: list[np.ndarray]) -> bool:
    """Whether many sites are alike, as they are with factors."""
    sample = label_rows(np.column_stack([x[:_SAMPLE] for x in covariates] or [np.zeros(1)]))
    return bool(sample.max() <= len(sample) / 8)


def _lag_classes(lags: list[np.ndarray]) -> np.ndarray | None:
    """Number the distinct lags, if the sites are regular enough for them to repeat."""

    def classes(size: int | None) -> np.ndarray:
        return label_rows(np.column_stack([np.rint(x[:size] * (1e11 / x.max())) for x in lags]))

    sample = classes(_SAMPLE)
    return None if sample.max() > len(sample) / 4 else classes(None)


def _order(
    i: np.ndarray, j: np.ndarray, apart: np.ndarray, mean: np.ndarray, counts: np.ndarray | None
) -> np.ndarray:
    mean = mean.astype(np.float32)
    # With many sites, pairs stay within their block, whose sites are then few and close in memory.
    within = _WINDOW if len(mean) <= chunk_length(SITES) else chunk_length(PAIRS)
    window = max(_WINDOW // within, 1) * within

    def order_from(first: int) -> np.ndarray:
        a, b, gap = (x[first : first + window] for x in (i, j, apart))
        # A series grows with the rate and as the sites close in; a rough ranking is enough.
        length = np.log2((mean[a] + mean[b]) / gap + np.float32(1e-3))
        rank = np.clip(4 * length + 40, 0, 127).astype(np.uint8)
        if counts is not None:
            rank = np.where(counts[a] == counts[b], 255 - rank, rank)
        starts = range(0, len(a), within)
        return first + np.concatenate(
            [k + rank[k : k + within].argsort(kind="stable") for k in starts]
        )

    return np.concatenate(list(in_parallel(order_from, range(0, len(i), window))))
