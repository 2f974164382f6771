"""The joint probability of two counts of the Erlang field.

Let the two sites have the whole orders k and l, and let Q(n, m) be the Poisson field's joint
probability at the rates k λᵢ and l λⱼ. With h(t) = max(0, 1 − |t|), the counts a and b have

    P(a, b) = Σₙ Σₘ h(n / k − a) h(m / l − b) Q(n, m),

which has (2k − 1)(2l − 1) terms, all positive. For a real order it is averaged over k and l.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.arrays import Scalar, floats, take
from jaxpoisson.fields.margins import Observed, Poisson
from jaxpoisson.fields.margins.erlang import MOST_ORDER, Erlang, phase_weight, whole_orders
from jaxpoisson.fields.renewal.poisson_pair import dependence_with_partials
from jaxpoisson.special.differentiable import differentiable
from jaxpoisson.special.elementwise import Arrays, in_steps


class _Term(NamedTuple):
    """One number of arrivals that can give the count at a site, under one whole order."""

    arrivals: Array
    k: Array  # the whole order
    weight: Array  # the probability of that order, times that of the count given the arrivals
    by_order: Array  # the derivative of `weight` in the real order
    logpmf: Array  # the Poisson log-probability of the arrivals
    by_rate: Array  # its derivative in the site's rate


def pair_logpmf(a: Observed[Erlang], b: Observed[Erlang], rho: Array, order: Scalar) -> Array:
    """Return the joint log-probability of two counts of the Erlang field of this `order`.

    `rho` is the correlation of the underlying Gaussian field, and all arguments broadcast.
    """
    independent = a.logpmf + b.logpmf
    possible = jnp.isfinite(independent)
    values = (jnp.where(possible, x, 0) for x in (a.count, b.count, a.margin.rate, b.margin.rate))
    n, m, *args = jnp.broadcast_arrays(*floats(*values, rho, order))
    return jnp.where(possible, _joint((n, m), tuple(args)), lax.stop_gradient(independent))


def _term(count: Array, rate: Array, order: Array, number: Array) -> _Term:
    """Return the term with this `number` among those of a site, elementwise.

    With the lower whole order k, its 2k − 1 terms come first, and then the 2k + 1 of the upper one.
    A term beyond those, or one that cannot occur, has no weight and no derivative.
    """
    (lower, _), chances = whole_orders(order)
    is_upper = number >= 2 * lower - 1
    k = lower + is_upper
    excess = number - jnp.where(is_upper, 3 * lower - 1, lower - 1)
    logpmf = Poisson(k * rate).logpmf(k * count + excess)
    weight = jnp.where(logpmf > -jnp.inf, phase_weight(excess, k), 0)
    arrivals = jnp.where(weight > 0, k * count + excess, 0)
    return _Term(
        arrivals,
        k,
        weight * jnp.where(is_upper, chances[1], chances[0]),
        jnp.where(is_upper, weight, -weight),
        jnp.where(weight > 0, logpmf, -jnp.inf),
        arrivals / jnp.where(arrivals > 0, rate, 1) - k,
    )


def _sum(counts: Arrays, args: Arrays, with_partials: bool) -> tuple[Array, Arrays]:
    """Return log P(a, b) and, if they are wanted, its derivatives in `args`.

    `counts` is (a, b), and `args` is (λᵢ, λⱼ, ρ, order). The sums are kept relative to the largest
    term so far. At a whole order, the terms of the neighbouring order have no weight. They are then
    evaluated only as far as the derivative in the order needs them.
    """
    rate_i, rate_j, rho, order = args
    n_terms = 4 * lax.stop_gradient(whole_orders(order)[0][0]).max().astype(jnp.int32)
    numbers = jnp.arange(4 * (MOST_ORDER - 1), dtype=jnp.int32)
    firsts, seconds = (
        in_steps(jax.vmap(partial(_term, count, rate, order)), (numbers,), n_terms, 4, axis=0)
        for count, rate in zip(counts, (rate_i, rate_j), strict=True)
    )

    def add_pair(number: Array, state: Arrays) -> Arrays:
        first, second = take(firsts, number // n_terms), take(seconds, number % n_terms)
        weight = first.weight * second.weight
        by_order = first.by_order * second.weight + first.weight * second.by_order
        is_needed = (weight > 0) | (with_partials & (by_order != 0))

        def added() -> Arrays:
            rates = first.k * rate_i, second.k * rate_j
            value, partials = dependence_with_partials(
                (first.arrivals, second.arrivals), (*rates, rho)
            )
            value = jnp.where(is_needed, value + first.logpmf + second.logpmf, -jnp.inf)
            by_i, by_j, by_rho = (jnp.where(value > -jnp.inf, x, 0) for x in partials)
            slopes = first.by_rate + first.k * by_i, second.by_rate + second.k * by_j, by_rho
            parts = weight, *(weight * slope for slope in slopes), by_order
            top = lax.stop_gradient(jnp.maximum(state[0], value))
            kept, new = jnp.exp(state[0] - top), jnp.exp(value - top)
            return top, *(
                kept * total + new * x for total, x in zip(state[1:], parts, strict=False)
            )

        return lax.cond(is_needed.any(), added, lambda: state)

    zero = jnp.zeros_like(rho)
    start = zero + jnp.finfo(zero.dtype).min, *[zero] * (5 if with_partials else 1)
    top, total, *slopes = lax.fori_loop(jnp.int32(0), n_terms**2, add_pair, start)
    return top + jnp.log(total), tuple(x / jnp.where(total > 0, total, 1) for x in slopes)


_joint = differentiable(partial(_sum, with_partials=True), partial(_sum, with_partials=False))
