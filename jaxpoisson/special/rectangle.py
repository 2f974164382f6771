"""The log-probability of a rectangle under the bivariate normal, accurate far into the tails.

Adding and subtracting four corner probabilities cancels there. Write X = c U + s V and
Y = c U − s V for independent U and V, with s ≤ c. Given V = v the rectangle is an interval of U,
whose ends move no faster than v does however strong the correlation. The positive integral over v
is cut at its two kinks and its peak, and each piece is taken by Gauss–Legendre.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxpoisson.special.differentiable import differentiable
from jaxpoisson.special.elementwise import Arrays, in_blocks
from jaxpoisson.special.normal_tails import log_between, log_density

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_DROP = 28.0  # the integral covers the v at which the log integrand is within this of its peak
_BISECTIONS = 10  # steps of the search for each end of that range
_BLOCK = 128  # rectangles whose nodes fit in a CPU's cache


def log_rectangle(x: tuple[Array, Array], y: tuple[Array, Array], rho: Array) -> Array:
    """Return log P(x[0] < X < x[1], y[0] < Y < y[1]) for standard normal X and Y.

    Their correlation is `rho`. The ends must be finite, and all five arrays broadcast together.
    """
    *ends, rho = jnp.broadcast_arrays(*x, *y, rho)
    mirror = rho < 0
    y = jnp.where(mirror, -ends[3], ends[2]), jnp.where(mirror, -ends[2], ends[3])
    return _log_rectangle((), (*ends[:2], *y, jnp.where(mirror, -rho, rho)))


@differentiable
def _log_rectangle(_: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return log P(l₁ < X < u₁, l₂ < Y < u₂) for a standard bivariate normal, and its derivatives.

    `args` holds the flat arrays (l₁, u₁, l₂, u₂, ρ), with ρ ≥ 0. There is a derivative in each.
    """
    value = _value(*args)
    return value, _partials(value, *args)


@jax.custom_jvp
def _value(*args: Array) -> Array:
    """Return log P(l₁ < X < u₁, l₂ < Y < u₂) for a standard bivariate normal, a block at a time.

    The arguments are (l₁, u₁, l₂, u₂, ρ). Derivatives come from `_partials`, not the quadrature.
    """
    return in_blocks(_quadrature, args, _BLOCK)


@_value.defjvp
def _value_rule(args: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    """Return a normal rectangle's log-probability and its tangent, from the exact derivatives."""
    value = _value(*args)
    changes = (p * t for p, t in zip(_partials(value, *args), tangents, strict=True))
    return value, sum(changes, jnp.zeros_like(value))


def _partials(value: Array, l1: Array, u1: Array, l2: Array, u2: Array, rho: Array) -> Arrays:
    """Return the derivatives of `value` = log P(l₁ < X < u₁, l₂ < Y < u₂) in l₁, u₁, l₂, u₂ and ρ.

    X and Y are standard normal with correlation ρ. The derivative of P in an end is plus or minus
    the integral of the density along that edge. Its derivative in ρ is the alternating sum of the
    densities at the four corners. Each is divided by P. Arrays are flat.
    """
    q = (1 - rho) * (1 + rho)
    over_sd = lax.rsqrt(jnp.maximum(q, jnp.finfo(q.dtype).eps ** 2))[None]
    edge = jnp.stack([l1, u1, l2, u2])
    centre = rho[None] * edge
    low = (jnp.stack([l2, l2, l1, l1]) - centre) * over_sd
    high = (jnp.stack([u2, u2, u1, u1]) - centre) * over_sd
    level = log_density(edge) - jnp.where(value > -jnp.inf, value, 0)[None]
    # An edge or a corner with no density is left out, so that its derivatives are not NaN.
    nearest = jnp.clip(0, low, high)
    has_density = level + log_density(nearest) > np.log(jnp.finfo(q.dtype).tiny)
    matters = has_density & (value > -jnp.inf)[None]
    low, high = jnp.where(matters, low, 0), jnp.where(matters, high, 1)
    level = jnp.where(matters, level, -jnp.inf)
    along = jnp.exp(level + log_between(low, high))
    corners = jnp.exp(level + log_density(high)) - jnp.exp(level + log_density(low))
    by_rho = jnp.where(q > 0, (corners[1] - corners[0]) * over_sd[0], 0)
    return -along[0], along[1], -along[2], along[3], by_rho


def _quadrature(*args: Array) -> Array:
    """Return log P(l₁ < X < u₁, l₂ < Y < u₂) for standard normal X and Y, by Gauss–Legendre.

    `args` holds the flat arrays (l₁, u₁, l₂, u₂, ρ), with ρ ≥ 0. With c = √((1 + ρ)/2) and
    s = √((1 − ρ)/2), the probability is the integral over v of

        φ(v) [Φ(min(u₁ − s v, u₂ + s v) / c) − Φ(max(l₁ − s v, l₂ + s v) / c)],

    where that is positive. It is taken in four pieces of 16 nodes each.
    """
    l1, u1, l2, u2, rho = (arg[None] for arg in args)
    eps = jnp.finfo(rho.dtype).eps
    c, s = jnp.sqrt((1 + rho) / 2), jnp.maximum(jnp.sqrt((1 - rho) / 2), eps)

    def interval(v: Array) -> Arrays:
        return jnp.maximum(l1 - s * v, l2 + s * v) / c, jnp.minimum(u1 - s * v, u2 + s * v) / c

    def depth(v: Array) -> Array:
        """Return minus the log of the largest density at V = v, up to a constant."""
        return (v * v + jnp.clip(0, *interval(v)) ** 2) / 2

    # The densest point is the origin, or the densest point of an edge.
    first, last = (l1 - u2) / (2 * s), (u1 - l2) / (2 * s)
    x, y = jnp.concatenate([l1, u1]), jnp.concatenate([l2, u2])
    gaps = jnp.concatenate([0 * s, x - jnp.clip(rho * x, l2, u2), jnp.clip(rho * y, l1, u1) - y])
    candidates = jnp.clip(gaps / (2 * s), first, last)
    depths = depth(candidates)
    least = depths.min(axis=0, keepdims=True)
    peak = jnp.where(depths == least, candidates, -jnp.inf).max(axis=0, keepdims=True)

    def bisect(_: Array, state: Arrays) -> Arrays:
        reach, factor = state
        inside = depth(peak + reach) < least + _DROP
        return reach * jnp.where(inside, factor, 1 / factor), jnp.sqrt(factor)

    start = jnp.concatenate([-jnp.ones_like(s), jnp.ones_like(s)]) * 1e-3
    reach = lax.fori_loop(0, _BISECTIONS, bisect, (start, jnp.asarray(100, s.dtype)))[0]
    first, last = jnp.maximum(first, peak + reach[:1]), jnp.minimum(last, peak + reach[1:])

    kinks = (l1 - l2) / (2 * s), (u1 - u2) / (2 * s)
    left, right = jnp.minimum(*kinks), jnp.maximum(*kinks)
    inner = jnp.minimum(left, peak), jnp.clip(peak, left, right), jnp.maximum(right, peak)
    cuts = jnp.clip(jnp.concatenate([first, *inner, last]), first, last)
    nodes, weights = (jnp.asarray(a[None, :, None] / 2, s.dtype) for a in (_NODES + 1, _WEIGHTS))
    lengths = jnp.diff(cuts, axis=0)[:, None]
    v, weight = (
        a.reshape(-1, s.size) for a in (cuts[:-1, None] + lengths * nodes, lengths * weights)
    )
    value = logsumexp(log_density(v) + log_between(*interval(v)), axis=0, b=weight)
    apart = (rho == 1) & (jnp.maximum(l1, l2) >= jnp.minimum(u1, u2))
    return jnp.where(apart[0], -jnp.inf, value)
