"""The order in which pairs are cheapest to evaluate, worked out in NumPy.

Pairs that are evaluated together wait for the longest of their series. So pairs whose series have
similar lengths are put side by side. Pairs that are sure to have equal terms are merged.
"""

from math import isqrt

import numpy as np

from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.pairs.terms import PAIRS, SITES
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.threads import in_parallel

_WINDOW = 2**18  # pairs that are ordered at once
_LEAST_SAMPLE = 512  # the fewest sites or pairs from which it is judged whether many repeat
_LEAST_COPIES = 4  # how often a typical site, and a typical lag, must occur for merging to pay


class PairOrdering:
    """A `PairOrdering` sorts one set of pairs for quick evaluation, given the counts or their mean.

    A pair's probability is an infinite series, and pairs that are evaluated together wait for the
    one that needs the most terms. So pairs that need about as many are put side by side.

    Args:
        pairs: The pairs.
        covariates: An array for each covariate, if a pair's likelihood depends only on its
            distance, its time lag, and the counts and covariates of its sites. Pairs that agree in
            all of these can then be merged. None rules that out.
    """

    def __init__(self, pairs: Pairs, covariates: list[np.ndarray] | None) -> None:
        """Divide each pair's distance and time lag by their means, and label lags that repeat."""
        self.pairs = pairs
        self.distance, self.time_lag = pairs.distance, pairs.time_lag
        lags = [lag for lag in (self.distance, self.time_lag) if lag.any()]
        least = np.full(len(pairs), 0.02, np.float32)
        self._separation = sum(((lag / lag.mean()).astype(np.float32) for lag in lags), least)
        self._site_class: np.ndarray | None = None
        self._lag_class: np.ndarray | None = None
        if covariates is not None and lags:
            centred = [x - x[0] for x in covariates]  # a far origin must not use up the digits
            self._site_class = _repeated_rows(centred, len(pairs.sites))
        if self._site_class is not None:
            self._lag_class = _repeated_rows(lags, len(pairs))

    def for_counts(self, counts: np.ndarray, mean: np.ndarray) -> PairList:
        """Return the list of pairs for these `counts`, whose expected values are about `mean`.

        Pairs are grouped by the likely length of the series for their joint probability. Those with
        two equal counts, which need a second series, are grouped apart. If `merges` is true, pairs
        with the same lag, counts and covariates become one pair with their total weight, so the
        list is valid for these counts only.
        """
        i, j, separation, weight = self.pairs.i, self.pairs.j, self._separation, self.pairs.weights
        if self._site_class is not None and self.merges:
            labels = self._pair_labels(label_rows(np.column_stack([counts, self._site_class])))
            weight = np.bincount(labels, weight)
            chosen = np.empty(len(weight), np.int64)
            chosen[labels] = np.arange(len(i))
            i, j, separation = i[chosen], j[chosen], separation[chosen]
        order = _order(i, j, separation, mean, counts)
        weight = None if weight is None else weight[order]
        return PairList(i[order], j[order], weight, self.pairs.devices)

    def for_any_counts(self, mean: np.ndarray) -> PairList:
        """Return a list of every pair, in an order that suits counts simulated with this `mean`.

        If many pairs have the same lag and covariates, they are put together and share a label in
        the result's `labels`. Otherwise pairs are grouped by the likely length of the series for
        their joint probability.
        """
        i, j, site_class, shared = self.pairs.i, self.pairs.j, self._site_class, None
        if site_class is None or not self.merges:
            order = _order(i, j, self._separation, mean, None)
        else:
            labels = self._pair_labels(site_class)
            order = np.argsort(labels, kind="stable")
            (i, j), shared = np.where(site_class[i] <= site_class[j], (i, j), (j, i)), labels[order]
        weight = None if self.pairs.weights is None else self.pairs.weights[order]
        return PairList(i[order], j[order], weight, self.pairs.devices, shared)

    @property
    def merges(self) -> bool:
        """Whether `for_counts` merges pairs that have the same lag, counts and covariates."""
        return self._lag_class is not None

    def _pair_labels(self, of_sites: np.ndarray) -> np.ndarray:
        """Return an integer label for each pair, given an integer label for each site.

        Two pairs share a label if they have the same lag and the same two site labels, in either
        order.
        """
        assert self._lag_class is not None
        a, b = of_sites[self.pairs.i], of_sites[self.pairs.j]
        both = np.minimum(a, b) * len(of_sites) + np.maximum(a, b)
        return label_rows(np.column_stack([both, self._lag_class]))


def _repeated_rows(columns: list[np.ndarray], size: int) -> np.ndarray | None:
    """Return a label for each of `size` rows, shared by those whose `columns` agree to 11 digits.

    Each array has a row for each site or pair. The result is None if a typical row occurs fewer
    than four times, which is judged from the rows that coincide in a random sample.
    """
    columns = [x.reshape(size, -1) for x in columns]
    chosen = min(size, max(_LEAST_SAMPLE, 8 * isqrt(size)))
    sample = np.random.default_rng(0).choice(size, chosen, replace=False)
    units = [1e-11 * np.maximum(np.abs(x[sample]).max(axis=0), 1e-100) for x in columns]

    def labels(rows: np.ndarray | slice) -> np.ndarray:
        rounded = [np.rint(x[rows] / unit) for x, unit in zip(columns, units, strict=True)]
        return label_rows(np.hstack(rounded or [np.zeros((size, 1))[rows]]))

    copies = np.bincount(labels(sample))
    others = copies @ (copies - 1) / max(chosen * (chosen - 1), 1) * (size - 1)
    return labels(slice(None)) if 1 + others >= _LEAST_COPIES else None


def _order(
    i: np.ndarray,
    j: np.ndarray,
    separation: np.ndarray,
    mean: np.ndarray,
    counts: np.ndarray | None,
) -> np.ndarray:
    """Return the permutation that sorts the pairs (i, j) by the likely cost of their probability.

    The cost is the length of a series, which is judged by

        (mean[i] + mean[j]) / separation,

    where `mean` is each site's expected count and `separation` is each pair's lag relative to the
    average. Cheap pairs come first. If `counts` are given, pairs with equal counts go last,
    costliest first. Pairs move only within consecutive windows of the list.
    """
    mean = mean.astype(np.float32)
    # With many sites, pairs stay within their block, whose sites are then few and close in memory.
    within = _WINDOW if len(mean) <= chunk_length(SITES) else chunk_length(PAIRS)
    window = max(_WINDOW // within, 1) * within

    def order_from(first: int) -> np.ndarray:
        a, b, gap = (x[first : first + window] for x in (i, j, separation))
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
