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

_NEWTON_STEPS = 24  # steps towards the mode, before the two that are differentiated
_BLOCK = 64  # elements whose nodes fit in a CPU's cache


def log_average(n: Array, rate: Array, variance: Array) -> Array:
    """Return log E exp(n f − rate eᶠ), where f is normal with mean 0 and the given `variance`.

    Adding n log(rate) − log n! gives the log-probability of the count n, if it is Poisson with the
    mean rate · eᶠ. The arguments broadcast together.
    """
    n, rate, variance = jnp.broadcast_arrays(n, rate, variance)
    return _single((n,), (rate, variance))


def log_pair_average(
    n: Array, m: Array, lam: Array, mu: Array, variance: Array, rho: Array
) -> Array:
    """Return log E exp(n f − λ eᶠ + m g − μ eᵍ), where f and g are jointly normal.

    Both have mean 0 and the given `variance`, and their correlation is `rho`. Adding
    n log λ + m log μ − log(n! m!) gives the joint log-probability of the counts n and m, if they
    are Poisson with the means λ eᶠ and μ eᵍ. The arguments broadcast together.
    """
    n, m, *args = jnp.broadcast_arrays(n, m, lam, mu, variance, rho)
    return _pair((n, m), tuple(args))


def _with_derivatives(function: Callable[..., Array]) -> Callable[[Arrays, Arrays], Array]:
    """Make an elementwise `function(*fixed, *args)` differentiable to any order in `args`.

    The result takes the tuples `fixed` and `args`. It finds the first derivatives in reverse mode,
    a block of elements at a time.
    """

    def block(fixed: Arrays, args: Arrays) -> tuple[Array, Arrays]:
        value, vjp = jax.vjp(partial(function, *fixed), *args)
        return value, vjp(jnp.ones_like(value))

    return differentiable(lambda fixed, args: in_blocks(block, (fixed, args), _BLOCK))


def _hermite_rule(size: int, like: Array) -> tuple[Array, Array]:
    """Return the Gauss–Hermite nodes x for a standard normal, and log(weight) + x²/2 for each.

    Both have shape (size, 1) and the type of `like`.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    logs = np.log(weights / weights.sum()) + nodes**2 / 2
    return jnp.asarray(nodes[:, None], like.dtype), jnp.asarray(logs[:, None], like.dtype)


def _first_guess(n: Array, rate: Array) -> Array:
    """Return a start for the mode of f, given a Poisson count n with the mean rate · eᶠ.

    It is log[(n + ½) / rate], with ½ added to the rate too if n = 0.
    """
    return jnp.log((n + 0.5) / (rate + (n == 0) * 0.5))


def _mode(newton: Callable[..., Arrays], args: Arrays, guess: Arrays) -> Arrays:
    """Return the mode that the iteration `point = newton(*args, *point)` reaches from `guess`.

    Only the last two steps are differentiated. That is enough for the mode, and so the quadrature
    nodes, to move with the arguments.
    """
    held, guess = lax.stop_gradient((args, guess))
    point = lax.fori_loop(0, _NEWTON_STEPS, lambda _, point: newton(*held, *point), guess)
    return newton(*args, *newton(*args, *point))


def _single_quadrature(n: Array, rate: Array, variance: Array) -> Array:
    """Return log E exp(n f − rate eᶠ) for f ~ N(0, variance), by adaptive Gauss–Hermite quadrature.

    The 64 nodes are centred on the integrand's mode, and scaled by its curvature. Arrays are flat.
    """

    def newton(rate: Array, variance: Array, f: Array) -> Arrays:
        w = rate * jnp.exp(f)
        return (variance * (n - w + w * f) / (1 + variance * w),)

    (mode,) = _mode(newton, (rate, variance), (_first_guess(n, rate),))
    narrowing = lax.rsqrt(1 + variance * rate * jnp.exp(mode))
    sd = jnp.sqrt(variance)[None]
    nodes, weights = _hermite_rule(64, rate)
    u = mode[None] / sd + narrowing[None] * nodes
    terms = weights - u * u / 2 + n[None] * sd * u - rate[None] * jnp.exp(jnp.minimum(sd * u, 80))
    return jax.nn.logsumexp(terms, axis=0) + jnp.log(narrowing)


def _pair_quadrature(
    n: Array, m: Array, lam: Array, mu: Array, variance: Array, rho: Array
) -> Array:
    """Return log E exp(n f − λ eᶠ + m g − μ eᵍ), by adaptive Gauss–Hermite quadrature.

    The variables f and g are normal with mean 0, the given `variance` and the correlation `rho`. A
    grid of 28 × 28 nodes is centred on the integrand's mode, and shaped by its curvature. Arrays
    are flat.
    """
    # f = a u and g = b u + c v, for independent unit normals u and v.
    a = jnp.sqrt(variance)
    b, c = a * rho, a * safe_sqrt((1 - rho) * (1 + rho))

    def curvature(a: Array, b: Array, c: Array, w: Array, x: Array) -> Arrays:
        """Return u's marginal precision, v's precision given u, and the slope of v on u."""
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

    nodes, weights = _hermite_rule(28, a)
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


_single, _pair = _with_derivatives(_single_quadrature), _with_derivatives(_pair_quadrature)
