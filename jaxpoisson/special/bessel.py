"""The modified Bessel function K of real order, differentiable in the order too.

It is computed in the normalised form that a kernel needs, which cannot overflow:

    2¹⁻ᵛ xᵛ Kᵥ(x) / Γ(ν) = ∫ exp(ν t − eᵗ − x² e⁻ᵗ / 4) dt / Γ(ν).

The integrand is log-concave and analytic in a strip, so the trapezoid rule converges geometrically.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma, gammaln

from jaxpoisson.special.differentiable import differentiable
from jaxpoisson.special.elementwise import Arrays

_DROP = 38.0  # the window ends where the integrand has fallen by exp(−38)
_NODES = 16  # nodes that are added in one pass of the loop


def matern(order: Array, x: Array) -> Array:
    """Return the Matérn correlation 2¹⁻ᵛ xᵛ Kᵥ(x) / Γ(ν), for the `order` ν > 0 and x ≥ 0.

    Kᵥ is the modified Bessel function of the second kind. The value falls from 1 at x = 0. The
    arguments broadcast together.
    """
    return _matern((), tuple(jnp.broadcast_arrays(order, x)))


@differentiable
def _matern(_: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return 2¹⁻ᵛ xᵛ Kᵥ(x) / Γ(ν) for flat `args` = (ν, x), and its derivatives in ν and x.

    The trapezoid rule is applied to ∫ exp(ν t − eᵗ − x² e⁻ᵗ / 4) dt / Γ(ν). `rise` and `fall` are
    the terms eᵗ and x² e⁻ᵗ / 4 of its exponent at the peak.
    """
    order, x = args
    origin = x < jnp.finfo(x.dtype).tiny ** 0.4
    x = jnp.where(origin, 1, jnp.minimum(x, 1e4))  # from 1e4 on the value underflows

    # Nodes lie at t = log(rise) + s, around the peak. They are held still under differentiation.
    rise = lax.stop_gradient((order + jnp.hypot(order, x)) / 2)
    fall = x * x / (4 * rise)
    left, step, count = lax.stop_gradient(_window(rise, fall))
    offsets = jnp.arange(_NODES, dtype=x.dtype)[:, None]

    def add_nodes(k: Array, sums: Arrays) -> Arrays:
        number = k * _NODES + offsets
        s = left[None] + step[None] * jnp.minimum(number, count[None])
        up, down = jnp.expm1(s), jnp.expm1(-s)
        term = jnp.exp(order[None] * s - rise[None] * up - fall[None] * down)
        term = jnp.where(number < count[None], term, 0)
        parts = term, term * s, term * (fall[None] * (down + 1))
        return tuple(total + part.sum(axis=0) for total, part in zip(sums, parts, strict=True))

    rounds = jnp.ceil(jnp.where(jnp.isfinite(count), count, 1).max() / _NODES).astype(jnp.int32)
    total, by_s, by_fall = lax.fori_loop(jnp.int32(0), rounds, add_nodes, (jnp.zeros_like(x),) * 3)

    log_rise = jnp.log(rise)
    factor = step * jnp.exp(order * log_rise - rise - fall - gammaln(order))
    value = factor * total
    by_order = factor * by_s + value * (log_rise - digamma(order))
    partials = jnp.where(origin, 0, by_order), jnp.where(origin, 0, -2 * factor * by_fall / x)
    return jnp.where(origin | (value > 1), 1, value), partials


def _window(rise: Array, fall: Array) -> Arrays:
    """Return the first node, the step and the number of nodes of the trapezoid rule for Kᵥ.

    The nodes are offsets s from the peak of the integrand. Relative to its peak, the integrand is
    exp[−rise (eˢ − 1 − s) − fall (e⁻ˢ − 1 + s)]. The nodes cover the s where that exceeds exp(−38).
    """

    def steep(size: Array) -> Array:  # bounds the root of size (eˢ − 1 − s) = drop
        return jnp.log1p(_DROP / size + jnp.sqrt(2 * _DROP / size))

    # The margin of 3 keeps the window wide enough for derivatives in x, which carry powers of e⁻ˢ.
    slope = jnp.maximum(rise - 3, 1e-3)
    left = jnp.minimum(steep(fall), _DROP / slope + jnp.sqrt(2 * _DROP / slope))
    step = 0.65 * lax.rsqrt(rise + fall + 8)
    return -left, step, jnp.ceil((left + steep(rise)) / step) + 1
