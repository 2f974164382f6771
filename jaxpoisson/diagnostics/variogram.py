"""The empirical semivariogram."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxpoisson.arrays import ArrayInput, require, require_whole
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.metrics import Chordal
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.search import default_max_lag, pairs_within
from jaxpoisson.geometry.sites import Coordinates, Sites, as_sites

_SAMPLE = 1500  # the number of sites whose pairs are counted, to estimate the number of all pairs
_LAG_BINS = 3  # the number of bins of time lag, besides that of lag 0


def variogram(
    values: ArrayInput,
    coords: Coordinates,
    *,
    max_distance: float | None = None,
    bins: int = 15,
    directions: int | None = None,
    max_lag: float | None = None,
    max_pairs: int = 5_000_000,
) -> pd.DataFrame:
    """Return the empirical semivariogram of `values`, as a table.

    The semivariance of a bin of distance is half the mean squared difference between the values at
    the two sites of a pair, over all pairs in that bin.

    Args:
        values: One number a site.
        coords: An array with one row a site, or `Sites`.
        max_distance: The end of the last bin. The default is a third of the diagonal of the sites'
            bounding box, or on a graph a third of its diameter, rounded up.
        bins: The number of bins, of equal width. Pairs at one location get a further bin.
        directions: Split the pairs into this many sectors, each 180° / `directions` wide and the
            first centred on east. Opposite directions count as one.
        max_lag: For sites with times, the end of the last of three bins of time lag, which follow
            one for lag 0. The default is twice the median gap between successive visits to a
            location. If fewer than half of the n rows are revisits, it is the larger of twice the
            median gap between distinct times, and the duration over n^(1/3).
        max_pairs: Beyond about this many pairs, those of a random sample of the sites are used.

    Returns:
        A row for each bin that has pairs: its mean `distance`, the `semivariance` and the number
        of `pairs`; its mean time `lag` if there are times, and its `direction` in degrees
        anticlockwise from east if asked for.

    Example:
        >>> jp.variogram([1, 3, 2], [0.0, 1.0, 2.0], max_distance=2)
           distance  semivariance  pairs
        0       1.0          1.25      2
        1       2.0          0.50      1
    """
    sites, values = as_sites(coords), np.asarray(values, float)
    if values.shape != (len(sites),):
        raise ValueError(
            f"values must hold one number for each of the {len(sites)} sites; "
            f"got shape {values.shape}."
        )
    require("values", values, np.isfinite, "finite")
    options = {"bins": bins, "directions": directions, "max_lag": max_lag, "max_pairs": max_pairs}
    return Bins(sites, max_distance=max_distance, **options).table(values)


class Bins:
    """Pairs of sites, sorted into the bins of a semivariogram.

    Each bin's pairs are held as a sparse matrix, which serves many sets of values at once.
    `options` are the keyword arguments of `variogram`, and have its defaults.
    """

    def __init__(self, sites: Sites, **options: Any) -> None:
        defaults = variogram.__kwdefaults__ or {}
        if unknown := sorted(set(options) - set(defaults)):
            raise TypeError(f"variogram() got an unexpected keyword argument {unknown[0]!r}")
        options = defaults | options
        for name in ("bins", "max_pairs", *["directions"] * (options["directions"] is not None)):
            require_whole(name, options[name], 1)
        max_distance, max_lag = _limits(sites, options["max_distance"], options["max_lag"])
        pairs = _pairs_to_use(sites, max_distance, max_lag, options["max_pairs"])

        columns = {"distance": pairs.distance}
        label = _bin_number(pairs.distance, max_distance, options["bins"])
        if sites.time is not None:
            columns = {"lag": pairs.time_lag} | columns
            label += (options["bins"] + 1) * _bin_number(pairs.time_lag, max_lag, _LAG_BINS)
        if options["directions"] is not None:
            sector = np.rint(_angle(pairs) / np.pi * options["directions"]) % options["directions"]
            columns = {"direction": sector * 180 / options["directions"]} | columns
            label += (label.max() + 1) * sector.astype(np.int64)

        order = np.argsort(label, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(label[order])) + 1)
        self._columns = {name: [x[g].mean() for g in groups] for name, x in columns.items()}
        self._sizes, shape = np.array(list(map(len, groups))), (len(sites),) * 2
        self._adjacencies = [
            sparse.csr_array((np.ones(len(g)), (pairs.i[g], pairs.j[g])), shape) for g in groups
        ]

    def semivariances(self, values: np.ndarray) -> np.ndarray:
        """Return the semivariances, with shape (sets, bins), of `values` with shape (sets, sites).

        Each is Σ (yᵢ − yⱼ)² / (2 m), over the m pairs of a bin.
        """
        y = np.ascontiguousarray((values - values.mean(axis=1, keepdims=True)).T)
        sums = [
            (adjacency.sum(axis=0) + adjacency.sum(axis=1)) @ y**2
            - 2 * (y * (adjacency @ y)).sum(axis=0)
            for adjacency in self._adjacencies
        ]
        return np.maximum(np.transpose(sums), 0) / (2 * self._sizes)

    def table(self, values: np.ndarray) -> pd.DataFrame:
        """Return the semivariogram of one value at each site, with a row for each bin.

        The columns are the bin's mean `distance`, its `semivariance` and its number of `pairs`,
        after `direction` and `lag` if the bins are split by those.
        """
        found = {"semivariance": self.semivariances(values[None])[0], "pairs": self._sizes}
        return pd.DataFrame(self._columns | found)


def _limits(sites: Sites, max_distance: float | None, max_lag: float | None) -> tuple[float, float]:
    """Return a semivariogram's largest distance and time lag, checked and with defaults filled in.

    The default distance is a third of the diagonal of the sites' bounding box, or of a graph's
    diameter. The default time lag is `default_max_lag`, about twice the usual gap between visits.
    The time lag is infinite for sites without times.
    """
    if len(sites) < 2:
        raise ValueError(f"a variogram needs at least two sites; got {len(sites)}.")
    if max_distance is None and isinstance(sites.metric, Graph):
        steps = sites.metric.steps
        max_distance = max(1, np.ceil(steps[np.isfinite(steps)].max() / 3))
    elif max_distance is None:
        max_distance = np.linalg.norm(np.ptp(sites.points(), axis=0)) / 3 or 1.0
    require("max_distance", max_distance, lambda x: np.isfinite(x) & (x > 0), "finite and above 0")
    if sites.time is None:
        if max_lag is not None:
            raise ValueError("max_lag needs sites with times.")
        return float(max_distance), np.inf
    max_lag = default_max_lag(sites) if max_lag is None else max_lag
    require("max_lag", max_lag, lambda x: np.isfinite(x) & (x >= 0), "finite and at least 0")
    return float(max_distance), max_lag


def _pairs_to_use(sites: Sites, max_distance: float, max_lag: float, max_pairs: int) -> Pairs:
    """Return the pairs of sites that are within `max_distance` in space and `max_lag` in time.

    If there would be more than about `max_pairs`, only those among a random sample of the sites are
    returned. The sample is the same in every call.
    """
    n, chosen = len(sites), np.arange(len(sites))
    if n * (n - 1) / 2 > max_pairs:
        shuffled = sites.order()[np.random.default_rng(0).permutation(n)]
        some = shuffled[:_SAMPLE]
        found = len(pairs_within(sites.select(some), max_distance, max_lag)[0])
        chosen = shuffled[: max(2, int(len(some) * np.sqrt(max_pairs / max(found, 1))))]
    i, j = pairs_within(sites.select(chosen), max_distance, max_lag)
    if not len(i):
        raise ValueError(f"no two sites are within max_distance={max_distance:g}; raise it.")
    return Pairs(sites, chosen[i], chosen[j])


def _bin_number(lag: np.ndarray, limit: float, bins: int) -> np.ndarray:
    """Return the bin of each lag: 0 for a lag of 0, then 1 to `bins` in equal widths up to `limit`.

    A lag on an edge goes in the lower bin, however it was rounded.
    """
    place = np.ceil(lag / (limit or 1) * bins - 1e-6)
    return np.where(lag > 0, np.clip(place, 1, bins), 0).astype(np.int64)


def _angle(pairs: Pairs) -> np.ndarray:
    """Return the direction from each pair's first site to its second, in radians.

    The angle is anticlockwise from the first axis, or from east on the sphere.
    """
    axes = pairs.sites.axes
    if len(axes) < 2:
        raise ValueError("directions need two coordinates.")
    step = np.array([axis[pairs.j] - axis[pairs.i] for axis in axes])
    if not isinstance(pairs.sites.metric, Chordal):
        return np.arctan2(step[1], step[0])
    x, y, z = (axis[pairs.j] + axis[pairs.i] for axis in axes)
    # A chord is level at its midpoint, so its rise along the Earth's axis is all northwards.
    return np.arctan2(step[2] * np.sqrt(x * x + y * y + z * z), x * step[1] - y * step[0])
