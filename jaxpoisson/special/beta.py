"""Both tails of the negative binomial and Poisson distributions, as logarithms.

Each is an incomplete beta function. JAX's has no derivative in its parameters and underflows in
the tails, so this one takes the continued fraction of DiDonato and Morris for the ratio of the
smaller tail to a point probability. That form stays stable as the shape grows without bound.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import Scalar, floats
from jaxpoisson.special.differentiable import differentiable, forward_partials
from jaxpoisson.special.elementwise import Arrays, in_blocks
from jaxpoisson.special.loops import until_done

_BLOCK = 512  # elements that share one loop, and so wait for the slowest of them
_STEPS = 48  # terms between two tests on an accelerator, which are enough for most counts


def count_tails(count: Array, rate: Array, shape: Scalar, log_next: Array) -> tuple[Array, Array]:
    """Return log P(N ≤ count) and log P(N > count) for a negative binomial count N.

    N has the mean `rate` and the variance rate + rate² / shape, so a huge `shape` gives the Poisson
    distribution. `log_next` is log P(N = count + 1). The arguments broadcast together.
    """
    count, rate, shape, log_next = jnp.broadcast_arrays(*floats(count, rate, shape, log_next))
    lower = count + 2 < rate * (1 + 1 / shape)
    small = log_next + jnp.log(count + 1) - _log_fraction((count, lower), (rate, shape))
    large = jnp.log1p(-jnp.exp(small))
    return jnp.where(lower, small, large), jnp.where(lower, large, small)


def _value(fixed: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return the log of the incomplete beta function's continued fraction, without derivatives.

    That is log[(count + 1) P(N = count + 1) / T] for a negative binomial N, where T is P(N ≤ count)
    if `lower` and else P(N > count). `fixed` is (count, lower) and `args` is (rate, shape). The
    second result is an empty tuple.
    """
    return in_blocks(_fraction, (*fixed, *args), _BLOCK), ()


@partial(differentiable, value=_value)
def _log_fraction(fixed: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return the log of the incomplete beta function's continued fraction, and its derivatives.

    That is log[(count + 1) P(N = count + 1) / T] for a negative binomial N, where T is P(N ≤ count)
    if `lower` and else P(N > count). `fixed` is (count, lower), and the derivatives are in `args`,
    which is (rate, shape).
    """
    value, *partials = in_blocks(_with_partials, (*fixed, *args), _BLOCK)
    return value, tuple(partials)


def _with_partials(count: Array, lower: Array, rate: Array, shape: Array) -> Arrays:
    """Return log[(count + 1) P(N = count + 1) / T], and its derivatives in `rate` and `shape`.

    N is negative binomial, and T is P(N ≤ count) where `lower` is true and P(N > count) elsewhere.
    """
    value, slopes = forward_partials(partial(_fraction, count, lower), (rate, shape))
    return value, slopes[0], slopes[1]


def _fraction(count: Array, lower: Array, rate: Array, shape: Array) -> Array:
    """Return log[(count + 1) P(N = count + 1) / T], where T is a tail of a negative binomial N.

    T is P(N ≤ count) where `lower` is true, and P(N > count) elsewhere. It is an incomplete beta
    function Iₓ(a, b). With p = shape / (shape + rate), (x, a, b) is (p, shape, count + 1) for the
    lower tail and (1 − p, count + 1, shape) for the upper one. The ratio equals

        xᵃ (1 − x)ᵇ / (B(a, b) Iₓ(a, b)),

    whose continued fraction, by DiDonato and Morris, is summed by Steed's algorithm. The arrays are
    flat.
    """
    odds = rate / shape
    p = 1 / (1 + odds)
    a, b = jnp.where(lower, shape, count + 1), jnp.where(lower, count + 1, shape)
    x = jnp.where(lower, p, odds * p)
    level = 1 + jnp.where(lower, p, -p) * (rate - count - 1)  # a (1 − x) − b x + 1

    def terms(n: Array) -> Arrays:
        over = 1 / (a + 2 * n - 1)
        factor = (a + n - 1) * over * ((a + b + n - 1) * x * over) * n
        denominator = n + n * (b - n) * x * over + (a + n) / (a + 2 * n + 1) * (level + n * (2 - x))
        # At a whole b the fraction ends but its derivative does not, so the bound never vanishes.
        return factor * ((b - n) * x), denominator, factor * (jnp.maximum(jnp.abs(b - n), 0.5) * x)

    def advance(state: Arrays) -> Arrays:
        # The last change of the total, and the bound on its size, are carried times `ratio`.
        n, ratio, change, bound, total = state
        numerator, denominator, size = terms(n)
        ratio = 1 / (denominator + numerator * ratio)
        change, bound = change * numerator * ratio, bound * jnp.abs(size * ratio)
        return n + 1, ratio, -change * ratio, bound * jnp.abs(ratio), total + change

    def unfinished(state: Arrays) -> Array:
        _, ratio, _, bound, total = state
        return jnp.any(bound > jnp.finfo(x.dtype).eps * jnp.abs(ratio) * total)

    ones = jnp.ones_like(x)
    start: Arrays = jnp.ones((), x.dtype), 0 * ones, ones, ones, a / (a + 1) * level
    return jnp.log(until_done(unfinished, advance, start, _STEPS)[4])
