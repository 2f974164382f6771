"""The rising factorial, and quantiles of the gamma distribution."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln, ndtri

from jaxpoisson.special.elementwise import gather

_MAX_STEPS = 50
_STIRLING = 20  # from here five terms of Stirling's series reach rounding error
_NEARLY_NORMAL = 200
_NODES = 1024


def log_rising(a: Array, n: Array) -> Array:
    """log[a (a + 1) ... (a + n − 1) / aⁿ], accurate with its derivatives however large a is."""

    def remainder(x: Array) -> Array:
        y = 1 / x / x
        return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188)))) / x

    small = a < _STIRLING
    low, high = jnp.where(small, a, 1), jnp.where(small, _STIRLING, a)
    stirling = (high + n - 0.5) * jnp.log1p(n / high) - n + remainder(high + n) - remainder(high)
    return jnp.where(small, gammaln(low + n) - gammaln(low) - n * jnp.log(low), stirling)


def change_gamma_shape(x: Array, shape: Array, new_shape: Array) -> Array:
    """Map Gamma(shape) values to the same quantiles of Gamma(new_shape).

    A large array is read by cubics from a table over its own range, to about seven digits.
    """
    if x.size <= _NODES:
        return jnp.exp(_log_quantile(x, shape, new_shape))
    log_x = jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))
    low = jnp.nanmin(log_x)
    step = jnp.maximum(jnp.nanmax(log_x) - low, 1) / (_NODES - 3)
    nodes = low + step * jnp.arange(-1, _NODES - 1, dtype=x.dtype)
    table = _log_quantile(jnp.exp(nodes), shape, new_shape)
    position = (log_x - low) / step
    cell = jnp.clip(position.astype(jnp.int32), 0, _NODES - 4)
    t = position - cell
    a, b, c, d = (gather(table, cell + k) for k in range(4))
    bend = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
    return jnp.exp(b + t * (c - b) - t * (1 - t) * bend / 6)


def _log_quantile(x: Array, shape: Array, new_shape: Array) -> Array:
    old, new = jnp.asarray(shape, x.dtype), jnp.asarray(new_shape, x.dtype)
    a = jnp.where(new < _NEARLY_NORMAL, new, 1)
    below, above = gammainc(old, x), gammaincc(old, x)
    left = below < above
    tail = jnp.maximum(jnp.minimum(below, above), jnp.finfo(x.dtype).tiny)
    sign = jnp.where(left, 1, -jnp.ones_like(x))
    z = sign * ndtri(tail)

    # The larger of the power law at zero and Wilson and Hilferty's cube starts Newton's method.
    power_law = (jnp.log(jnp.where(left, tail, 1 - tail)) + gammaln(a + 1)) / a
    cube = 1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a))
    start = jnp.maximum(power_law, jnp.log(a * jnp.maximum(cube, 0) ** 3))
    settled = start < jnp.log(jnp.finfo(x.dtype).eps)  # the power law is exact there

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The log of either tail is concave in log x, so the steps converge from any start.
        steps, log_x, _ = state
        y = jnp.exp(log_x)
        log_tail = jnp.log(jnp.where(left, gammainc(a, y), gammaincc(a, y)))
        slope = sign * jnp.exp(a * log_x - y - gammaln(a) - log_tail)
        change = jnp.where(settled, 0, jnp.clip((jnp.log(tail) - log_tail) / slope, -1, 1))
        return steps + 1, log_x + change, jnp.abs(change).max()

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < _MAX_STEPS) & (state[2] > jnp.sqrt(jnp.finfo(x.dtype).eps))

    log_x = lax.while_loop(unfinished, newton, (jnp.int32(0), start, jnp.ones_like(a)))[1]
    return jnp.where(new < _NEARLY_NORMAL, log_x, jnp.log(_cornish_fisher(z, new)))


def _cornish_fisher(z: Array, a: Array) -> Array:
    """The gamma quantile at the normal quantile z, for shapes at which `gammainc` is slow."""
    s, t = lax.rsqrt(a), z * z
    last = z * (9 * t * t + 256 * t - 433) / 38880
    tail = z * (t - 7) / 36 - s * ((3 * t * t + 7 * t - 16) / 810 - s * last)
    return a + z / s + (t - 1) / 3 + s * tail
