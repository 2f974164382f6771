"""The Gaussian copula that approximates a renewal field in prediction."""

from math import inf
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, Scalar, floats, namespace, safe_sqrt
from jaxpoisson.fields.latent import Ranks
from jaxpoisson.fields.margins.distributions import Margin


class RenewalRanks(Ranks):
    """A Gaussian copula with the margins of a renewal field, and approximately its dependence.

    Let r = ρ², for the renewal field's Gaussian correlation ρ. The copula has the correlation

        r (a + b r + c g(r)),    g(r) = (1 − √(1 − t² r)) / (1 − √(1 − t²)),

    with shares a + b + c = 1 that depend on the rate and the shape.

    For small r, the normal scores of two counts have a correlation of about a r. Of the rest, b is
    due to the gamma field and c to the arrivals. Two counts of arrivals lose correlation like
    √(1 − r) as r falls from 1, and so does g. Taking t < 1 allows for the roughness that rounding
    to whole numbers adds anyway. Every term is a power series in r with positive coefficients, so
    the correlation is positive definite.
    """

    # √a, √b and √(c (1 + √(1 − t²))), which are worked out for each site and not for each pair.
    factors: tuple[Array, Array, Array]
    t: Array  # √(rate / (rate + 0.05))

    @staticmethod
    def of(margin: Margin, nugget: Scalar, rate: Array, shape: Scalar = inf) -> "RenewalRanks":
        """Return the copula that approximates a renewal field with this margin, nugget and rate.

        `shape` is that of the gamma field that multiplies the rate, and is infinite for a Poisson
        field.
        """
        rate, shape = floats(rate, shape)
        from_arrivals = 1 / (1 + rate / shape)  # as a share of the variance
        c, b = from_arrivals * _nonlinear_share(rate), (1 - from_arrivals) * _nonlinear_share(shape)
        t_squared = rate / (rate + 0.05)
        squares = jnp.maximum(1 - b - c, 0), b, c * (1 + jnp.sqrt(0.05 / (rate + 0.05)))
        first, second, third, t = map(safe_sqrt, (*squares, t_squared))
        return RenewalRanks(margin, jnp.asarray(nugget), (first, second, third), t)

    def correlations(self, other: Self, kernel: HostOrDevice) -> list[HostOrDevice]:
        """Return a list of one array, the copula's correlation r (a + b r + c g(r)) at r = ρ².

        Here ρ = (1 − nugget) · `kernel`, and a, b and c are the geometric means of the two sites'
        shares. With t and t′ the values of `t` at the two sites,

            g(r) = r √[(1 + √(1 − t²)) (1 + √(1 − t′²))] / (1 + √(1 − t t′ r)).
        """
        r, sqrt = ((1 - self.nugget) * kernel) ** 2, namespace(kernel).sqrt
        a, b, c = (x * y for x, y in zip(self.factors, other.factors, strict=True))
        return [r * (a + r * (b + c / (1 + sqrt(1 - r * (self.t * other.t)))))]


def _nonlinear_share(size: Array) -> Array:
    """Return 1 / √(1 + 4.5 size), the share of a normal-score correlation not linear in ρ².

    This approximation serves both Poisson counts of rate `size` and a gamma field of shape `size`.
    """
    return lax.rsqrt(1 + 4.5 * size)
