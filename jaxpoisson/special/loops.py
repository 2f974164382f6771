"""Loops and branches that suit the device on which they run.

On a CPU a test costs nothing, so a loop stops as soon as it can and a branch skips what it may. An
accelerator must copy the outcome of each test to the host and wait for it. A loop of fixed length
needs no such wait.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpoisson.arrays import PyTree, even_batches, on_cpu

T = TypeVar("T")


def until_done(
    unfinished: Callable[[T], Array], advance: Callable[[T], T], start: T, steps: int
) -> T:
    """Repeat `state = advance(state)` from `start` while `unfinished(state)`, and return the state.

    A CPU tests after every step, and an accelerator after every `steps` of them. So steps beyond
    the last one that is needed must do no harm.
    """

    def several_steps(state: T) -> T:
        return lax.fori_loop(0, steps, lambda _, state: advance(state), state)

    return lax.while_loop(unfinished, advance if on_cpu() else several_steps, start)


def repeat_while(
    unfinished: Callable[[Array, T], Array],
    advance: Callable[[Array, T], T],
    start: T,
    most: int,
    differentiable: bool,
) -> T:
    """Repeat `state = advance(k, state)` for k = 0, 1, ... while any of `unfinished(k, state)`.

    There are at most `most` steps, and those beyond the last one needed must do no harm. JAX cannot
    differentiate a `while_loop` in reverse. So if the loop must be `differentiable`, it has a fixed
    length and skips its last steps, and a gradient keeps only the state between steps.
    """
    if not differentiable:
        return lax.while_loop(
            lambda x: (x[0] < most) & unfinished(*x).any(),
            lambda x: (x[0] + 1, advance(*x)),
            (jnp.int32(0), start),
        )[1]

    def step(state: T, k: Array) -> tuple[T, None]:
        needed = _any_in_batch(unfinished(k, state))
        return lax.cond(needed, advance, lambda _, state: state, k, state), None

    return lax.scan(jax.checkpoint(step), start, jnp.arange(most, dtype=jnp.int32))[0]


@custom_vmap
def _any_in_batch(mask: Array) -> Array:
    """Return `mask.any()`, which under `vmap` covers the whole batch, so a branch stays one."""
    return mask.any()


_any_in_batch.def_vmap(lambda size, batched, mask: (_any_in_batch(mask), False))


def unless_spared(needed: Array, general: Callable[[], T], quick: Callable[[], T]) -> T:
    """Return `general()`, for which a CPU takes `quick()` if the scalar `needed` is false.

    Both must then give the same result. An accelerator always takes the general way.
    """
    return lax.cond(needed, general, quick) if on_cpu() else general()


def map_rows(function: Callable[[PyTree], T], rows: PyTree, together: int) -> T:
    """Return `function` of each row of the arrays `rows`, with the results stacked.

    A CPU takes one row at a time, which keeps its work in the cache. An accelerator takes up to
    `together` at once, so that they share each loop within `function`.
    """
    if on_cpu():
        return lax.map(function, rows)
    n = len(jax.tree.leaves(rows)[0])
    index = even_batches(n, together)
    found = lax.map(jax.vmap(function), jax.tree.map(lambda x: x[index], rows))
    return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:n], found)
