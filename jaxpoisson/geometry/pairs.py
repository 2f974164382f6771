"""The pairs of sites that enter a pairwise likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxpoisson.arrays import is_traced, require, require_whole
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.links import Links
from jaxpoisson.geometry.metrics import as_real
from jaxpoisson.geometry.search import default_max_lag, nearest_pairs, pairs_within
from jaxpoisson.geometry.sites import Coordinates, Sites, as_sites
from jaxpoisson.messages import brief
from jaxpoisson.records import record, static

_NEIGHBORS = 8  # the default number of nearest neighbours
# With few sites, the 8 nearest span too few distances to tell the scale from the nugget.
_FEW_SITES = 2000  # the most sites that count as few
_WIDE_NEIGHBORS = 16  # the default number of neighbours for few sites without times
_WINDOW = 2**15  # pairs are sorted by distance in runs of this many, to stay close in memory


@record
class Pairs(Links):
    """A list of unordered pairs of sites, in which pair k joins the sites `i[k]` and `j[k]`.

    Each pair is listed once.
    """

    sites: Sites
    # Integer arrays of shape (pairs,): NumPy's on the host, and JAX's inside compiled code.
    i: Any
    j: Any
    devices: tuple[jax.Device, ...] = static(default=())  # that share the work; () for the default
    weights: Any = None  # an array with one weight for each pair, or None if each counts once
    origin: Sites | None = None

    def weighted(self, weights: ArrayLike) -> "Pairs":
        """Return these pairs with weights, which multiply their log-probabilities in a likelihood.

        There must be one finite weight from 0 up for each pair. Any earlier weights are replaced.
        """
        if np.shape(weights) != (len(self),):
            raise ValueError(
                f"weights must hold one number for each of the {len(self):,} pairs; "
                f"got shape {np.shape(weights)}."
            )
        require("weights", weights, lambda x: np.isfinite(x) & (x >= 0), "finite and at least 0")
        if not is_traced(weights) and not np.any(weights):
            raise ValueError("every pair has the weight 0, which leaves nothing to fit.")
        return replace(self, weights=as_real(weights))

    def shard(self, devices: Sequence[jax.Device] | None = None) -> "Pairs":
        """Return these pairs with the work on them split over `devices`, by default all of JAX's.

        Under `jax.distributed`, every process must make the same calls with the same data.
        """
        return replace(self, devices=as_devices(jax.devices() if devices is None else devices))

    def __len__(self) -> int:
        return len(self.i)

    @property
    def distance(self) -> np.ndarray:
        """The distance in space between the two sites of each pair."""
        axes = self.sites.axes
        return self.sites.metric.host_distance(
            tuple(axis[self.i] for axis in axes), tuple(axis[self.j] for axis in axes)
        )

    @property
    def time_lag(self) -> np.ndarray:
        """The absolute difference in time within each pair, or zeros for sites without times."""
        time = self.sites.time
        return np.zeros(len(self)) if time is None else np.abs(time[self.i] - time[self.j])


def as_devices(devices: object) -> tuple[jax.Device, ...]:
    """Return the devices without repeats. Raise unless they are a non-empty list of JAX devices."""
    listed = tuple(devices) if isinstance(devices, Sequence) else ()
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices takes a list such as jax.devices(); got {brief(devices)}.")
    if len(platforms := sorted({device.platform for device in listed})) > 1:
        raise ValueError(f"devices must all be of one kind; got {' and '.join(platforms)}.")
    return tuple(dict.fromkeys(listed))


@dataclass(frozen=True)
class Cutoff:
    """A cut-off is the rule that says which pairs of sites enter a pairwise likelihood.

    A pair must meet every limit that is not None.
    """

    max_distance: float | None  # the largest distance in space
    neighbors: int | None  # how many of its nearest other locations each site is paired with
    max_lag: float | None  # the largest difference in time

    @staticmethod
    def for_sites(
        sites: Sites, max_distance: float | None, neighbors: int | None, max_lag: float | None
    ) -> "Cutoff":
        """Return the rule for pairing these sites: the user's limits, checked, and defaults.

        With neither `max_distance` nor `neighbors`, a graph pairs areas up to one step apart. Other
        sites get 8 nearest neighbours, or 16 if there are at most 2,000 sites and no times. For
        sites with times, `max_lag` defaults to `default_max_lag`, about twice the gap between
        visits.
        """
        for name, limit in (("max_distance", max_distance), ("max_lag", max_lag)):
            if limit is not None:
                require(name, limit, lambda x: x >= 0, "at least 0")
        if neighbors is not None:
            require_whole("neighbors", neighbors, 1)
            neighbors = int(neighbors)
        if sites.time is None and max_lag is not None:
            raise ValueError("max_lag needs times; give time= as well, or leave max_lag out.")
        if sites.time is not None and max_lag is None:
            max_lag = default_max_lag(sites)
        if isinstance(sites.metric, Graph):
            if neighbors is not None:
                raise ValueError("on a graph, choose pairs by max_distance, a number of steps.")
            max_distance = 1 if max_distance is None else max_distance
        elif max_distance is None and neighbors is None:
            few = len(sites) <= _FEW_SITES and sites.time is None
            neighbors = _WIDE_NEIGHBORS if few else _NEIGHBORS
        return Cutoff(max_distance, neighbors, max_lag)

    def find(self, sites: Sites) -> Pairs:
        """Return the pairs of `sites` within the limits on distance, neighbours and time lag.

        Raise if there are none.
        """
        if len(sites) < 2:
            raise ValueError(f"pairs need at least two sites; got {len(sites)}.")
        distance = np.inf if self.max_distance is None else self.max_distance
        lag = np.inf if self.max_lag is None else self.max_lag
        if self.neighbors is None:
            i, j = pairs_within(sites, distance, lag)
        else:
            i, j = nearest_pairs(sites, self.neighbors, distance, lag)
        if not len(i):
            raise ValueError(self._why_empty(sites))
        return Pairs(sites, i, j)

    def _why_empty(self, sites: Sites) -> str:
        """Return the error message for a cut-off that leaves no pairs, with a remedy."""
        if sites.time is not None or isinstance(sites.metric, Graph):
            return f"the cut-off ({self}) leaves no pairs of sites. Raise it, and check its units."
        nearest = Pairs(sites, *nearest_pairs(sites, 1, np.inf, np.inf)).distance
        return (
            f"max_distance={self.max_distance:g} leaves no pairs: the two closest sites are "
            f"{nearest.min():.4g} apart. Raise it (try {2 * np.median(nearest):.3g}), "
            f"or use neighbors={_NEIGHBORS}."
        )

    def __str__(self) -> str:
        parts = (
            ("{:d} nearest neighbours", self.neighbors),
            ("distance up to {:g}", self.max_distance),
            ("time lag up to {:g}", self.max_lag),
        )
        return ", ".join(text.format(value) for text, value in parts if value is not None)


def find_pairs(
    coords: Coordinates,
    max_distance: float | None = None,
    *,
    neighbors: int | None = None,
    max_lag: float | None = None,
) -> Pairs:
    """Find the pairs of nearby sites, with a k-d tree on the host.

    Args:
        coords: An array with one row a site, or `Sites`.
        max_distance: Keep the pairs at most this far apart.
        neighbors: Pair each site with those at its nearest `neighbors` other locations, and with
            any at its own. Ties in distance are all kept, so row order does not matter. With
            both limits, both apply. With neither, 16 neighbours are used, or 8 for sites that
            have times or number over 2,000. On a graph, the default is `max_distance=1`.
        max_lag: For sites with times, keep the pairs at most this far apart in time. The default
            is twice the median gap between successive visits to a location. If under half of the
            n sites are revisits, it is twice the median gap between distinct times, or the
            survey's duration over n^(1/3) if that is larger. `inf` lifts the limit.

    Returns:
        The pairs, in no particular order, with `len`, the sites `i` and `j`, their `distance` and
        `time_lag`, `weighted(weights)`, `at(coords)` and `shard()`.

    Example:
        >>> pairs = jp.find_pairs([0.0, 1.0, 3.0], max_distance=2)
        >>> print(len(pairs), pairs.distance)
        2 [1. 2.]
    """
    if is_traced(coords):
        raise ValueError("find_pairs runs on the host: call it outside jit and pass the pairs in.")
    sites = as_sites(coords)
    cutoff = Cutoff.for_sites(sites, max_distance, neighbors, max_lag)
    pairs = cutoff.find(*Sites.from_first([sites]))
    # Pairs of like distance have series of like length, so they are cheaper to evaluate together.
    distance, starts = pairs.distance, range(0, len(pairs), _WINDOW)
    order = np.concatenate([k + distance[k : k + _WINDOW].argsort(kind="stable") for k in starts])
    return replace(pairs, i=pairs.i[order], j=pairs.j[order], origin=sites.first())
