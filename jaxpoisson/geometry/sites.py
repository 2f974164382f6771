"""Sites, and the separation between two of them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import ArrayInput, choose, is_traced, pad_rows, require, sorting_order
from jaxpoisson.geometry.metrics import METRICS, Axes, Euclidean, Metric, as_real
from jaxpoisson.records import record


@record
class Sites:
    """Coordinates with their times and metric. It can stand wherever `coords` is asked for.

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

    axes: Axes
    time: Any
    metric: Metric
    present: Any  # None, or False at the sites that only pad the arrays

    def __init__(self, coords: Any, time: Any = None, metric: str | Metric = "euclidean") -> None:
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

    def split(self) -> tuple[Any, Metric]:
        """The per-site arrays, and the metric that all sites share."""
        return (self.axes, self.time, self.present), self.metric

    @staticmethod
    def join(arrays: Any, metric: Metric) -> "Sites":
        """The inverse of `split`."""
        sites = object.__new__(Sites)
        (sites.axes, sites.time, sites.present), sites.metric = arrays, metric
        return sites

    def select(self, index: Any) -> "Sites":
        """The sites at a NumPy-style index."""
        arrays, metric = self.split()
        return Sites.join(jax.tree.map(lambda array: array[index], arrays), metric)

    def joined(self, other: "Sites") -> "Sites":
        """These sites, followed by the others."""
        xp = jnp if is_traced(self, other) else np
        arrays = jax.tree.map(lambda *x: xp.concatenate(x), self.split()[0], other.split()[0])
        return Sites.join(arrays, self.metric)

    def padded(self, size: int) -> "Sites":
        """The same sites, followed by absent ones up to `size`."""
        axes, time = jax.tree.map(lambda array: pad_rows(array, size), (self.axes, self.time))
        return Sites.join((axes, time, np.arange(size) < len(self)), self.metric)

    def relative_to(self, other: "Sites") -> "Sites":
        """Move the origin to the first of `other`, so that UTM metres survive single precision."""
        if is_traced(self, other) or not len(other):
            return self
        axes = self.axes
        if isinstance(self.metric, Euclidean):
            axes = tuple(a - b[0] for a, b in zip(axes, other.axes, strict=True))
        time = None if self.time is None else self.time - other.time[0]
        return Sites.join((axes, time, self.present), self.metric)

    def order(self, *ties: np.ndarray) -> np.ndarray:
        """The rows sorted by time, then by place, and repeated sites by the columns `ties`."""
        keys = self.axes if self.time is None else (*self.axes, self.time)
        order = sorting_order(keys)
        repeats = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
        return np.lexsort((*ties, *keys)) if ties and repeats.any() else order

    def points(self) -> np.ndarray:
        """The positions as one host array, a row a site."""
        return np.column_stack(self.axes).astype(float, copy=False)


# What a `coords` argument takes: one row of planar coordinates for each site, or `Sites`.
Coordinates = ArrayInput | Sites


def as_sites(coords: Coordinates) -> Sites:
    """Plain coordinates are Euclidean sites."""
    return coords if isinstance(coords, Sites) else Sites(coords)


@dataclass(frozen=True)
class Lag:
    """The separation of two arrays of sites, which broadcast against each other."""

    start: Sites
    end: Sites

    @staticmethod
    def between(rows: Sites, columns: Sites) -> "Lag":
        """The matrix of lags from each of `rows` to each of `columns`."""
        return Lag(rows.select(np.s_[..., :, None]), columns.select(np.s_[..., None, :]))

    @property
    def distance(self) -> Array:
        """Distance in space."""
        return self.start.metric.distance(self.start.axes, self.end.axes)

    @property
    def offset(self) -> tuple[Array, ...]:
        """Displacement along each axis."""
        return tuple(b - a for a, b in zip(self.start.axes, self.end.axes, strict=True))

    @property
    def time(self) -> Array:
        """Absolute difference in time."""
        return jnp.abs(self.end.time - self.start.time)
