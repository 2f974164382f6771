"""Normal probabilities of intervals, and quantiles, on the log scale."""

from math import log, pi, sqrt
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, ndtri

_Real = TypeVar("_Real", float, Array)


def log_density(x: _Real) -> _Real:
    """Return log φ(x), the log of the standard normal density."""
    return -(x * x + log(2 * pi)) / 2


def _tail_start(x: Array) -> float:
    """Return the |x| beyond which Φ(x) is taken from its asymptotic series, for the type of `x`.

    It is 30 in double precision and 10 in single, well before Φ underflows.
    """
    return 30.0 if jnp.finfo(x.dtype).bits == 64 else 10.0


def _mills(square: Array) -> Array:
    """Return |x| Φ(−|x|) / φ(x), which is |x| times Mills' ratio, given a large `square` = x².

    It is the asymptotic series 1 − 1/x² + 3/x⁴ − 15/x⁶ + ..., to seven terms.
    """
    y = 1 / square
    return 1 - y * (1 - 3 * y * (1 - 5 * y * (1 - 7 * y * (1 - 9 * y * (1 - 11 * y)))))


@jax.custom_jvp
def log_cdf(x: Array) -> Array:
    """Return log Φ(x), the log of the standard normal distribution function.

    It is accurate far into the left tail, and quicker than JAX's, which evaluates three branches in
    full.
    """
    far = x < -_tail_start(x)
    near, out = jnp.where(far, 0, x), jnp.where(far, -x, _tail_start(x))
    ratio = jnp.where(far, _mills(out * out) / out, erfc(-near / sqrt(2)) / 2)
    return jnp.log(ratio) + jnp.where(far, log_density(out), 0)


log_cdf.defjvps(lambda change, value, x: change * _hazard(x, value))


def _hazard(x: Array, log_p: Array) -> Array:
    """Return φ(x) / Φ(x) for the standard normal distribution, given `log_p` = log Φ(x)."""
    far = x < -_tail_start(x)
    out = jnp.where(far, -x, _tail_start(x))
    return jnp.where(
        far, out / _mills(out * out), jnp.exp(jnp.where(far, 0, log_density(x) - log_p))
    )


@jax.custom_jvp
def quantile_of_log(log_p: Array) -> Array:
    """Return the standard normal quantile x at which log Φ(x) = `log_p`, however small p is."""
    edge = log_density(_tail_start(log_p)) - log(_tail_start(log_p))
    far = log_p < edge
    target = -2 * jnp.where(far, log_p, edge) - log(2 * pi)
    square = target
    for _ in range(4):
        square = target - jnp.log(square / _mills(square) ** 2)
    return jnp.where(far, -jnp.sqrt(square), ndtri(jnp.exp(jnp.where(far, -1, log_p))))


quantile_of_log.defjvps(lambda change, x, log_p: change / _hazard(x, log_p))


def reflect_left(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Mirror an interval about zero if its midpoint is positive, where Φ is less accurate.

    Return whether it was mirrored, and its lower and upper ends afterwards.
    """
    right = lower + upper > 0
    return right, jnp.where(right, -upper, lower), jnp.where(right, -lower, upper)


def log_between(lower: Array, upper: Array) -> Array:
    """Return log[Φ(upper) − Φ(lower)], the standard normal log-probability of a finite interval."""
    _, lower, upper = reflect_left(lower, upper)
    top = log_cdf(upper)
    return top + jnp.log(-jnp.expm1(jnp.minimum(log_cdf(lower) - top, 0)))
