"""Compactly supported kernels, which are exactly zero from the distance `scale` on."""

from math import pi
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import Scalar, floats, safe_power
from jaxpoisson.geometry.metrics import EARTH_RADIUS
from jaxpoisson.kernels.base import Isotropic
from jaxpoisson.kernels.isotropic import ALSO_GREAT_CIRCLE
from jaxpoisson.parameters import Bounds
from jaxpoisson.special.wendland import wendland


class _Compact(Isotropic):
    """The base of isotropic kernels that are exactly zero from the distance `scale` on."""

    scale: Scalar

    metrics: ClassVar[tuple[str, ...]] = ALSO_GREAT_CIRCLE

    @property
    def support(self) -> Scalar:
        return self.scale


class Askey(_Compact):
    """Askey's kernel is (1 − h / scale)^power at a distance h up to `scale`, and 0 beyond.

    It is valid in d Euclidean dimensions if power ≥ (d + 1)/2, and under the chordal and
    great-circle metrics if power ≥ 2.

    Args:
        scale: The distance at which the correlation reaches zero.
        power: The exponent, which a fit holds fixed.

    Example:
        >>> print(jp.kernels.Askey(1.0)(np.array([0.0, 0.5, 1.0])).round(2))
        [1.   0.06 0.  ]

    References:
        Bevilacqua et al. (2019).
    """

    power: float = eqx.field(default=4, static=True)

    def __call__(self, distance: Array) -> Array:
        """Return max(1 − h / scale, 0)^power at each distance h."""
        remainder = jnp.maximum(1 - distance / self.scale, 0)
        if self.power % 1 == 0:
            return remainder ** int(self.power)
        return safe_power(remainder, self.power)

    @property
    def max_dimension(self) -> float:
        """The largest dimension d for which power ≥ (d + 1)/2, so that the kernel is valid."""
        return (2 * self.power - 1) // 1


class Spherical(_Compact):
    """The spherical kernel is 1 − 3x/2 + x³/2 for x = distance / scale up to 1, and 0 beyond.

    It is valid in up to three Euclidean dimensions, and under the chordal and great-circle metrics.

    Args:
        scale: The distance at which the correlation reaches zero.

    Example:
        >>> print(jp.kernels.Spherical(1.0)(np.array([0.0, 0.5, 1.0])).round(2))
        [1.   0.31 0.  ]
    """

    def __call__(self, distance: Array) -> Array:
        """Return 1 − 3x/2 + x³/2 at each distance, where x = min(distance / scale, 1)."""
        remainder = jnp.maximum(1 - distance / self.scale, 0)
        return remainder * remainder * (3 - remainder) / 2

    @property
    def max_dimension(self) -> float:
        return 3


class Wendland(_Compact):
    """The generalised Wendland kernel with smoothness κ and power μ. κ = 0 is `Askey`.

    For x = distance / scale, the correlation is 0 from x = 1 on, and below that it is

        ∫ₓ¹ (u² − x²)^κ (1 − u)^(μ − 1) du / B(2κ + 1, μ).

    It is as smooth at the origin as Matérn with smoothness κ + 1/2. It needs μ ≥ 2 + κ, which makes
    it valid in up to three Euclidean dimensions and under the chordal metric. On great circles
    `scale` must also be at most half the Earth's circumference. Without a `power`, μ = 4 + κ.

    Args:
        scale: The distance at which the correlation reaches zero.
        smoothness: κ.
        power: μ, which a fit does not estimate.

    Example:
        >>> print(jp.kernels.Wendland(1.0, 1.0)(np.array([0.0, 0.5, 1.0])).round(2))
        [1.   0.06 0.  ]

    References:
        Bevilacqua et al. (2019).
    """

    smoothness: Scalar = 1.0
    power: float | None = eqx.field(default=None, static=True)

    great_circle_bounds: ClassVar[Bounds] = {"scale": (1e-6, pi * EARTH_RADIUS)}

    def __call__(self, distance: Array) -> Array:
        """Return the generalised Wendland correlation at each distance, for x = distance / scale.

        It is 0 from x = 1 on. Below that, with κ = smoothness and μ = power (by default 4 + κ), it
        is

            ∫ₓ¹ (u² − x²)^κ (1 − u)^(μ − 1) du / B(2κ + 1, μ).
        """
        power = 4 + self.smoothness if self.power is None else self.power
        return wendland(*floats(self.smoothness, power, distance / self.scale))

    def bounds_under(self, metric: str) -> Bounds:
        """Return the parameters' bounds, in which smoothness runs from 0 to min(10, power − 2)."""
        most = 10.0 if self.power is None else min(10.0, self.power - 2)
        return {**super().bounds_under(metric), "smoothness": (0.0, most)}

    def __check_init__(self) -> None:
        """Raise unless `power`, if it is given, is above 2 and at most 50."""
        if self.power is not None and not 2 < self.power <= 50:
            raise ValueError(f"power must be above 2 and at most 50; got {self.power}.")
