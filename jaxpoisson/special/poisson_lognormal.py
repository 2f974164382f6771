"""Poisson probabilities averaged over normal log rates, by Gauss–Hermite quadrature at the mode."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import safe_sqrt
from jaxpoisson.special.differentiable import differentiable
from jaxpoisson.special.elementwise import Arrays, in_blocks

_NEWTON_STEPS = 24
_BLOCK = 64


def log_average(n: Array, rate: Array, variance: Array) -> Array:
    """log E exp(n f − rate eᶠ), for normal f with mean 0."""
    n, rate, variance = jnp.broadcast_arrays(n, rate, variance)
    return _single((n,), (rate, variance))


def log_pair_average(
    n: Array, m: Array, lam: Array, mu: Array, variance: Array, rho: Array
) -> Array:
    """log E exp(n f − λ eᶠ + m g − μ eᵍ), for normal f and g with correlation `rho`."""
    n, m, *args = jnp.broadcast_arrays(n, m, lam, mu, variance, rho)
    return _pair((n, m), tuple(args))


def _expanded(function: Callable[..., Array]) -> Callable[[Arrays, Arrays], Array]:
    def block(fixed: Arrays, args: Arrays) -> tuple[Array, Arrays]:
        value, pull_back = jax.vjp(partial(function, *fixed), *args)
        return value, pull_back(jnp.ones_like(value))

    return differentiable(lambda fixed, args: in_blocks(block, (fixed, args), _BLOCK))


def _rule(size: int, like: Array) -> tuple[Array, Array]:
    """Nodes for a unit normal, and the logs of their weights over its density."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    logs = np.log(weights / weights.sum()) + nodes**2 / 2
    return jnp.asarray(nodes[:, None], like.dtype), jnp.asarray(logs[:, None], like.dtype)


def _first_guess(n: Array, rate: Array) -> Array:
    return jnp.log((n + 0.5) / (rate + (n == 0) * 0.5))


def _mode(newton: Callable[..., Arrays], args: Arrays, guess: Arrays) -> Arrays:
    """Two last steps are left open to autodiff, so the nodes move with the arguments."""
    held, guess = lax.stop_gradient((args, guess))
    point = lax.fori_loop(0, _NEWTON_STEPS, lambda _, point: newton(*held, *point), guess)
    return newton(*args, *newton(*args, *point))


def _one(n: Array, rate: Array, variance: Array) -> Array:
    def newton(rate: Array, variance: Array, f: Array) -> Arrays:
        w = rate * jnp.exp(f)
        return (variance * (n - w + w * f) / (1 + variance * w),)

    (mode,) = _mode(newton, (rate, variance), (_first_guess(n, rate),))
    narrowing = lax.rsqrt(1 + variance * rate * jnp.exp(mode))
    sd = jnp.sqrt(variance)[None]
    nodes, weights = _rule(64, rate)
    u = mode[None] / sd + narrowing[None] * nodes
    terms = weights - u * u / 2 + n[None] * sd * u - rate[None] * jnp.exp(jnp.minimum(sd * u, 80))
    return jax.nn.logsumexp(terms, axis=0) + jnp.log(narrowing)


def _two(n: Array, m: Array, lam: Array, mu: Array, variance: Array, rho: Array) -> Array:
    # f = a u and g = b u + c v, for independent unit normals u and v.
    a = jnp.sqrt(variance)
    b, c = a * rho, a * safe_sqrt((1 - rho) * (1 + rho))

    def curvature(a: Array, b: Array, c: Array, w: Array, x: Array) -> Arrays:
        """The precision of u once v is integrated out, that of v given u, and v's slope on u."""
        inner = 1 + c * c * x
        return 1 + a * a * w + b * b * x / inner, inner, -b * c * x / inner

    def newton(lam: Array, mu: Array, a: Array, b: Array, c: Array, *point: Array) -> Arrays:
        f, g = point[:2]
        w, x = lam * jnp.exp(f), mu * jnp.exp(g)
        outer, inner, slope = curvature(a, b, c, w, x)
        first, second = n - w + w * f, m - x + x * g
        u = (a * first + b * second / inner) / outer
        v = c * second / inner + slope * u
        # A step far above the counts would take as many to come back.
        top = jnp.log(n + m + 1)
        return (
            jnp.minimum(a * u, jnp.maximum(f, 0) + top),
            jnp.minimum(b * u + c * v, jnp.maximum(g, 0) + top),
            u,
            v,
        )

    guess = _first_guess(n, lam), _first_guess(m, mu), jnp.zeros_like(a), jnp.zeros_like(a)
    f, g, u, v = _mode(newton, (lam, mu, a, b, c), guess)
    outer, inner, slope = curvature(a, b, c, lam * jnp.exp(f), mu * jnp.exp(g))
    width_u, width_v = lax.rsqrt(outer), lax.rsqrt(inner)

    nodes, weights = _rule(28, a)
    n, m, lam, mu, a, b, c = (x[None] for x in (n, m, lam, mu, a, b, c))
    across, along = width_u[None] * nodes, width_v[None] * nodes
    u = u[None] + across
    v = v[None] + slope[None] * across
    g = b * u + c * v
    rows = weights - (u * u + v * v) / 2 + n * a * u + m * g - lam * jnp.exp(jnp.minimum(a * u, 80))
    columns = weights - along * along / 2 + m * c * along
    growth = (mu * jnp.exp(jnp.minimum(g, 40)))[:, None] * jnp.exp(jnp.minimum(c * along, 40))[None]
    terms = rows[:, None] + columns[None] - v[:, None] * along[None] - growth
    return jax.nn.logsumexp(terms, axis=(0, 1)) + jnp.log(width_u * width_v)


_single, _pair = _expanded(_one), _expanded(_two)
