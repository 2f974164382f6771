"""Sums over a range of counts, whose cost grows only with the logarithm of the range."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.special.elementwise import Arrays

_PANEL = 8  # the counts that one pass of the loop evaluates, which must be an even number


def sum_over_counts(
    terms: Callable[[Array], Array], low: Array, high: Array, fineness: int = 1
) -> Array:
    """Return the sum of `terms(count)` over the whole numbers low ≤ count < high, elementwise.

    `low` and `high` are flat arrays, and `terms` may add leading axes to their shape. The terms
    must vary smoothly where the counts are large and the range is wide, because there only every
    h-th count is evaluated. The stride h is at most 1/8 of the count and 1/32 of the range, both
    divided by `fineness`. So a range of fewer than 64 counts is summed exactly.

    The rule is Simpson's, adapted to sums. If f₀, f₁ and f₂ are the terms at k, k + h and k + 2h,
    the parabola through them has this sum over the 2h counts from k on:

        h (f₀ + 4 f₁ + f₂) / 3 + (f₀ − f₂) / 2 + (f₀ − 2 f₁ + f₂) / (6 h).
    """
    widest = (high - low) / (32 * fineness)
    place = np.arange(_PANEL)[:, None]

    def add_panel(state: Arrays) -> Arrays:
        first, carried, total = state
        allowed = jnp.minimum(widest, first / (8 * fineness))
        stride = jnp.maximum(jnp.floor(jnp.minimum(allowed, (high - 1 - first) / _PANEL)), 1)
        # The weight of f₂ goes to the count that starts the next parabola, or the next panel.
        of_last = (stride - 1) * (2 * stride - 1) / (6 * stride)
        of_middle = (4 * stride - 1 / stride) / 3
        of_first = jnp.where(place == 0, carried[None], of_last[None]) + (of_last + 1)[None]
        counts = first[None] + place.astype(first.dtype) * stride[None]
        weights = jnp.where(place % 2 == 1, of_middle[None], of_first) * (counts < high[None])
        values = jax.vmap(terms, out_axes=-2)(jnp.minimum(counts, jnp.maximum(high, low)[None]))
        part = (jnp.broadcast_to(weights, values.shape) * values).sum(axis=-2)
        return first + _PANEL * stride, of_last, total + part

    start: Arrays = low, jnp.zeros_like(low), jnp.zeros_like(jax.eval_shape(terms, low))
    return lax.while_loop(lambda state: jnp.any(state[0] < high), add_panel, start)[2]
