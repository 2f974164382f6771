"""The bivariate normal distribution function.

Integrating its derivative in ρ, and substituting v = √((1 − ρ)/(1 + ρ)), gives for ρ ≥ 0

    Φ₂(h, k; ρ) − Φ(h) Φ(k) = exp(−(h² + k²)/4) / π · ∫ᵥ¹ exp(−A v² − B / v²) / (1 + v²) dv,

with A = (h + k)²/8 and B = (h − k)²/8. Gauss–Legendre in log v takes the part above v = 1/5, and a
series the part below, where correlations near 1 make the integrand too sharp for any fixed rule.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtr

from jaxpoisson.special.differentiable import differentiable
from jaxpoisson.special.elementwise import Arrays, evaluate_where

_SPLIT = 0.2  # the v below which the series replaces the quadrature
_TERMS = 14  # the number of terms of the series
_BLOCK = 64  # elements whose series are summed at once
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def orthant_excess(h: Array, k: Array, rho: Array) -> Array:
    """Return Φ₂(h, k; ρ) − Φ(h) Φ(k), where Φ₂ is the bivariate normal distribution function.

    This is the covariance of the indicators of X ≤ h and Y ≤ k, for standard normal X and Y with
    correlation ρ. Up to its sign it is the same in all four orthants. The arguments broadcast.
    """
    return _excess((), tuple(jnp.broadcast_arrays(h, k, rho)))


@differentiable
def _excess(_: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return Φ₂(h, k; ρ) − Φ(h) Φ(k) for `args` = (h, k, ρ), and its three partial derivatives.

    The derivative in h is φ(h) [Φ((k − ρ h) / √(1 − ρ²)) − Φ(k)], and likewise in k. The derivative
    in ρ is the bivariate normal density, which is taken as 0 at ρ = ±1.
    """
    # Beyond 40 every term underflows; the limit keeps infinite arguments from giving NaN.
    h, k, rho = jnp.clip(args[0], -40, 40), jnp.clip(args[1], -40, 40), args[2]
    q = (1 - rho) * (1 + rho)
    over_root = jax.lax.rsqrt(jnp.where(q > 0, q, 1))

    def conditional(h: Array, k: Array) -> Array:
        gap = k - rho * h
        return jnp.where(q > 0, ndtr(gap * over_root), (1 + jnp.sign(gap)) / 2)

    by_h = _density(h) * (conditional(h, k) - ndtr(k))
    by_k = _density(k) * (conditional(k, h) - ndtr(h))
    by_rho = jnp.where(q > 0, _density(h) * _density((k - rho * h) * over_root) * over_root, 0)
    return _value(h, k, rho, by_h, by_k, by_rho), (by_h, by_k, by_rho)


def _density(x: Array) -> Array:
    """Return the standard normal density φ(x)."""
    return jnp.exp(-x * x / 2) / float(np.sqrt(2 * np.pi))


@jax.custom_jvp
def _value(h: Array, k: Array, rho: Array, *_: Array) -> Array:
    """Return Φ₂(h, k; ρ) − Φ(h) Φ(k) for flat arrays, by integrating its derivative in ρ.

    The further arguments are the partial derivatives in h, k and ρ. Only `_value_rule` reads them.
    """
    sign = jnp.where(rho < 0, -1, jnp.ones_like(rho))
    k, rho = sign * k, sign * rho
    a, b, level = (h + k) ** 2 / 8, (h - k) ** 2 / 8, (h * h + k * k) / 4

    length = jnp.minimum(jnp.arctanh(rho), -float(np.log(_SPLIT)))
    nodes, weights = (jnp.asarray(part / 2, h.dtype) for part in (1 + _NODES[:, None], _WEIGHTS))
    v = jnp.exp(-length[None] * nodes)
    terms = jnp.exp(-level[None] - a[None] * v * v - b[None] / (v * v)) * v / (1 + v * v)

    end = jnp.sqrt((1 - rho) / (1 + rho))
    zeros = (jnp.zeros_like(h),)
    (rest,) = evaluate_where(end < _SPLIT, _series_part, (a, b, level, end), zeros, _BLOCK)
    return sign * (length * jnp.matmul(weights, terms, precision="highest") + rest) / np.pi


@_value.defjvp
def _value_rule(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    """Return Φ₂(h, k; ρ) − Φ(h) Φ(k) and its tangent, without differentiating the quadrature.

    `primals` holds h, k and ρ, and then the exact partial derivatives in those three.
    """
    by_h, by_k, by_rho = primals[3:]
    return _value(*primals), by_h * tangents[0] + by_k * tangents[1] + by_rho * tangents[2]


def _series_part(a: Array, b: Array, level: Array, end: Array) -> Arrays:
    """Return the integral of exp(−level − a v² − b / v²) / (1 + v²) over v from `end` to 1/5.

    The factor exp(−a v²) / (1 + v²) is expanded in powers of v², and each term is integrated
    exactly. The result is a tuple of one flat array.
    """
    v = jnp.stack([jnp.full_like(end, _SPLIT), jnp.maximum(end, 1e-18)])
    a, b, level = a[None], b[None], level[None]

    def add_term(j: Array, state: Arrays) -> Arrays:
        # moment = ∫₀ᵛ u²ʲ exp(−B/u²) du, by parts from the one before.
        edge, moment, taylor, coefficient, total = state
        edge = edge * v * v
        moment = (edge - 2 * b * moment) / (2 * j + 1)
        taylor = -taylor * a / j
        coefficient = taylor - coefficient
        return edge, moment, taylor, coefficient, total + coefficient * moment

    edge = v * jnp.exp(-level - b / (v * v))
    moment = edge - jnp.sqrt(np.pi * b) * erfc(jnp.sqrt(b) / v) * jnp.exp(-level)
    one = jnp.ones_like(a)
    total = jax.lax.fori_loop(1, _TERMS, add_term, (edge, moment, one, one, moment))[-1]
    return (total[0] - total[1],)
