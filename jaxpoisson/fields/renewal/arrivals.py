"""The renewal construction: counting arrivals whose waiting times are random fields."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpoisson.arrays import Scalar
from jaxpoisson.fields.renewal.gamma_quantiles import change_gamma_shape
from jaxpoisson.gaussian.samplers.base import Sampler

MOST_SQUARES = 128  # in one gamma field; more would change its correlation by less than 0.001


def max_rate(dtype: DTypeLike) -> float:
    """The largest rate at which the clock keeps its accuracy and the count fits 32 bits."""
    return 1e9 if jnp.finfo(dtype).bits == 64 else 1e5


def exponential_fields(key: Array, sampler: Sampler, size: int) -> Array:
    """`size` fields with Exp(1) margins, each the mean of two squared Gaussian fields."""
    gaussian = sampler.draw(key, 2 * size)
    return (gaussian[:size] ** 2 + gaussian[size:] ** 2) / 2


def gamma_fields(shape: Scalar, key: Array, sampler: Sampler, size: int) -> Array:
    """Fields with gamma margins of mean 1, from the nearest whole number of squared Gaussians."""
    like = jax.eval_shape(lambda: sampler.draw(key, size))
    a = lax.stop_gradient(jnp.asarray(shape, like.dtype))
    squares = jnp.clip(jnp.round(2 * a), 1, MOST_SQUARES)

    def add_square(k: Array, total: Array) -> Array:
        return total + sampler.draw(jax.random.fold_in(key, k), size) ** 2 / 2

    total = lax.fori_loop(jnp.int32(0), squares.astype(jnp.int32), add_square, jnp.zeros_like(like))
    exact = squares == 2 * a
    return lax.cond(exact, lambda: total, lambda: change_gamma_shape(total, squares / 2, a)) / a


def count_arrivals(
    key: Array,
    waits: Callable[[Array, Sampler, int], Array],
    horizon: Array,
    sampler: Sampler,
    size: int,
) -> Array:
    """Arrivals before `horizon` at each site, in `size` replicates.

    `waits(key, sampler, k)` draws k fields of waiting times. Rounds go on until every site has
    passed its horizon, so no count is capped. An invalid horizon or sampler gives the count −1.
    """
    shape = size, sampler.n_sites
    depth = max(1, sampler.least_batch // 2 // size)
    horizon = jnp.broadcast_to(lax.stop_gradient(horizon), shape)
    valid = (horizon >= 0) & (horizon <= max_rate(horizon.dtype))
    horizon = jnp.where(valid, horizon, 0)

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, clock, count = state
        key, fresh = jax.random.split(key)
        unfinished = sampler.only_at((clock < horizon).any(axis=0))
        for wait in waits(fresh, unfinished, depth * size).reshape(depth, *shape):
            clock += wait.astype(clock.dtype)
            count += clock < horizon
        return key, clock, count

    start = key, jnp.zeros_like(horizon), jnp.zeros(shape, jnp.int32)
    _, clock, count = lax.while_loop(lambda state: jnp.any(state[1] < horizon), one_round, start)
    return jnp.where(valid & ~jnp.isnan(clock), count, -1)
