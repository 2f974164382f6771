"""Normal probabilities of intervals, and quantiles, on the log scale."""

from math import log, pi, sqrt
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, ndtri


def log_density(x: Any) -> Any:
    """log φ(x)."""
    return -(x * x + log(2 * pi)) / 2


def _far(x: Array) -> float:
    """How far out the asymptotic series takes over, well before Φ underflows."""
    return 30.0 if jnp.finfo(x.dtype).bits == 64 else 10.0


def _mills(square: Array) -> Array:
    """|x| Φ(−|x|) / φ(x) for large x²."""
    y = 1 / square
    return 1 - y * (1 - 3 * y * (1 - 5 * y * (1 - 7 * y * (1 - 9 * y * (1 - 11 * y)))))


@jax.custom_jvp
def log_cdf(x: Array) -> Array:
    """log Φ(x). It takes a third of the time of JAX's, which evaluates three branches in full."""
    far = x < -_far(x)
    near, out = jnp.where(far, 0, x), jnp.where(far, -x, _far(x))
    ratio = jnp.where(far, _mills(out * out) / out, erfc(-near / sqrt(2)) / 2)
    return jnp.log(ratio) + jnp.where(far, log_density(out), 0)


log_cdf.defjvps(lambda change, value, x: change * _hazard(x, value))


def _hazard(x: Array, log_p: Array) -> Array:
    """φ(x) / Φ(x), given log Φ(x)."""
    far = x < -_far(x)
    out = jnp.where(far, -x, _far(x))
    return jnp.where(
        far, out / _mills(out * out), jnp.exp(jnp.where(far, 0, log_density(x) - log_p))
    )


@jax.custom_jvp
def quantile_of_log(log_p: Array) -> Array:
    """The x at which log Φ(x) = log_p."""
    edge = log_density(_far(log_p)) - log(_far(log_p))
    far = log_p < edge
    target = -2 * jnp.where(far, log_p, edge) - log(2 * pi)
    square = target
    for _ in range(4):
        square = target - jnp.log(square / _mills(square) ** 2)
    return jnp.where(far, -jnp.sqrt(square), ndtri(jnp.exp(jnp.where(far, -1, log_p))))


quantile_of_log.defjvps(lambda change, x, log_p: change / _hazard(x, log_p))


def reflect_left(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Whether an interval lies more to the right of zero, and its ends after mirroring if so."""
    right = lower + upper > 0
    return right, jnp.where(right, -upper, lower), jnp.where(right, -lower, upper)


def log_between(lower: Array, upper: Array) -> Array:
    """log[Φ(upper) − Φ(lower)], for finite ends."""
    _, lower, upper = reflect_left(lower, upper)
    top = log_cdf(upper)
    return top + jnp.log(-jnp.expm1(jnp.minimum(log_cdf(lower) - top, 0)))
