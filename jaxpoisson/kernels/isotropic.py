"""Kernels that never quite reach zero."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import Scalar, floats, safe_power
from jaxpoisson.kernels.base import Isotropic
from jaxpoisson.parameters import Bounds
from jaxpoisson.special.bessel import matern

ALSO_GREAT_CIRCLE = ("euclidean", "chordal", "great_circle")


class Exponential(Isotropic):
    """Correlation exp(−h / scale). It falls to 0.05 at three times the scale."""

    scale: Scalar

    metrics: ClassVar[tuple[str, ...]] = ALSO_GREAT_CIRCLE

    def __call__(self, distance: Array) -> Array:
        return jnp.exp(-distance / self.scale)


class Matern32(Isotropic):
    """Correlation (1 + x) exp(−x) for x = h / scale: Matérn with smoothness 3/2."""

    scale: Scalar

    def __call__(self, distance: Array) -> Array:
        x = distance / self.scale
        return (1 + x) * jnp.exp(-x)


class Matern52(Isotropic):
    """Correlation (1 + x + x²/3) exp(−x) for x = h / scale: Matérn with smoothness 5/2."""

    scale: Scalar

    def __call__(self, distance: Array) -> Array:
        x = distance / self.scale
        return (1 + x * (1 + x / 3)) * jnp.exp(-x)


class Matern(Isotropic):
    """Correlation 2¹⁻ᵛ xᵛ Kᵥ(x) / Γ(ν) for x = h / scale and smoothness ν."""

    scale: Scalar
    smoothness: Scalar = 0.5

    metrics: ClassVar[tuple[str, ...]] = ALSO_GREAT_CIRCLE
    bounds: ClassVar[Bounds] = {"smoothness": (0.01, 100.0)}
    great_circle_bounds: ClassVar[Bounds] = {"smoothness": (0.01, 0.5)}

    def __call__(self, distance: Array) -> Array:
        return matern(*floats(self.smoothness, distance / self.scale))


class PoweredExponential(Isotropic):
    """Correlation exp(−(h / scale)^power). Power 2 is the Gaussian kernel."""

    scale: Scalar
    power: Scalar = 1.0

    metrics: ClassVar[tuple[str, ...]] = ALSO_GREAT_CIRCLE
    bounds: ClassVar[Bounds] = {"power": (0.05, 2.0)}
    great_circle_bounds: ClassVar[Bounds] = {"power": (0.05, 1.0)}

    def __call__(self, distance: Array) -> Array:
        return jnp.exp(-safe_power(distance / self.scale, self.power))


class Cauchy(Isotropic):
    """Correlation (1 + (h / scale)²)^(−decay), whose tail falls as a power of the distance."""

    scale: Scalar
    decay: Scalar = 1.0

    bounds: ClassVar[Bounds] = {"decay": (0.02, 100.0)}

    def __call__(self, distance: Array) -> Array:
        return jnp.exp(-self.decay * jnp.log1p((distance / self.scale) ** 2))
