"""Sites, and the separation between two of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import (
    ArrayInput,
    HostOrDevice,
    choose,
    is_traced,
    pad_rows,
    require,
    sorting_order,
)
from jaxpoisson.geometry.metrics import METRICS, Axes, Euclidean, Metric, as_real
from jaxpoisson.records import record

# The axes, the times and the mask `present` of `Sites`: all that has one element for each site.
SiteArrays = tuple[Axes, HostOrDevice | None, HostOrDevice | None]


@record
class Sites:
    """A set of sites holds coordinates, any times, and the metric that measures between them.

    It can be passed wherever `coords` is asked for.

    Args:
        coords: One row a site: one to three planar coordinates, longitude and latitude in degrees
            on the sphere, or the area's label on a graph.
        time: One number a site, for space-time data.
        metric: "euclidean", "great_circle" or "chordal" (both in km), or a `Graph` of areas.

    Example:
        >>> sites = jp.Sites([[10.7, 59.9], [18.1, 59.3]], metric="great_circle")
        >>> print(jp.find_pairs(sites).distance.round())
        [421.]
    """

    axes: Axes  # the points that the metric made of the coordinates
    # Each of these two is an array or None. Callers know which, where a type checker cannot.
    time: Any
    metric: Metric
    present: Any  # False at sites that only pad the arrays; None if none do

    def __init__(
        self, coords: ArrayInput, time: ArrayInput | None = None, metric: str | Metric = "euclidean"
    ) -> None:
        self.metric = metric if isinstance(metric, Metric) else choose("metric", metric, METRICS)
        self.axes = self.metric.embed(coords)
        self.time = None if time is None else as_real(time)
        self.present = None
        if self.time is not None:
            if self.time.shape != (len(self),):
                raise ValueError(
                    f"time must hold one value for each of the {len(self)} sites; "
                    f"got shape {self.time.shape}."
                )
            require("time", self.time, np.isfinite, "finite")

    def __len__(self) -> int:
        return len(self.axes[0])

    def split(self) -> tuple[SiteArrays, Metric]:
        """Return the per-site arrays `(axes, time, present)`, and the metric that all share.

        `axes` has one array for each coordinate, and `present` is false at sites that only pad the
        arrays. `time` and `present` may be None.
        """
        return (self.axes, self.time, self.present), self.metric

    @staticmethod
    def join(arrays: SiteArrays, metric: Metric) -> "Sites":
        """Build sites from `(axes, time, present)` and a metric, with no checks.

        This is the inverse of `split`: `axes` has one array for each coordinate, and `present` is
        false at sites that only pad the arrays.
        """
        sites = object.__new__(Sites)
        (sites.axes, sites.time, sites.present), sites.metric = arrays, metric
        return sites

    def select(self, index: object) -> "Sites":
        """Return the sites that a NumPy-style index picks from every per-site array."""
        arrays, metric = self.split()
        return Sites.join(jax.tree.map(lambda array: array[index], arrays), metric)

    def joined(self, other: "Sites") -> "Sites":
        """Return one set that holds these sites followed by those of `other`."""
        xp = jnp if is_traced(self, other) else np
        arrays = jax.tree.map(lambda *x: xp.concatenate(x), self.split()[0], other.split()[0])
        return Sites.join(arrays, self.metric)

    def padded(self, size: int) -> "Sites":
        """Return these sites lengthened to `size` by copies of the first, with `present` false."""
        return self.select(pad_rows(np.arange(len(self)), size)).only(np.arange(size) < len(self))

    def only(self, present: HostOrDevice) -> "Sites":
        """Return these sites, with those outside the mask `present` marked as padding."""
        return Sites.join((self.axes, self.time, present), self.metric)

    def first(self) -> "Sites":
        """Return the first site as an origin, which needs no metric of its own."""
        return Sites.join(self.select(slice(1)).split()[0], Euclidean())

    @staticmethod
    def from_first(sets: Sequence["Sites"]) -> Sequence["Sites"]:
        """Return sets of sites with the origin of space and time moved to the very first site.

        Lags are unchanged, but large coordinates such as UTM metres then survive single precision.
        If any set is traced, none is shifted.
        """
        if is_traced(sets) or not len(sets[0]):
            return sets
        return [sites.plus(sets[0].first(), -1) for sites in sets]

    def plus(self, origin: "Sites | None", sign: int = 1) -> "Sites":
        """Return these sites shifted by `sign` times the coordinates and the time of one site.

        Space is shifted only under the Euclidean metric, and nothing is if `origin` is None.
        """
        if origin is None:
            return self
        axes = self.axes
        if isinstance(self.metric, Euclidean):
            axes = tuple(a + sign * b[0] for a, b in zip(axes, origin.axes, strict=True))
        time = None if self.time is None else self.time + sign * origin.time[0]
        return Sites.join((axes, time, self.present), self.metric)

    def order(self, *ties: np.ndarray) -> np.ndarray:
        """Return the permutation that sorts the sites by time, and then by their coordinates.

        The last coordinate is compared first. Sites with equal time and coordinates are sorted by
        the per-site arrays `ties`, again with the last compared first.
        """
        keys = self.axes if self.time is None else (*self.axes, self.time)
        order = sorting_order(keys)
        repeats = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
        return np.lexsort((*ties, *keys)) if ties and repeats.any() else order

    def points(self) -> np.ndarray:
        """Return the positions as a float64 NumPy array of shape (sites, axes), without times.

        On the sphere they are Earth-centred (x, y, z) in km, and on a graph the areas' numbers.
        """
        return np.column_stack(self.axes).astype(float, copy=False)


# What a `coords` argument takes: one row of planar coordinates for each site, or `Sites`.
Coordinates = ArrayInput | Sites


def as_sites(coords: Coordinates) -> Sites:
    """Return `coords` as `Sites`. A plain array is taken as Euclidean coordinates with no times."""
    return coords if isinstance(coords, Sites) else Sites(coords)


@dataclass(frozen=True)
class Lag:
    """A lag holds the separation in space and time between the sites `start` and `end`.

    The arrays of the two broadcast against each other, and each property has their common shape.
    """

    start: Sites
    end: Sites

    @staticmethod
    def between(rows: Sites, columns: Sites) -> "Lag":
        """Return the lags from each of m sites `rows` to each of n `columns`, with shape (m, n).

        Any leading axes of the two sets are batch axes.
        """
        return Lag(rows.select(np.s_[..., :, None]), columns.select(np.s_[..., None, :]))

    @property
    def distance(self) -> Array:
        """The distance in space from `start` to `end`, under their metric."""
        return self.start.metric.distance(self.start.axes, self.end.axes)

    @property
    def offset(self) -> Axes:
        """The signed displacement `end` − `start`, as one array for each spatial axis."""
        return tuple(b - a for a, b in zip(self.start.axes, self.end.axes, strict=True))

    @property
    def time(self) -> Array:
        """The absolute difference in time between `start` and `end`, which must have times."""
        return jnp.abs(self.end.time - self.start.time)
