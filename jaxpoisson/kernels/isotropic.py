"""Kernels of distance alone that stay above zero at every distance."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import Scalar, floats, safe_power
from jaxpoisson.kernels.base import Isotropic
from jaxpoisson.parameters import Bounds
from jaxpoisson.special.bessel import matern

# The metrics of a kernel that is valid on great circles as well as along straight lines.
ALSO_GREAT_CIRCLE = ("euclidean", "chordal", "great_circle")


class Exponential(Isotropic):
    """The exponential kernel has the correlation exp(−h / scale) at distance h.

    It falls to 0.05 at three times the scale. It is valid in any Euclidean dimension, and under the
    chordal and great-circle metrics.

    Args:
        scale: A length, in the units of the coordinates.

    Example:
        >>> print(jp.kernels.Exponential(1.0)(np.array([0.0, 0.5, 1.0])).round(2))
        [1.   0.61 0.37]
    """

    scale: Scalar

    metrics: ClassVar[tuple[str, ...]] = ALSO_GREAT_CIRCLE

    def __call__(self, distance: Array) -> Array:
        """Return exp(−h / scale) at each distance h."""
        return jnp.exp(-distance / self.scale)


class Matern32(Isotropic):
    """The Matérn kernel of smoothness 3/2 is (1 + x) exp(−x), for x = distance / scale.

    It is valid in any Euclidean dimension and under the chordal metric, but not on great circles.

    Args:
        scale: A length, in the units of the coordinates.

    Example:
        >>> print(jp.kernels.Matern32(1.0)(np.array([0.0, 0.5, 1.0])).round(2))
        [1.   0.91 0.74]

    References:
        Stein (1999).
    """

    scale: Scalar

    def __call__(self, distance: Array) -> Array:
        """Return (1 + x) exp(−x) at each distance, where x = distance / scale."""
        x = distance / self.scale
        return (1 + x) * jnp.exp(-x)


class Matern52(Isotropic):
    """The Matérn kernel of smoothness 5/2 is (1 + x + x²/3) exp(−x), for x = distance / scale.

    It is valid in any Euclidean dimension and under the chordal metric, but not on great circles.

    Args:
        scale: A length, in the units of the coordinates.

    Example:
        >>> print(jp.kernels.Matern52(1.0)(np.array([0.0, 0.5, 1.0])).round(2))
        [1.   0.96 0.86]

    References:
        Stein (1999).
    """

    scale: Scalar

    def __call__(self, distance: Array) -> Array:
        """Return (1 + x + x²/3) exp(−x) at each distance, where x = distance / scale."""
        x = distance / self.scale
        return (1 + x * (1 + x / 3)) * jnp.exp(-x)


class Matern(Isotropic):
    """The Matérn kernel of smoothness ν is 2¹⁻ᵛ xᵛ Kᵥ(x) / Γ(ν), for x = distance / scale.

    Kᵥ is the modified Bessel function of the second kind. The kernel is valid in any Euclidean
    dimension and under the chordal metric, and on great circles if ν ≤ 1/2.

    Args:
        scale: A length, in the units of the coordinates.
        smoothness: ν. 1/2 gives `Exponential`.

    Example:
        >>> print(jp.kernels.Matern(1.0, 1.5)(np.array([0.0, 0.5, 1.0])).round(2))
        [1.   0.91 0.74]

    References:
        Stein (1999).
    """

    scale: Scalar
    smoothness: Scalar = 0.5

    metrics: ClassVar[tuple[str, ...]] = ALSO_GREAT_CIRCLE
    bounds: ClassVar[Bounds] = {"smoothness": (0.01, 100.0)}
    great_circle_bounds: ClassVar[Bounds] = {"smoothness": (0.01, 0.5)}

    def __call__(self, distance: Array) -> Array:
        """Return 2¹⁻ᵛ xᵛ Kᵥ(x) / Γ(ν) for x = distance / scale and ν = smoothness."""
        return matern(*floats(self.smoothness, distance / self.scale))


class PoweredExponential(Isotropic):
    """The powered exponential kernel has the correlation exp(−(h / scale)^power) at distance h.

    Power 2 is the Gaussian kernel. It is valid in any Euclidean dimension and under the chordal
    metric, and on great circles if power ≤ 1.

    Args:
        scale: A length, in the units of the coordinates.
        power: From 0.05 to 2.

    Example:
        >>> print(jp.kernels.PoweredExponential(1.0, 2.0)(np.array([0.0, 0.5, 1.0])).round(2))
        [1.   0.78 0.37]
    """

    scale: Scalar
    power: Scalar = 1.0

    metrics: ClassVar[tuple[str, ...]] = ALSO_GREAT_CIRCLE
    bounds: ClassVar[Bounds] = {"power": (0.05, 2.0)}
    great_circle_bounds: ClassVar[Bounds] = {"power": (0.05, 1.0)}

    def __call__(self, distance: Array) -> Array:
        """Return exp(−(h / scale)^power) at each distance h."""
        return jnp.exp(-safe_power(distance / self.scale, self.power))


class Cauchy(Isotropic):
    """The Cauchy kernel has the correlation (1 + (h / scale)²)^(−decay) at distance h.

    Its tail falls as a power of the distance. It is valid in any Euclidean dimension and under the
    chordal metric, but not on great circles.

    Args:
        scale: A length, in the units of the coordinates.
        decay: From 0.02 to 100.

    Example:
        >>> print(jp.kernels.Cauchy(1.0, 0.5)(np.array([0.0, 0.5, 1.0])).round(2))
        [1.   0.89 0.71]
    """

    scale: Scalar
    decay: Scalar = 1.0

    bounds: ClassVar[Bounds] = {"decay": (0.02, 100.0)}

    def __call__(self, distance: Array) -> Array:
        """Return (1 + (h / scale)²)^(−decay) at each distance h."""
        return jnp.exp(-self.decay * jnp.log1p((distance / self.scale) ** 2))
