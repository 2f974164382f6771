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
_BISECTIONS = 10
_BLOCK = 128


def log_rectangle(x: tuple[Array, Array], y: tuple[Array, Array], rho: Array) -> Array:
    """log P(x[0] < X < x[1], y[0] < Y < y[1]) for finite ends and the correlation `rho`."""
    *ends, rho = jnp.broadcast_arrays(*x, *y, rho)
    mirror = rho < 0
    y = jnp.where(mirror, -ends[3], ends[2]), jnp.where(mirror, -ends[2], ends[3])
    return _expanded((), (*ends[:2], *y, jnp.where(mirror, -rho, rho)))


@differentiable
def _expanded(_: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    value = _value(*args)
    return value, _partials(value, *args)


@jax.custom_jvp
def _value(*args: Array) -> Array:
    return in_blocks(_quadrature, args, _BLOCK)


@_value.defjvp
def _value_rule(args: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    value = _value(*args)
    changes = (p * t for p, t in zip(_partials(value, *args), tangents, strict=True))
    return value, sum(changes, jnp.zeros_like(value))


def _partials(value: Array, l1: Array, u1: Array, l2: Array, u2: Array, rho: Array) -> Arrays:
    """An end's derivative is the density along its edge, and that of ρ is at the corners."""
    q = (1 - rho) * (1 + rho)
    over_sd = lax.rsqrt(jnp.maximum(q, jnp.finfo(q.dtype).eps ** 2))[None]
    edge = jnp.stack([l1, u1, l2, u2])
    centre = rho[None] * edge
    low = (jnp.stack([l2, l2, l1, l1]) - centre) * over_sd
    high = (jnp.stack([u2, u2, u1, u1]) - centre) * over_sd
    level = log_density(edge) - jnp.where(value > -jnp.inf, value, 0)[None]
    # An edge or a corner with no density is left out, so that its derivatives are not NaN.
    nearest = jnp.clip(0, low, high)
    counts = (level + log_density(nearest) > np.log(jnp.finfo(q.dtype).tiny)) & (value > -jnp.inf)[
        None
    ]
    low, high = jnp.where(counts, low, 0), jnp.where(counts, high, 1)
    level = jnp.where(counts, level, -jnp.inf)
    along = jnp.exp(level + log_between(low, high))
    corners = jnp.exp(level + log_density(high)) - jnp.exp(level + log_density(low))
    by_rho = jnp.where(q > 0, (corners[1] - corners[0]) * over_sd[0], 0)
    return -along[0], along[1], -along[2], along[3], by_rho


def _quadrature(*args: Array) -> Array:
    l1, u1, l2, u2, rho = (arg[None] for arg in args)
    eps = jnp.finfo(rho.dtype).eps
    c, s = jnp.sqrt((1 + rho) / 2), jnp.maximum(jnp.sqrt((1 - rho) / 2), eps)

    def interval(v: Array) -> Arrays:
        return jnp.maximum(l1 - s * v, l2 + s * v) / c, jnp.minimum(u1 - s * v, u2 + s * v) / c

    def depth(v: Array) -> Array:
        """Minus the log of the largest density at V = v."""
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
