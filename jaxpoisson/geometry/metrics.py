"""Ways of measuring the distance between two sites."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import is_traced, require, safe_sqrt
from jaxpoisson.records import record

EARTH_RADIUS = 6371.0088  # km, the mean radius of the WGS 84 ellipsoid

Axes = tuple[Any, ...]


class Metric(ABC):
    """Turns coordinates into points, one array an axis, and measures between them."""

    name: ClassVar[str]
    unit: ClassVar[str] = ""

    @abstractmethod
    def embed(self, coords: Any) -> Axes:
        """The points for coordinates as the user gives them."""

    def distance(self, a: Axes, b: Axes) -> Array:
        """Distance between points, which broadcast."""
        return norm(tuple(p - q for p, q in zip(a, b, strict=True)))

    def chord(self, distance: float) -> float:
        """The straight-line length of `distance`, as a k-d tree of the points sees it."""
        return distance

    def host_distance(self, a: Axes, b: Axes) -> np.ndarray:
        """`distance` in NumPy, which keeps double precision and compiles nothing."""
        return np.sqrt(sum((p - q) ** 2 for p, q in zip(a, b, strict=True)))


def norm(axes: Axes) -> Array:
    """Length of a vector given axis by axis."""
    return safe_sqrt(sum((axis * axis for axis in axes[1:]), axes[0] * axes[0]))


@record
class Euclidean(Metric):
    """Straight lines in one, two or three dimensions."""

    name: ClassVar[str] = "euclidean"

    def embed(self, coords: Any) -> Axes:
        return _columns(coords, (1, 2, 3), "(sites, d) with d = 1, 2 or 3")


@record
class Chordal(Metric):
    """Straight lines through the Earth, in km, between longitudes and latitudes in degrees."""

    name: ClassVar[str] = "chordal"
    unit: ClassVar[str] = "km"

    def embed(self, coords: Any) -> Axes:
        lon, lat = _columns(coords, (2,), "(sites, 2), longitude then latitude")
        require("latitude", lat, lambda x: np.abs(x) <= 90, "from -90 to 90 degrees")
        xp: Any = jnp if is_traced(coords) else np
        # Written so that 180 E is exactly 180 W, and every longitude at a pole is one point.
        lon = xp.radians((lon + 180) % 360 - 180)
        ring = EARTH_RADIUS * xp.sin(xp.radians(90 - xp.abs(lat)))
        return ring * xp.cos(lon), ring * xp.sin(lon), EARTH_RADIUS * xp.sin(xp.radians(lat))


@record
class GreatCircle(Chordal):
    """Arcs over the Earth's surface, in km."""

    name: ClassVar[str] = "great_circle"

    def distance(self, a: Axes, b: Axes) -> Array:
        across = super().distance(a, tuple(-axis for axis in b))
        return 2 * EARTH_RADIUS * jnp.arctan2(super().distance(a, b), across)

    def chord(self, distance: float) -> float:
        half_angle = distance / (2 * EARTH_RADIUS)
        return 2 * EARTH_RADIUS * np.sin(half_angle) if half_angle < np.pi / 2 else np.inf

    def host_distance(self, a: Axes, b: Axes) -> np.ndarray:
        across = super().host_distance(a, tuple(-axis for axis in b))
        return 2 * EARTH_RADIUS * np.arctan2(super().host_distance(a, b), across)


METRICS: dict[str, Metric] = {m.name: m for m in (Euclidean(), GreatCircle(), Chordal())}


def as_real(values: Any) -> Any:
    """Floating-point values: double-precision NumPy, unless they are traced."""
    return jnp.asarray(values) * 1.0 if is_traced(values) else np.asarray(values, float)


def _columns(coords: Any, widths: tuple[int, ...], shape: str) -> Axes:
    table = as_real(coords)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or table.shape[1] not in widths:
        raise ValueError(f"coords must have shape {shape}; got {np.shape(coords)}.")
    require("coords", table, np.isfinite, "finite")
    return tuple(table[:, k] for k in range(table.shape[1]))
