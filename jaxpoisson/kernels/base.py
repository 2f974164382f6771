"""The base classes of all kernels, and the sum and product of two kernels."""

from abc import abstractmethod
from math import inf
from types import SimpleNamespace
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.parameters import Bounds, Parametric
from jaxpoisson.runtime.programs import program


class Kernel(Parametric):
    """A correlation function of the underlying Gaussian field.

    A subclass declares its parameters as attributes and writes `correlation`. Parameters are
    positive unless the class attribute `bounds` gives their (lower, upper) range. Attributes
    declared with `equinox.field(static=True)` are settings, which a fit leaves alone.

    Example:
        >>> class Taxicab(jp.kernels.Kernel):
        ...     scale: float
        ...     def correlation(self, lag):
        ...         return jax.numpy.exp(-sum(map(abs, lag.offset)) / self.scale)
        >>> kernel, sites = Taxicab(1.0), [[0, 0], [0.25, 0.25]]
        >>> print(jp.covariance(jp.PoissonField(kernel), 2.0, sites)[0].round(2))
        [2.   0.51]
    """

    metrics: ClassVar[tuple[str, ...]] = ("euclidean", "chordal")
    """The metrics under which the kernel is positive definite."""

    great_circle_bounds: ClassVar[Bounds] = {}
    """Narrower bounds that apply under the great-circle metric."""

    @abstractmethod
    def correlation(self, lag: Lag) -> Array:
        """Return the correlation at each lag, which is 1 where the two sites coincide.

        A lag is the separation of two sites. It has a `distance`, an `offset` along each axis, and
        a difference in `time` if the sites have times.
        """

    @property
    def max_dimension(self) -> float:
        """The most dimensions in which the kernel is positive definite."""
        return inf

    @property
    def support(self) -> Scalar:
        """A distance from which on the correlation is exactly zero, or inf if none is known."""
        return inf

    @property
    def time_support(self) -> Scalar:
        """A time lag from which on the correlation is exactly zero, or inf if none is known."""
        return inf

    @property
    def uses_time(self) -> bool:
        """Whether the correlation depends on the time lag."""
        return False

    @property
    def is_isotropic(self) -> bool:
        """Whether the correlation is known to depend on distance and time lag alone."""
        return False

    @property
    def is_stationary(self) -> bool:
        """Whether the correlation stays the same when both sites are shifted alike.

        Unless a subclass says, it is so if `correlation` needs no more of a lag than its
        `distance`, `offset` and `time`.
        """
        return self.is_isotropic or any(_needs_only_differences(self, d) for d in (2, 3, 1))

    def bounds_under(self, metric: str) -> Bounds:
        """Return the (lower, upper) bounds of the parameters, by name, under the named metric.

        They are `bounds`, with `great_circle_bounds` in their place on great circles.
        """
        return {**self.bounds, **(self.great_circle_bounds if metric == "great_circle" else {})}

    def check_geometry(self, metric: str, dimension: int) -> None:
        """Raise unless the kernel is positive definite under the named metric in this dimension.

        `dimension` counts the axes of the sites' points, so it is 3 for sites on the sphere.
        """
        name = type(self).__name__
        if metric not in self.metrics:
            valid = " or ".join("a Graph" if m == "graph" else repr(m) for m in self.metrics)
            remedy = "kernel='car'" if metric == "graph" else "another kernel"
            raise ValueError(
                f"the {name} kernel is not a valid correlation under the {metric} metric. "
                f"Use {remedy}, or set the metric to {valid}."
            )
        if dimension > self.max_dimension:
            raise ValueError(
                f"this {name} kernel is valid in at most {self.max_dimension:g} dimensions, and "
                f"the sites have {dimension}. Raise its power, or use another kernel."
            )

    def check_sites(self, sites: Sites) -> None:
        """Raise unless the kernel is valid for the sites' metric and dimension.

        The sites must also have times if the kernel uses time, and none if it does not.
        """
        self.check_geometry(sites.metric.name, len(sites.axes))
        if self.uses_time and sites.time is None:
            raise ValueError("a space-time kernel needs times: give time=.")
        if sites.time is not None and not self.uses_time:
            raise ValueError(
                f"the sites have times, which the {type(self).__name__} kernel would ignore. "
                "Use kernels.Separable(space, time) or kernels.Gneiting, or leave time= out. A "
                "kernel of your own that reads lag.time sets uses_time = True."
            )

    def practical_range_of(
        self, attribute: str, level: float, precise: bool = True
    ) -> float | None:
        """Return the distance or time lag at which the correlation falls to `level`.

        `attribute` names the parameter that is the scale of that distance or lag. The result is
        None if it is not such a scale, or if the kernel does not override this method. With
        `precise=False`, an override may return a quicker and rougher answer.
        """
        return None

    def __add__(self, other: "Kernel") -> "Sum":
        """Return the equally weighted mixture (self + other) / 2, which is again a correlation."""
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel") -> "Product":
        """Return the kernel whose correlation is the product of the two kernels' correlations."""
        return Product(self, other) if isinstance(other, Kernel) else NotImplemented


def _needs_only_differences(kernel: Kernel, dimension: int) -> bool:
    """Return whether a kernel can be traced on a lag in this dimension that has no two ends."""

    def correlation(x: Array) -> Array:
        lag: Any = SimpleNamespace(distance=x, offset=(x,) * dimension, time=x)
        return kernel.correlation(lag)

    try:
        jax.eval_shape(correlation, np.zeros(1))
    except Exception:  # an error that has another cause is raised again when the kernel is used
        return False
    return True


class Isotropic(Kernel):
    """A kernel that depends on distance alone. A subclass writes `__call__`.

    A parameter named `scale` is taken to be a length that stretches the whole curve.

    Example:
        >>> class Rational(jp.kernels.Isotropic):
        ...     scale: float
        ...     def __call__(self, distance):
        ...         return 1 / (1 + distance / self.scale)
        >>> Rational(2.0)(2.0)
        0.5
    """

    @abstractmethod
    def __call__(self, distance: Array) -> Array:
        """Return the correlation at each distance."""

    def correlation(self, lag: Lag) -> Array:
        """Return the kernel's correlation at the distance of each lag."""
        return self(lag.distance)

    @property
    def is_isotropic(self) -> bool:
        return type(self).correlation is Isotropic.correlation

    def practical_range_of(
        self, attribute: str, level: float, precise: bool = True
    ) -> float | None:
        """Return the distance at which the correlation first falls to `level`, or inf if never.

        The result is None unless `attribute` is "scale". The search uses a logarithmic grid, which
        it refines three times if `precise`. Without that, the result is within about 20%.
        """
        if attribute != "scale":
            return None
        scale = float(getattr(self, attribute))
        if not scale > 1e-250:  # a search that failed can end here
            return 0.0
        on_host = jax.tree.map(lambda leaf: np.asarray(leaf, float), self)
        low, high = scale * 1e-9, scale * 1e30
        for _ in range(4 if precise else 1):
            grid = low * np.exp(_FRACTIONS * np.log(high / low))
            below = np.flatnonzero(np.asarray(correlation_curve(on_host, grid)) <= level)
            if not len(below):
                return inf
            low, high = grid[max(below[0] - 1, 0)], grid[min(below[0] + 1, len(grid) - 1)]
        return float(np.sqrt(low * high))


_FRACTIONS = np.linspace(0, 1, 512)  # the grid on which a practical range is searched for


@program
def correlation_curve(kernel: Isotropic, distance: Array) -> Array:
    """Return an isotropic kernel's correlation at each distance, from compiled code."""
    return kernel(distance)


class _Combination(Kernel):
    """The base of kernels that are made of two others, and are valid wherever both of those are."""

    first: Kernel
    second: Kernel

    @property
    def uses_time(self) -> bool:
        return self.first.uses_time or self.second.uses_time

    @property
    def is_isotropic(self) -> bool:
        return self.first.is_isotropic and self.second.is_isotropic

    @property
    def is_stationary(self) -> bool:
        return self.first.is_stationary and self.second.is_stationary

    def check_geometry(self, metric: str, dimension: int) -> None:
        """Raise unless both kernels are positive definite under this metric and dimension."""
        self.first.check_geometry(metric, dimension)
        self.second.check_geometry(metric, dimension)


class Sum(_Combination):
    """The mixture weight · first + (1 − weight) · second. `first + second` weighs them equally.

    It is valid in the dimensions and under the metrics in which both kernels are.

    Args:
        first, second: The two kernels.
        weight: The share of the first.

    Example:
        >>> (jp.kernels.Exponential(1.0) + jp.kernels.Askey(9.0)).weight
        0.5
    """

    weight: Scalar = 0.5

    bounds: ClassVar[Bounds] = {"weight": (0.0, 1.0)}

    def correlation(self, lag: Lag) -> Array:
        """Return weight · first + (1 − weight) · second, with both kernels taken at each lag."""
        first, second = self.first.correlation(lag), self.second.correlation(lag)
        return second + self.weight * (first - second)

    @property
    def support(self) -> Scalar:
        """The distance from which on both kernels, and so their mixture, are exactly zero."""
        return max(self.first.support, self.second.support)


class Product(_Combination):
    """The product of two kernels, also written `first * second`.

    It is valid in the dimensions and under the metrics in which both kernels are.

    Args:
        first, second: The two kernels.

    Example:
        >>> (jp.kernels.Exponential(1.0) * jp.kernels.Askey(9.0)).support
        9.0
    """

    def correlation(self, lag: Lag) -> Array:
        """Return the product of the two kernels' correlations at each lag."""
        return self.first.correlation(lag) * self.second.correlation(lag)

    @property
    def support(self) -> Scalar:
        """The distance from which on either kernel, and so their product, is exactly zero."""
        return min(self.first.support, self.second.support)
