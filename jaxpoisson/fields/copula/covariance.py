"""The covariance of two counts of the Gaussian copula field.

A count is a sum of steps 1{Z > zₜ}, at the normal scores of t = 0, 1, 2, ... By Mehler's formula
the covariance is Σₖ ρᵏ hₖ h′ₖ, with hₖ = Σₜ φ(zₜ) Heₖ₋₁(zₜ) / √k!. That converges slowly near
ρ = ±1, where the covariances of all pairs of steps are added up instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.fields.margins import Margin
from jaxpoisson.fields.margins.normal_scores import count_at, normal_score
from jaxpoisson.fields.margins.sums import sum_over_counts
from jaxpoisson.special.differentiable import by_forward_mode
from jaxpoisson.special.elementwise import Arrays, evaluate_where
from jaxpoisson.special.normal import orthant_excess
from jaxpoisson.special.normal_tails import log_density

_ORDERS = 256  # terms of Mehler's series
_STEPS = 16  # successive counts that one pass of a loop takes
_LAST_SCORE = 10.0  # the normal score beyond which further counts add nothing
_ROUGH_SCORE = 6.0  # that score for a working covariance
_BLOCK = 4  # pairs that share a loop over all pairs of steps

_Pair = tuple[Array, Array]  # two successive terms of the Hermite recurrence
# The next count, whether any margin reaches beyond it, and the coefficients so far.
_SeriesState = tuple[Array, Array, Array]
# The next count of each margin, whether any pairs of steps are left, and the sum so far.
_StepsState = tuple[Array, Array, Array, Array]


def count_covariance(a: Margin, b: Margin, rho: Array) -> Array:
    """Return the covariance of two counts with margins `a` and `b` under a Gaussian copula.

    `rho` is the copula's correlation, and the margins' parameters broadcast against it. The result
    is Mehler's series Σₖ ρᵏ hₖ h′ₖ, where h and h′ are the coefficients of the two counts in the
    orthonormal Hermite polynomials. Where 256 terms are not enough, it is a sum over all pairs of
    counts instead.
    """
    first, second = _hermite_coefficients(a), _hermite_coefficients(b)
    series = _mehler_series(first, second, rho)
    shape, rho = series.shape, jnp.broadcast_to(rho, series.shape).astype(series.dtype)

    # By Cauchy and Schwarz, the variance that the terms leave unexplained bounds their error.
    bound = jnp.abs(rho) ** (2 * _ORDERS)
    for margin, terms in ((a, first), (b, second)):
        bound *= jnp.broadcast_to(1 - (terms**2).sum(axis=0) / margin.variance(), shape)
    inaccurate = bound > jnp.finfo(rho.dtype).eps / 1e4
    leaves, structure = jax.tree.flatten((a, b))

    def exact(*flat: Array) -> Array:
        def block(rho: Array, *leaves: Array) -> Arrays:
            a, b = jax.tree.unflatten(structure, leaves)
            return (_sum_over_steps(a, b, rho),)

        return evaluate_where(flat[0] > 0, block, flat[1:], (jnp.zeros_like(flat[1]),), _BLOCK)[0]

    flat = (
        jnp.broadcast_to(x, shape).ravel().astype(rho.dtype) for x in (inaccurate, rho, *leaves)
    )
    return jnp.where(inaccurate, by_forward_mode(exact)(*flat).reshape(shape), series)


def working_covariance(a: Margin, b: Margin, rho: Array) -> Array:
    """Return nearly the covariance of two counts under a Gaussian copula, whatever their size.

    `count_covariance` visits every count that can occur. This takes large counts in strides, and
    always stops Mehler's series after 256 terms, so its matrices are positive definite. The counts'
    correlation is good to about 1e-4 for `rho` up to 0.97. Nearer to 1, two small counts of similar
    rates can get a correlation that is a few hundredths too low.
    """
    return _mehler_series(_strided_coefficients(a), _strided_coefficients(b), rho)


def _mehler_series(first: Array, second: Array, rho: Array) -> Array:
    """Return Σₖ ρᵏ hₖ h′ₖ from k = 1, for h = `first` and h′ = `second` along their first axis."""
    shape = jnp.broadcast_shapes(first.shape[1:], second.shape[1:], rho.shape)
    rho = jnp.broadcast_to(rho, shape).astype(first.dtype)

    def horner(total: Array, pair: Arrays) -> tuple[Array, None]:
        product = jnp.broadcast_to(pair[0], shape) * jnp.broadcast_to(pair[1], shape)
        return rho * (total + product), None

    return lax.scan(horner, jnp.zeros_like(rho), (first, second), reverse=True, unroll=4)[0]


def _next_scores(margin: Margin, first: Array, like: Array) -> Array:
    """Return the normal scores Φ⁻¹(P(N ≤ t)) of the `_STEPS` counts t from `first` up.

    The result has shape (_STEPS, *like.shape), and the type of `like`.
    """
    counts = first + jnp.arange(_STEPS, dtype=like.dtype)
    return jax.vmap(lambda count: normal_score(margin, jnp.full_like(like, count)))(counts)


def _hermite_coefficients(margin: Margin) -> Array:
    """Return the coefficients h₁, h₂, ... of a count in the orthonormal Hermite polynomials.

    The count N is taken as a function of its standard normal variable. With zₜ = Φ⁻¹(P(N ≤ t)),

        hₖ = Σₜ φ(zₜ) Heₖ₋₁(zₜ) / √k!.

    The result has shape (_ORDERS, *sites).
    """
    leaves, structure = jax.tree.flatten(margin)

    def expand(*leaves: Array) -> Array:
        margin, like = jax.tree.unflatten(structure, leaves), leaves[0]

        def add_steps(state: _SeriesState) -> _SeriesState:
            first, _, total = state
            z = _next_scores(margin, first, like)
            terms = _step_coefficients(z, lambda each: each.sum(axis=0))
            return first + _STEPS, jnp.any(z[-1] < _LAST_SCORE), total + terms

        zeros = jnp.zeros((_ORDERS, *like.shape), like.dtype)
        start = jnp.zeros((), like.dtype), jnp.asarray(True), zeros
        return lax.while_loop(lambda state: state[1], add_steps, start)[2]

    return by_forward_mode(expand)(*jnp.broadcast_arrays(*leaves))


def _strided_coefficients(margin: Margin) -> Array:
    """Return roughly a count's coefficients in the orthonormal Hermite polynomials.

    They are those of `_hermite_coefficients`, with its sum over large counts taken in strides.
    """
    leaves, structure = jax.tree.flatten(margin)
    leaves = list(jnp.broadcast_arrays(*leaves))
    flat, like = jax.tree.unflatten(structure, [x.ravel() for x in leaves]), leaves[0].ravel()
    ends = jnp.stack([jnp.full_like(like, z) for z in (-_ROUGH_SCORE, _ROUGH_SCORE)])
    low, high = count_at(flat, ends).astype(like.dtype)

    def terms(count: Array) -> Array:
        return _step_coefficients(normal_score(flat, count), lambda each: each)

    return sum_over_counts(terms, low, high + 1, fineness=2).reshape(_ORDERS, *leaves[0].shape)


def _step_coefficients(z: Array, reduce: Callable[[Array], Array]) -> Array:
    """Return `reduce` of φ(z) Heₖ₋₁(z) / √k! for k from 1 to 256, along a new first axis.

    These are the coefficients of the steps 1{Z > z} in the orthonormal Hermite polynomials of Z.
    """

    def next_order(pair: _Pair, k: Array) -> tuple[_Pair, Array]:
        before, now = pair
        after = (z * now - jnp.sqrt(k - 1) * before) * lax.rsqrt(k)
        return (now, after), reduce(now) * lax.rsqrt(k)

    orders = jnp.arange(1, _ORDERS + 1, dtype=z.dtype)
    return lax.scan(next_order, (jnp.zeros_like(z), jnp.exp(log_density(z))), orders)[1]


def _sum_over_steps(a: Margin, b: Margin, rho: Array) -> Array:
    """Return the covariance of two counts under a Gaussian copula, by a sum over pairs of counts.

    With zₛ and z′ₜ the normal scores of the counts s and t under the margins `a` and `b`, it is

        Σₛ Σₜ [Φ₂(zₛ, z′ₜ; ρ) − Φ(zₛ) Φ(z′ₜ)].

    `rho` and the margins' parameters are flat arrays.
    """

    def advance(state: _StepsState) -> _StepsState:
        row, column, _, total = state
        x, y = _next_scores(a, row, rho), _next_scores(b, column, rho)
        total += orthant_excess(x[:, None], y[None], rho[None, None]).sum(axis=(0, 1))
        more_rows, more_columns = (jnp.any(z[-1] < _LAST_SCORE) for z in (x, y))
        row, column = row + ~more_columns * _STEPS, more_columns * (column + _STEPS)
        return row, column, more_rows | more_columns, total

    zero = jnp.zeros((), rho.dtype)
    start: _StepsState = zero, zero, jnp.asarray(True), jnp.zeros_like(rho)
    return lax.while_loop(lambda state: state[2], advance, start)[3]
