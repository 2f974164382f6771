"""Ways of measuring the distance between two sites."""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import ArrayInput, HostOrDevice, is_traced, require, safe_sqrt
from jaxpoisson.records import record

EARTH_RADIUS = 6371.0088  # km, the mean radius of the WGS 84 ellipsoid

# Points as one array for each coordinate axis, such as (x, y). The arrays have one shape.
Axes = tuple[HostOrDevice, ...]


class Metric(ABC):
    """A metric turns the user's coordinates into points, and measures distances between points.

    Unless a subclass says otherwise, the distance is the straight line between the points.
    """

    name: ClassVar[str]  # as in the option `metric`, and in a kernel's `metrics`
    unit: ClassVar[str] = ""  # of distance, or empty if it is that of the user's coordinates

    @abstractmethod
    def embed(self, coords: ArrayInput) -> Axes:
        """Check coordinates with a row for each site, and return one array for each axis."""

    def coordinates(self, axes: Axes) -> Axes:
        """Return the columns of the coordinates from which `embed` made these points."""
        return axes

    def distance(self, a: Axes, b: Axes) -> Array:
        """Return the distances between the points `a` and `b`, whose arrays broadcast together."""
        return norm(tuple(p - q for p, q in zip(a, b, strict=True)))

    def chord(self, distance: float) -> float:
        """Return the straight-line separation of two points that are `distance` apart.

        A k-d tree measures straight lines, so this is the radius with which to search one.
        """
        return distance

    def host_distance(self, a: Axes, b: Axes) -> np.ndarray:
        """Return the distances between the points `a` and `b`, computed with NumPy.

        Unlike `distance`, this keeps double precision under any JAX setting and compiles nothing.
        """
        return np.sqrt(sum((p - q) ** 2 for p, q in zip(a, b, strict=True)))


def norm(axes: Axes) -> Array:
    """Return the Euclidean lengths of vectors that are given as one array for each axis.

    The derivative at the zero vector is taken as zero.
    """
    return safe_sqrt(sum((axis * axis for axis in axes[1:]), axes[0] * axes[0]))


@record
class Euclidean(Metric):
    """The Euclidean metric measures straight lines in one, two or three dimensions."""

    name: ClassVar[str] = "euclidean"

    def embed(self, coords: ArrayInput) -> Axes:
        """Return the one to three columns of the coordinates, which must be finite."""
        return _columns(coords, (1, 2, 3), "(sites, d) with d = 1, 2 or 3")


@record
class Chordal(Metric):
    """The chordal metric measures straight lines through a spherical Earth, in km."""

    name: ClassVar[str] = "chordal"
    unit: ClassVar[str] = "km"

    def embed(self, coords: ArrayInput) -> Axes:
        """Return Earth-centred (x, y, z) in km, from rows of longitude and latitude in degrees."""
        lon, lat = _columns(coords, (2,), "(sites, 2), longitude then latitude")
        require("latitude", lat, lambda x: np.abs(x) <= 90, "from -90 to 90 degrees")
        xp: ModuleType = jnp if is_traced(coords) else np
        # Written so that 180 E is exactly 180 W, and every longitude at a pole is one point.
        lon = xp.radians((lon + 180) % 360 - 180)
        parallel_radius = EARTH_RADIUS * xp.sin(xp.radians(90 - xp.abs(lat)))
        return (
            parallel_radius * xp.cos(lon),
            parallel_radius * xp.sin(lon),
            EARTH_RADIUS * xp.sin(xp.radians(lat)),
        )

    def coordinates(self, axes: Axes) -> Axes:
        """Return the points' longitudes, from −180 to 180 degrees, and their latitudes."""
        x, y, z = axes
        return jnp.degrees(jnp.arctan2(y, x)), jnp.degrees(jnp.arctan2(z, norm((x, y))))


@record
class GreatCircle(Chordal):
    """The great-circle metric measures the shortest arc over a spherical Earth, in km."""

    name: ClassVar[str] = "great_circle"

    def distance(self, a: Axes, b: Axes) -> Array:
        """Return the arc length 2R atan2(‖a − b‖, ‖a + b‖), where R is the Earth's radius.

        This form stays accurate both for close points and for nearly opposite ones.
        """
        to_antipode = super().distance(a, tuple(-axis for axis in b))
        return 2 * EARTH_RADIUS * jnp.arctan2(super().distance(a, b), to_antipode)

    def chord(self, distance: float) -> float:
        """Return the chord 2R sin(distance / 2R) of an arc, where R is the Earth's radius.

        The result is inf if `distance` is at least πR, so that a search within it finds every
        point.
        """
        half_angle = distance / (2 * EARTH_RADIUS)
        return 2 * EARTH_RADIUS * np.sin(half_angle) if half_angle < np.pi / 2 else np.inf

    def host_distance(self, a: Axes, b: Axes) -> np.ndarray:
        """Return the great-circle distances in km between `a` and `b`, computed with NumPy."""
        to_antipode = super().host_distance(a, tuple(-axis for axis in b))
        return 2 * EARTH_RADIUS * np.arctan2(super().host_distance(a, b), to_antipode)


METRICS: dict[str, Metric] = {m.name: m for m in (Euclidean(), GreatCircle(), Chordal())}


def as_real(values: ArrayInput) -> HostOrDevice:
    """Return the values as a float64 NumPy array, or as a floating JAX array if they are traced."""
    return jnp.asarray(values) * 1.0 if is_traced(values) else np.asarray(values, float)


def _columns(coords: ArrayInput, widths: tuple[int, ...], shape: str) -> Axes:
    """Return the columns of a table of coordinates. A vector is taken as a single column.

    Raise unless the values are finite and the number of columns is among `widths`. The text `shape`
    describes the expected shape in the message.
    """
    values = as_real(coords)
    table = values[:, None] if values.ndim == 1 else values
    if table.ndim != 2 or table.shape[1] not in widths:
        raise ValueError(f"coords must have shape {shape}; got {np.shape(values)}.")
    require("coords", table, np.isfinite, "finite")
    return tuple(table[:, k] for k in range(table.shape[1]))
