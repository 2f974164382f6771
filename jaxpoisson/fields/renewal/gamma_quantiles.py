"""The map between equal quantiles of two gamma distributions.

Both densities are integrated on a grid in u = log(x / shape), and polynomials interpolate the map.
That compiles several times faster than inverting the incomplete gamma function.
"""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpoisson.special.elementwise import gather

_NODES = 1024  # in the grid of each distribution
_SIDE = 4  # nodes on each side of a point that is interpolated
_STENCIL = list(range(2 * _SIDE))  # the offsets of those nodes from the first of them
_REACH = 55.0  # the grid ends where the log-density has fallen by at least this
_SERIES = 0.01  # the size of u below which exp(u) − 1 − u comes from its Taylor series
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)  # Gauss–Legendre, for each cell


def change_gamma_shape(x: Array, shape: ArrayLike, new_shape: ArrayLike) -> Array:
    """Return the Gamma(`new_shape`) quantiles at the ranks that `x` has in Gamma(`shape`).

    Both distributions have scale 1, and both shapes are scalars. In double precision the result
    has about nine digits. The map is constant beyond the grid, where each tail has a probability
    below 1e-20.
    """
    shapes = jnp.stack([jnp.asarray(a, x.dtype) for a in (shape, new_shape)])
    # Each grid is u = unit · sinh(first + step · position), so that it is finest at the mode.
    extent, unit = _REACH / shapes + jnp.sqrt(2 * _REACH / shapes), lax.rsqrt(1 + shapes)
    first, last = _arcsinh(jnp.stack([-extent, jnp.log1p(extent)]) / unit[None])
    step = (last - first) / _NODES
    old, new = _log_odds(*(a[:, None, None] for a in (shapes, unit, first, step)))

    # The position on the new grid of each node of the old one, by inverse interpolation.
    old = jnp.clip(old, new[0], new[-1])
    cell = (new[None, _SIDE:-_SIDE] <= old[:, None]).sum(axis=1, dtype=jnp.int32)
    table = cell + _polynomial([gather(new, cell + k) for k in _STENCIL], _STENCIL, old)

    position = (
        _arcsinh(jnp.log(jnp.maximum(x / shapes[0], jnp.finfo(x.dtype).tiny)) / unit[0]) - first[0]
    ) / step[0]
    position = jnp.clip(position, 0, _NODES - 1)
    cell = jnp.clip(position.astype(jnp.int32) + 1 - _SIDE, 0, _NODES - 2 * _SIDE)
    moved = _polynomial(_STENCIL, [gather(table, cell + k) for k in _STENCIL], position - cell)
    return shapes[1] * jnp.exp(unit[1] * _sinh(first[1] + step[1] * moved))


def _log_odds(shape: Array, unit: Array, first: Array, step: Array) -> Array:
    """Return log[P(X ≤ x) / P(X > x)] at each node x of a grid, for two gamma distributions.

    Node k is at log(x / shape) = unit · sinh(first + step · k). Each argument has shape (2, 1, 1),
    and the result has shape (2, _NODES).
    """
    # One cell ends at each node, and one more follows the last. Each has four Gauss points.
    positions = np.arange(_NODES + 1)[None, None] + (_POINTS[None, :, None] - 1) / 2
    angle = first + step * jnp.asarray(positions, shape.dtype)
    u = unit * _sinh(angle)
    series = u * u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u / 720))))
    density = jnp.exp(-shape * jnp.where(jnp.abs(u) < _SERIES, series, jnp.expm1(u) - u))
    weights = jnp.asarray(_WEIGHTS[None, :, None], shape.dtype)
    masses = (weights * density * jnp.sqrt(1 + (u / unit) ** 2)).sum(axis=1)

    def add(total: Array, mass: Array) -> tuple[Array, Array]:
        return total + mass, total + mass

    both_ways = jnp.concatenate([masses[:, :-1], masses[:, :0:-1]]).T
    sums = jnp.log(lax.scan(add, jnp.zeros(4, shape.dtype), both_ways)[1].T)
    return sums[:2] - sums[2:, ::-1]


def _sinh(x: Array) -> Array:
    """Return sinh(x), with a small absolute error but not a small relative one near 0.

    JAX's own function is more accurate there, but slower to compile and to run.
    """
    return (jnp.exp(x) - 1 / jnp.exp(x)) / 2


def _arcsinh(x: Array) -> Array:
    """Return arcsinh(x), with a small absolute error but not a small relative one near 0."""
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(1 + x * x))


def _polynomial(nodes: list[Array] | list[int], values: list[Array] | list[int], x: Array) -> Array:
    """Return the value at `x` of the polynomial through the points (nodes[k], values[k]).

    It works elementwise, by Neville's algorithm.
    """
    level = [jnp.asarray(value, x.dtype) for value in values]
    for span in range(1, len(nodes)):
        level = [
            low + (high - low) * (x - nodes[k]) / (nodes[k + span] - nodes[k])
            for k, (low, high) in enumerate(pairwise(level))
        ]
    return level[0]
