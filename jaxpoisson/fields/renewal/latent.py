"""The copula that stands for a renewal field in prediction."""

from math import inf
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, Scalar, floats, namespace
from jaxpoisson.fields.latent import Ranks
from jaxpoisson.fields.margins.distributions import Margin


class RenewalRanks(Ranks):
    """A copula with the correlation r (a + b r + c g(r)), for r = ρ² and shares a + b + c = 1.

    The share a is about the correlation of the counts' normal scores over r, for small r. The
    rest is b for a gamma field, and c for arrivals, whose counts part like √(1 − r) as r leaves 1.
    So does g(r) ∝ 1 − √(1 − t² r), while t < 1 allows for the roughness that rounding to whole
    numbers adds anyway. Every term is a series in r with positive weights, so positive definite.
    """

    shares: tuple[Array, Array, Array]
    t: Array

    @staticmethod
    def of(margin: Margin, nugget: Scalar, rate: Array, shape: Scalar = inf) -> "RenewalRanks":
        """For Poisson arrivals whose rate is multiplied by a gamma field of this shape."""
        rate, shape = floats(rate, shape)
        from_arrivals = 1 / (1 + rate / shape)  # as a share of the variance
        c, b = from_arrivals * _nonlinear(rate), (1 - from_arrivals) * _nonlinear(shape)
        shares = jnp.maximum(1 - b - c, 0), b, c
        return RenewalRanks(margin, jnp.asarray(nugget), shares, jnp.sqrt(rate / (rate + 0.05)))

    def correlations(self, other: Self, kernel: HostOrDevice) -> list[HostOrDevice]:
        r, sqrt = ((1 - self.nugget) * kernel) ** 2, namespace(kernel).sqrt
        a, b, c = (sqrt(x) * sqrt(y) for x, y in zip(self.shares, other.shares, strict=True))
        first, second = (sqrt(1 + sqrt(1 - t * t)) for t in (self.t, other.t))
        g = r * first * second / (1 + sqrt(1 - r * self.t * other.t))
        return [r * (a + b * r + c * g)]


def _nonlinear(size: Array) -> Array:
    """1 − a, for Poisson counts with this rate and also for a gamma field with this shape."""
    return lax.rsqrt(1 + 4.5 * size)
