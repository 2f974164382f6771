"""The renewal construction: counting arrivals whose waiting times are random fields.

The source is Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro (2024).
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpoisson.arrays import Scalar
from jaxpoisson.fields.renewal.gamma_quantiles import change_gamma_shape
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.special.loops import until_done

State = TypeVar("State")

# The most squared Gaussian fields in one gamma field. More would change its correlation by less
# than 0.001.
MOST_SQUARES = 128
_ROUNDS = 4  # the rounds of waiting times that an accelerator draws between two tests


def max_rate(dtype: DTypeLike) -> float:
    """Return the largest rate that can be simulated: 1e9 in double precision, and 1e5 in single.

    Up to it, a running sum of waiting times stays accurate and the count fits 32 bits.
    """
    return 1e9 if jnp.finfo(dtype).bits == 64 else 1e5


def exponential_from(first: Array, second: Array) -> Array:
    """Return (G₁² + G₂²) / 2, which is Exp(1) for independent standard normal G₁ and G₂."""
    return (first**2 + second**2) / 2


def exponential_fields(key: Array, sampler: Sampler, size: int) -> Array:
    """Draw `size` independent fields with Exp(1) margins, with shape (size, sites)."""
    gaussian = sampler.draw(key, 2 * size)
    return exponential_from(gaussian[:size], gaussian[size:])


def n_squares(shape: Array) -> Array:
    """Return how many squared Gaussian fields make a gamma field of this shape, as a float.

    The number is 2 · shape, rounded to a whole number from 1 to `MOST_SQUARES`.
    """
    return jnp.clip(jnp.round(2 * shape), 1, MOST_SQUARES)


def half_sum_of_squares(gaussian: Callable[[Array], Array], n: Array) -> Array:
    """Return Σ gaussian(k)² / 2 over k < n, which is Gamma(n / 2) for standard normal terms."""
    first = jnp.int32(0)
    zeros = jnp.zeros_like(jax.eval_shape(gaussian, first))
    return lax.fori_loop(
        first, n.astype(jnp.int32), lambda k, total: total + gaussian(k) ** 2 / 2, zeros
    )


def gamma_fields(shape: Scalar, key: Array, sampler: Sampler, size: int) -> Array:
    """Draw `size` independent fields with gamma margins of mean 1, with shape (size, sites).

    Each is the mean of 2 · `shape` squared Gaussian fields. If that is not a whole number up to
    `MOST_SQUARES`, the nearest one is used, and the result is mapped by quantiles to the exact
    margin.
    """
    dtype = jax.eval_shape(lambda: sampler.draw(key, size)).dtype
    a = lax.stop_gradient(jnp.asarray(shape, dtype))
    squares = n_squares(a)
    total = half_sum_of_squares(lambda k: sampler.draw(jax.random.fold_in(key, k), size), squares)
    exact = squares == 2 * a
    return lax.cond(exact, lambda: total, lambda: change_gamma_shape(total, squares / 2, a)) / a


def count_arrivals(
    horizon: Array, next_waits: Callable[[State, Array], tuple[State, Array]], state: State
) -> Array:
    """Return how many partial sums of a sequence of waiting times lie below `horizon`.

    Waiting times are added until every site has passed its horizon, so no count is capped.

    Args:
        horizon: The time up to which arrivals are counted, with shape (draws, sites).
        next_waits: A function of the state and a mask of the sites that are unfinished. It returns
            a new state, and one or more further waiting times with shape (waits, draws, sites).
        state: The first state of `next_waits`, such as a random key.

    Returns:
        The counts, with shape (draws, sites). A count is −1 if a waiting time is NaN, or the
        horizon is not between 0 and `max_rate`.
    """
    valid = (horizon >= 0) & (horizon <= max_rate(horizon.dtype))
    horizon = jnp.where(valid, horizon, 0)

    def one_round(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, clock, count = carry
        state, waits = next_waits(state, (clock < horizon).any(axis=0))
        for wait in waits:
            clock += wait.astype(clock.dtype)
            count += clock < horizon
        return state, clock, count

    start = state, jnp.zeros_like(horizon), jnp.zeros(horizon.shape, jnp.int32)
    _, clock, count = until_done(lambda x: jnp.any(x[1] < horizon), one_round, start, _ROUNDS)
    return jnp.where(valid & ~jnp.isnan(clock), count, -1)


def draw_arrivals(
    key: Array,
    waits: Callable[[Array, Sampler, int], Array],
    horizon: Array,
    sampler: Sampler,
    size: int,
) -> Array:
    """Draw `size` fields of the number of arrivals before `horizon`, with shape (size, sites).

    `waits(key, sampler, k)` draws k independent fields of waiting times, and `horizon` is the time
    up to which each site counts arrivals. For speed, several successive waiting times are drawn at
    once, and the sampler may skip the sites that have passed their horizon. The count is −1 if a
    waiting time is NaN, or the horizon is not between 0 and `max_rate`.
    """
    shape = size, sampler.n_sites
    at_once = max(1, sampler.least_batch // 2 // size)

    def next_waits(key: Array, unfinished: Array) -> tuple[Array, Array]:
        key, fresh = jax.random.split(key)
        drawn = waits(fresh, sampler.only_at(unfinished), at_once * size)
        return key, drawn.reshape(at_once, *shape)

    return count_arrivals(jnp.broadcast_to(lax.stop_gradient(horizon), shape), next_waits, key)
