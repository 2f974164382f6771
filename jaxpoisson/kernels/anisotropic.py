"""Geometric anisotropy, in which the range of the correlation depends on direction."""

from math import inf
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import HostOrDevice, Scalar
from jaxpoisson.geometry.metrics import norm
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.kernels.base import Isotropic, Kernel
from jaxpoisson.parameters import Bounds


class Anisotropic(Kernel):
    """A geometrically anisotropic kernel, whose contours of equal correlation are ellipses.

    Let a be the displacement along the direction `angle`, b that across it, and z the vertical one.
    The correlation is `kernel` at the distance √(a² + (b / ratio)² + (z / vertical_ratio)²). It is
    valid under the Euclidean metric in two or three dimensions, wherever `kernel` is.

    Args:
        kernel: The correlation along the axis.
        angle: Direction of the axis in radians, anticlockwise from the first coordinate.
        ratio: Range across the axis, as a multiple of the range along it.
        vertical_ratio: Range along a third coordinate, as a multiple of the range along the axis.
            Give it for 3-d sites only.

    Example:
        >>> kernel = jp.kernels.Anisotropic(jp.kernels.Exponential(1.0), angle=0.0, ratio=0.5)
        >>> sites = [[0, 0], [0.5, 0], [0, 0.5]]
        >>> print(jp.covariance(jp.PoissonField(kernel), 2.0, sites)[0].round(2))
        [2.   0.51 0.17]
    """

    kernel: Isotropic
    angle: Scalar = 0.0
    ratio: Scalar = 0.5
    vertical_ratio: Scalar | None = None

    metrics: ClassVar[tuple[str, ...]] = ("euclidean",)
    bounds: ClassVar[Bounds] = {"angle": (-inf, inf)}

    def correlation(self, lag: Lag) -> Array:
        """Return `kernel` at the distance √(a² + (b / ratio)² + (z / vertical_ratio)²) of each lag.

        Here a is the displacement along the direction `angle`, b that across it, and z any vertical
        one.
        """
        x, y, *rest = lag.offset
        cos, sin = jnp.cos(self.angle), jnp.sin(self.angle)
        axes: list[HostOrDevice] = [cos * x + sin * y, (cos * y - sin * x) / self.ratio]
        if self.vertical_ratio is not None:
            axes.append(rest[0] / self.vertical_ratio)
        return self.kernel(norm(tuple(axes)))

    @property
    def support(self) -> Scalar:
        """The distance from which on the correlation is zero in every direction."""
        return self.kernel.support * max(1.0, self.ratio, self.vertical_ratio or 1.0)

    def check_geometry(self, metric: str, dimension: int) -> None:
        """Raise unless the sites are Euclidean, in 2-d without a `vertical_ratio` or 3-d with one.

        The inner kernel must be valid there too.
        """
        super().check_geometry(metric, dimension)
        if dimension != (2 if self.vertical_ratio is None else 3):
            raise ValueError(
                "Anisotropic needs two coordinates, or three and a vertical_ratio; "
                f"the sites have {dimension}."
            )
        self.kernel.check_geometry(metric, dimension)
