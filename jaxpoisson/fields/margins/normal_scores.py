"""The correspondence between a count and the standard normal value of the same rank."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.fields.margins.distributions import Margin, Poisson
from jaxpoisson.special.normal_tails import log_between, log_cdf, quantile_of_log

INFINITE_SCORE = 1e5  # stands for an infinite normal score, whose derivatives would be NaN
_LARGEST_COUNT = 2**31 - 1  # that fits 32 bits

Bracket = tuple[Array, Array]  # (low, high), for a whole number with low < number ≤ high


def normal_score(margin: Margin, count: Array) -> Array:
    """Return the normal score Φ⁻¹(P(N ≤ count)) under `margin`, for whole counts from −1 up.

    An infinite score is returned as ±`INFINITE_SCORE`.
    """
    below, above = margin.log_tails(jnp.maximum(count, 0))
    left = below < above
    tail = jnp.where(left, below, above)
    certain = tail == -jnp.inf
    z = jnp.where(certain, -INFINITE_SCORE, quantile_of_log(jnp.where(certain, -1, tail)))
    return jnp.where(count < 0, -INFINITE_SCORE, jnp.where(left, z, -z))


class Interval(NamedTuple):
    """An interval holds the standard normal values z that give one count n in a Gaussian copula.

    Its ends are Φ⁻¹(F(n − 1)) and Φ⁻¹(F(n)), for the margin's distribution function F. Rounding
    could close a very narrow interval, so each is widened about its centre to at least the fourth
    root of the machine epsilon. `correction` makes up for that, and is

        log P(N = n) − log(Φ(upper) − Φ(lower)).
    """

    lower: Array
    upper: Array
    correction: Array

    @staticmethod
    def of(margin: Margin, count: Array, logpmf: Array) -> "Interval":
        """Return the interval of normal values that give each count, given its log-probability."""
        count = jnp.where(jnp.isfinite(logpmf), count, 0)
        lower, upper = jax.vmap(partial(normal_score, margin))(jnp.stack([count - 1, count]))
        pad = jnp.maximum(jnp.finfo(lower.dtype).eps ** 0.25 - (upper - lower), 0) / 2
        lower, upper = lower - pad, upper + pad
        return Interval(lower, upper, logpmf - log_between(lower, upper))


def count_at(margin: Margin, z: Array) -> Array:
    """Return the quantile of `margin` at the level Φ(z): the least n with P(N ≤ n) ≥ Φ(z).

    The parameters of `margin` must broadcast to the shape of `z`, which the result has. The count
    is −1 where the margin's mean is negative or NaN, or the count would not fit 32 bits.
    """
    margin, z = lax.stop_gradient((jax.tree.map(lambda a: jnp.broadcast_to(a, z.shape), margin), z))
    log_tail = log_cdf(-jnp.abs(z))
    guess = jnp.floor(margin.mean() + jnp.sqrt(margin.variance()) * jnp.maximum(z, 0))
    valid = (margin.mean() >= 0) & (guess < _LARGEST_COUNT)

    def is_too_low(count: Array) -> Array:
        below, above = margin.log_tails(count)
        return jnp.where(z < 0, below < log_tail, above > log_tail)

    if type(margin) is Poisson:
        rate = jnp.where(valid, margin.rate, 0).astype(z.dtype)
        bound = _poisson_bound(rate, jnp.where(valid, z, 0))
        lower = jnp.maximum(bound - 1, 0)
        count = jnp.where(is_too_low(lower), bound, lower)
    else:
        bracket = jnp.full_like(z, -1), jnp.where(valid, jnp.inf, jnp.zeros_like(z))
        count = _search(is_too_low, bracket, guess)
    return jnp.where(valid & (count < _LARGEST_COUNT), count, -1).astype(jnp.int32)


def _poisson_bound(rate: Array, z: Array) -> Array:
    """Return a k such that the quantile of Poisson(λ = `rate`) at the level Φ(z) is k − 1 or k.

    The signed root of the deviance, r(k) = sign(k − λ) √(2 (k log(k / λ) − k + λ)), bounds the
    distribution function: Φ(r(k)) ≤ P(N ≤ k) ≤ Φ(r(k + 1)). The result is the least whole number
    with r(k) ≥ z. A value of r costs one logarithm, far less than a tail probability. The search
    for k starts from the bounds 2 (√k − √λ) ≤ r(k) ≤ (k − λ) / √λ.
    """

    def is_too_low(k: Array) -> Array:
        excess = k - rate
        deviance = 2 * (jnp.where(k > 0, k * jnp.log1p(excess / rate), 0) - excess)
        return jnp.sign(excess) * deviance < z * jnp.abs(z)

    root = jnp.sqrt(rate)
    low = jnp.fmax(jnp.floor(rate + root * z) - 1, -1)
    high = jnp.ceil(jnp.maximum(root + z / 2, 0) ** 2)
    return _search(is_too_low, (low, high), low)


def _search(is_too_low: Callable[[Array], Array], bracket: Bracket, guess: Array) -> Array:
    """Return the least whole number in each bracket at which `is_too_low` is false, by bisection.

    Where the bracket's upper end is infinite, the search first tries `guess`, and then doubles it.
    """

    def narrow(bracket: Bracket) -> Bracket:
        low, high = bracket
        middle = jnp.ceil((low + high) / 2)
        probe = jnp.where(jnp.isinf(high), jnp.maximum(2 * low + 1, guess), middle)
        too_low = is_too_low(probe)
        return jnp.where(too_low, probe, low), jnp.where(too_low, high, probe)

    def unfinished(bracket: Bracket) -> Array:
        low, high = bracket
        return jnp.any(high - low > jnp.maximum(1, 2 * jnp.finfo(low.dtype).eps * low))

    return lax.while_loop(unfinished, narrow, bracket)[1]
