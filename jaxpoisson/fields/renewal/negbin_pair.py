"""The joint probability and the covariance of two counts of the negative binomial field.

Both come from the contour integral I of `special.lauricella`. Let λ and μ be the two rates, a the
shape, r = ρ², q = 1 − r, l = λ/a and u = μ/a. The integral's arguments are

    g = r (l − u)/(1 + u),    k = q l            for the probability,
    g = l − u,                k = q l (1 + u)    for the covariance.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import floats
from jaxpoisson.fields.margins import NegativeBinomial, Observed
from jaxpoisson.special.differentiable import differentiable
from jaxpoisson.special.elementary import stored
from jaxpoisson.special.elementwise import Arrays, evaluate_where, in_blocks
from jaxpoisson.special.lauricella import log_conditional, mean_excess

_BLOCK = 128  # pairs evaluated together, whose quadrature nodes fit in a CPU's cache


def pair_logpmf(a: Observed[NegativeBinomial], b: Observed[NegativeBinomial], rho: Array) -> Array:
    """Return the joint log-probability of two counts of the negative binomial field.

    `rho` is the correlation of the underlying Gaussian field, and all arguments broadcast. For
    counts n ≥ m the result is log P(m) + log P(n | m), whose first term the observations already
    hold.
    """
    count_i, count_j, rate_i, rate_j, rho, shape = jnp.broadcast_arrays(
        *floats(a.count, b.count, a.margin.rate, b.margin.rate, rho, a.margin.shape)
    )
    # The larger count goes first, and among equal counts the larger rate.
    swap = (count_i < count_j) | ((count_i == count_j) & (rate_i < rate_j))
    lam, mu = jnp.where(swap, rate_j, rate_i), jnp.where(swap, rate_i, rate_j)
    # The integral takes r as 1 − q. If g had ρ² in its place, rounding could lose the saddle point.
    q = stored((1 - rho) * (1 + rho))
    r = 1 - q

    independent = a.logpmf + b.logpmf
    possible = jnp.isfinite(independent)
    # At q = 0 both sites watch one process. The larger count then needs the larger rate, and equal
    # rates need equal counts: a kink, where each rate gets the mean of its one-sided derivatives.
    no_saddle = (q == 0) & (lam <= mu)
    same = (lam == mu) & (count_i == count_j)
    limit = jnp.where(no_saddle, jnp.where(same, independent / 2, -jnp.inf), independent)

    least = jnp.finfo(q.dtype).tiny / jnp.finfo(q.dtype).eps ** 2
    regular = possible & ~no_saddle & (lam / shape > least)
    n, m, lam, mu, q_used = (
        jnp.where(regular, value, 1)
        for value in (jnp.maximum(count_i, count_j), jnp.minimum(count_i, count_j), lam, mu, q)
    )
    args = r * (lam - mu) / (shape + mu), q_used * lam / shape, q_used, shape
    joint = jnp.where(swap, a.logpmf, b.logpmf) + _log_conditional((n, m), args)
    value = jnp.where(
        regular, joint, jnp.where(possible, limit, jax.lax.stop_gradient(independent))
    )
    return jnp.where(q >= 0, value, jnp.nan)


@differentiable
def _log_conditional(counts: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return log P(n | m) for the negative binomial field, and its derivative in each of `args`.

    `counts` is (n, m) with n ≥ m, and `args` is (g, k, q, a). For the means λ and μ, the shape a
    and the Gaussian correlation ρ,

        q = 1 − ρ²,    g = ρ² (λ − μ) / (a + μ),    k = q λ / a.

    After decoration the function returns the value alone.
    """
    value, *partials = in_blocks(log_conditional, (*counts, *args), _BLOCK)
    return value, tuple(partials)


def count_covariance(rho: Array, rate_i: Array, rate_j: Array, shape: Array) -> Array:
    """Return the covariance of two counts of the negative binomial field, elementwise.

    For rates λ ≤ μ and Gaussian correlation ρ it is ρ² (λ − I + λ μ / shape), where I is the
    contour integral `special.lauricella.mean_excess`.
    """
    rho, rate_i, rate_j, shape = jnp.broadcast_arrays(*floats(rho, rate_i, rate_j, shape))
    swap = rate_i > rate_j
    low, high = jnp.where(swap, rate_j, rate_i), jnp.where(swap, rate_i, rate_j)
    r, q = rho * rho, (1 - rho) * (1 + rho)
    needed = (r > 0) & (q > 0) & (low > 0)
    args = (low - high) / shape, q * low / shape * (1 + high / shape), q, shape
    value = r * (low - _mean_excess((needed,), args) + low * high / shape)
    return jnp.where((q >= 0) & (low >= 0) & (shape > 0), value, jnp.nan)


@differentiable
def _mean_excess(fixed: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return the integral I in the negative binomial covariance, and its derivatives in `args`.

    For rates λ ≤ μ, the shape a and the Gaussian correlation ρ, that covariance is
    ρ² (λ − I + λ μ / a). `args` is (g, k, q, a), where

        q = 1 − ρ²,    g = (λ − μ) / a,    k = q (λ / a)(1 + μ / a).

    `fixed` holds a mask of the elements that are needed, and the others get 0. After decoration the
    function returns the value alone.
    """
    zeros = (jnp.zeros_like(args[0]),) * 5
    value, *partials = evaluate_where(fixed[0], mean_excess, args, zeros, _BLOCK)
    return value, tuple(partials)
