"""Searches for close pairs of sites, in memory proportional to the number found."""

from collections.abc import Iterator
from functools import partial
from math import ceil

import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.arrays import sorting_order
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.memory import require_memory
from jaxpoisson.runtime.threads import in_parallel

Indices = tuple[np.ndarray, np.ndarray]  # two integer arrays, usually the sites (i, j) of pairs

# Distances that differ by rounding alone count as equal, as those of a grid in UTM metres do.
_SLACK = 1 + 1e-7
_BYTES_A_PAIR = 96  # the memory for a pair at the peak of a fit, while the pairs are put in order
_ALWAYS_FITS = 10**6  # up to this many pairs, memory is not checked
_QUERY_SIZE = 2**18  # the number of candidate pairs that are examined at once
_SAMPLE = 500  # the number of sites whose neighbours are counted to foresee the number of pairs


def pairs_within(sites: Sites, max_distance: float, max_lag: float) -> Indices:
    """Return the sites (i, j), with i < j, of all pairs within `max_distance` and `max_lag`.

    Both limits are inclusive and may be infinite. `max_lag` must be infinite for sites without
    times. Raise if the pairs would not fit in memory.
    """
    if isinstance(sites.metric, Graph):
        return _graph_pairs(sites, sites.metric, max_distance, max_lag)
    points = space = sites.points()
    radius = tree_radius = sites.metric.chord(max_distance) * _SLACK
    timed = np.isfinite(max_lag)
    if timed:
        # Time becomes one more axis, stretched so that a cube holds the admitted cylinder.
        extent = float(np.linalg.norm(np.ptp(space, axis=0)))
        tree_radius = (min(radius, extent) or _least_gap(space)) * _SLACK
        stretch = tree_radius / (max_lag * _SLACK or _least_gap(sites.time[:, None]))
        points = np.column_stack([space, (sites.time - sites.time.min()) * stretch])
    tree, p_norm = cKDTree(points), np.inf if timed else 2
    if len(points) ** 2 > 2 * _ALWAYS_FITS:
        sample = points[np.random.default_rng(0).choice(len(points), _SAMPLE, replace=False)]
        found = cKDTree(sample).count_neighbors(tree, tree_radius, p=p_norm) - _SAMPLE
        _require_room(found / _SAMPLE * len(points) / 2)
    i, j = tree.query_pairs(tree_radius, p=p_norm, output_type="ndarray").T.astype(np.int32)
    if timed:
        keep = np.abs(sites.time[i] - sites.time[j]) <= max_lag * _SLACK
        keep &= np.linalg.norm(space[i] - space[j], axis=1) <= radius
        i, j = i[keep], j[keep]
    return distinct_pairs(encode_pairs(i, j))


def nearest_pairs(sites: Sites, neighbors: int, max_distance: float, max_lag: float) -> Indices:
    """Return the sites (i, j), with i < j, of the pairs of nearest neighbours.

    Among the sites within `max_distance` and `max_lag` of it, each site is paired with all those at
    its own location and at its `neighbors` nearest other locations. Locations that tie with the
    last of these are kept too. A pair is listed once, whether one of its sites chose it or both
    did.
    """
    points, n = sites.points(), len(sites)
    location = label_rows(points)
    radius = sites.metric.chord(max_distance) * _SLACK
    time = sites.time if np.isfinite(max_lag) else None
    if time is None:
        visits = np.bincount(location).astype(float)
        _require_room(min(n, (neighbors + 1) * (visits**2).sum() / n) * n / 2)

    has_repeats = location.max() + 1 < n

    def search(tree: cKDTree, candidates: np.ndarray, width: int, part: np.ndarray) -> Indices:
        """Look among the `width` nearest candidates of each of the sites numbered in `part`.

        Return the codes of the pairs of those sites for which that was enough, and the numbers of
        the sites that need a wider search.
        """
        distance, found = tree.query(points[part], np.arange(1, width + 1))
        found = candidates[found]
        usable = (found != part[:, None]) & (distance <= radius)
        if time is not None:
            usable &= np.abs(time[found] - time[part, None]) <= max_lag * _SLACK
        counted = usable & (distance > 0)
        if has_repeats:
            counted &= _first_in_row(np.where(counted, location[found], -1))
        last = counted & (counted.cumsum(axis=1) == neighbors)
        limit = np.where(last, distance * _SLACK, radius).min(axis=1)
        done = (distance[:, -1] > limit) | (width == len(candidates))
        row, column = np.nonzero(usable & done[:, None] & (distance <= limit[:, None]))
        return encode_pairs(part[row], found[row, column]), part[~done]

    codes, total = [], 0
    for rows, candidates in _time_slabs(n, time, max_lag):
        tree, width = cKDTree(points[candidates], balanced_tree=False), neighbors + 2
        while len(rows):
            width = min(width, len(candidates))
            parts, unfinished = np.array_split(rows, ceil(len(rows) * width / _QUERY_SIZE)), []
            for found, rest in in_parallel(partial(search, tree, candidates, width), parts):
                codes.append(found)
                unfinished.append(rest)
                total += len(found)
            _require_room(total / 2)
            rows, width = np.concatenate(unfinished), 2 * width
    return distinct_pairs(np.concatenate(codes))


def default_max_lag(sites: Sites) -> float:
    """Return the default for the largest difference in time between the two sites of a pair.

    If there are at least n/2 revisits among the n sites, it is twice the median gap between
    successive visits to a location. Otherwise it is the larger of twice the median gap between the
    survey's distinct times, and the survey's duration over n^(1/3). It is 0 if all times are equal.
    """
    times = np.unique(sites.time)
    if len(times) == 1:
        return 0.0
    location = label_rows(sites.points())
    order = np.lexsort((sites.time, location))
    gaps = np.diff(sites.time[order])[np.diff(location[order]) == 0]
    gaps = gaps[gaps > 0]
    if len(gaps) >= len(sites) / 2:
        return 2 * float(np.median(gaps))
    return float(max(2 * np.median(np.diff(times)), np.ptp(times) / len(sites) ** (1 / 3)))


def label_rows(rows: np.ndarray) -> np.ndarray:
    """Return an integer from 0 up for each row of a matrix, which equal rows share."""
    order = sorting_order(list(rows.T))
    ordered = rows[order]
    labels = np.zeros(len(rows), np.int64)
    labels[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return labels


def _graph_pairs(sites: Sites, graph: Graph, max_steps: float, max_lag: float) -> Indices:
    """Return the sites (i, j), with i < j, of all pairs within `max_steps` and `max_lag`.

    The steps are those between the sites' areas on the graph.
    """
    (area,), n = sites.axes, len(sites)
    codes, total = [], 0
    for rows in np.array_split(np.arange(n), ceil(n * n / _QUERY_SIZE)):
        close = graph.host_distance((area[rows, None],), (area[None],)) <= max_steps
        if np.isfinite(max_lag):
            close &= np.abs(sites.time[rows, None] - sites.time) <= max_lag * _SLACK
        row, column = np.nonzero(close & (rows[:, None] < np.arange(n)))
        codes.append(encode_pairs(rows[row], column))
        total += len(row)
        _require_room(total)
    return distinct_pairs(np.concatenate(codes))


def _time_slabs(n: int, time: np.ndarray | None, max_lag: float) -> Iterator[Indices]:
    """Split n sites into groups that each span at most `max_lag` / 2 in time.

    Yield the numbers of each group's sites, and of all the sites within `max_lag` of its span,
    which are its candidates for pairs. Without times there is one group of all sites.
    """
    if time is None:
        yield np.arange(n), np.arange(n)
        return
    order = np.argsort(time, kind="stable")
    ordered, start = time[order], 0
    while start < n:
        stop = int(np.searchsorted(ordered, ordered[start] + max_lag / 2, "right"))
        first = np.searchsorted(ordered, ordered[start] - max_lag * _SLACK, "left")
        last = np.searchsorted(ordered, ordered[stop - 1] + max_lag * _SLACK, "right")
        yield order[start:stop], order[first:last]
        start = stop


def _first_in_row(labels: np.ndarray) -> np.ndarray:
    """Return a mask of the first occurrence of each label in each row. Labels are from −1 up."""
    order = np.argsort(labels, axis=1, kind="stable")
    is_new = np.diff(np.take_along_axis(labels, order, axis=1), axis=1, prepend=-2) != 0
    first = np.empty_like(is_new)
    np.put_along_axis(first, order, is_new, axis=1)
    return first


def _least_gap(columns: np.ndarray) -> float:
    """Return a positive length that is below the distance between any two distinct rows."""
    gaps = np.diff(np.sort(columns, axis=0), axis=0)
    return float(gaps[gaps > 0].min(initial=1.0)) / 2


def encode_pairs(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Return the code min(i, j) · 2³² + max(i, j), which identifies an unordered pair of sites."""
    return np.minimum(i, j).astype(np.int64) << 32 | np.maximum(i, j)


def distinct_pairs(codes: np.ndarray) -> Indices:
    """Return the sites (i, j) of each distinct code from `encode_pairs`, sorted by i and then j.

    `codes` is sorted in place.
    """
    codes.sort()
    codes = codes[np.diff(codes, prepend=-1) != 0]
    return (codes >> 32).astype(np.int32), (codes & 0xFFFFFFFF).astype(np.int32)


def _require_room(n_pairs: float) -> None:
    """Raise if a fit with this many pairs would need more memory than the process may use."""
    if n_pairs > _ALWAYS_FITS:
        remedy = "Lower max_distance or max_lag, or use a few nearest neighbours: neighbors=8."
        require_memory(_BYTES_A_PAIR * n_pairs, f"About {n_pairs:,.0f} pairs", remedy)
