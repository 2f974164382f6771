"""Humbert's function by its series, for the arguments where that is short.

    Φ(b, c; u, v) = Σₖ Σₗ (b)ₖ uᵏ vˡ / ((c)ₖ₊ₗ k! l!)

Every use here has v = u y. The terms tₛ of total degree s are positive, and from t₀ = g₀ = 1

    gₛ₊₁ = (v gₛ + (b − 1) u tₛ) / ((s + 1)(c + s)),    tₛ₊₁ = u tₛ / (c + s) + gₛ₊₁.
"""

import jax.numpy as jnp
from jax import Array

from jaxpoisson.special.elementwise import Arrays
from jaxpoisson.special.loops import until_done

_UNROLL = 4  # terms between two tests of convergence
_STEPS = 16  # how many times as many terms an accelerator takes between two tests


def is_short(b: Array, c: Array, u: Array, y: Array) -> Array:
    """Return where the series of Humbert's Φ(b, c; u, u y) is short and safe from overflow.

    There it is cheaper than a contour integral. With tₛ the sum of its terms of total degree s,

        tₛ₊₁/tₛ ≤ u (b + s + y) / ((s + 1)(c + s)),

    which falls with s. The series is short if that bound is at most 3/4 at the degree L = 160, or
    28 in single precision. Then Φ < exp(2 L), and fewer than L + 130 terms are needed.
    """
    degree = 160 if jnp.finfo(u.dtype).bits == 64 else 28
    return u * (b + degree + y) <= 0.75 * (degree + 1) * (c + degree)


def humbert_series(b: Array, c: Array, u: Array, y: Array) -> Arrays:
    """Return Φ(b, c; u, u y) − 1 for Humbert's function Φ, and its derivatives in u and in y.

        Φ(b, c; u, v) = Σₖ Σₗ (b)ₖ uᵏ vˡ / ((c)ₖ₊ₗ k! l!)

    The series is summed until every element has converged. The arrays are flat, and `is_short` must
    hold for them. An element with b = u = y = 0 needs no terms, which is how callers skip it.
    """
    # The terms are carried from degree 1 and divided by u, so u = 0 is no special case.
    over_c = 1 / c
    u_c = u * over_c
    v_c, w_c = u_c * y, u_c * (b - 1)

    def advance(state: Arrays) -> Arrays:
        # Multiplying the sums by (c + s)/c in place of dividing the terms leaves one division.
        s, t, g, total, by_degree, by_c = state
        growth = jnp.ones_like(t)
        over_next = 1 / (s + jnp.arange(1, _UNROLL + 1, dtype=t.dtype))
        for k in range(_UNROLL):
            factor = 1 + (s + k) * over_c
            by_c = by_c * factor + t
            g = (v_c * g + w_c * t) * over_next[k]
            t = u_c * t + g
            total = total * factor + t
            by_degree = by_degree * factor + (s + k + 1) * t
            growth = growth * factor
        over_growth = 1 / growth
        return s + _UNROLL, *(over_growth * part for part in (t, g, total, by_degree, by_c))

    def unfinished(state: Arrays) -> Array:
        return jnp.any(state[1] > jnp.finfo(u.dtype).eps * 16 * state[3])

    t, g = (y + b) * over_c, (y + (b - 1)) * over_c
    start: Arrays = (jnp.ones((), u.dtype), t, g, t, t, jnp.zeros_like(t))
    *_, total, by_degree, by_c = until_done(unfinished, advance, start, _STEPS)
    return u * total, by_degree, u_c * (1 + u * by_c)
