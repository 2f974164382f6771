"""Quantiles of the gamma distribution."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln, ndtri

_MAX_STEPS = 50


def change_gamma_shape(x: Array, shape: float, new_shape: float) -> Array:
    """Map Gamma(shape) values to the same quantiles of Gamma(new_shape)."""
    a = jnp.asarray(new_shape, x.dtype)
    old = jnp.asarray(shape, x.dtype)
    below, above = gammainc(old, x), gammaincc(old, x)
    left = below < above
    tail = jnp.maximum(jnp.minimum(below, above), jnp.finfo(x.dtype).tiny)
    sign = jnp.where(left, 1, -jnp.ones_like(x))

    # The larger of the power law at zero and Wilson and Hilferty's cube starts Newton's method.
    power_law = (jnp.log(jnp.where(left, tail, 1 - tail)) + gammaln(a + 1)) / a
    cube = 1 - 1 / (9 * a) + sign * ndtri(tail) / (3 * jnp.sqrt(a))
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

    return jnp.exp(lax.while_loop(unfinished, newton, (jnp.int32(0), start, jnp.ones_like(a)))[1])
