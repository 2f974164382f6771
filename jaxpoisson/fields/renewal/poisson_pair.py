"""The joint probability of two counts of the Poisson field.

The work is in the dependence term, log P(n, m) less the two Poisson log-probabilities. For n ≥ m,
with r = ρ², q = 1 − r, x = λᵢ/q and y = λⱼ/q, it is

    −r (x + y) − m log q + log[Φ(n − m + 1, n + 1; r x, r x y)
                               + 1{n = m} r y / (n + 1) Φ(1, n + 2; r y, r x y)].

Φ is Humbert's confluent function. This equals Theorem 2 of Morales-Navarrete, Bevilacqua,
Caamaño-Carrillo and Castro (2024), but has only positive terms; see docs/model.md. In the code,
`lam` is the rate λᵢ of the larger count, `mu` is λⱼ, and `by_x` is a derivative in x.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxpoisson.arrays import floats, on_cpu
from jaxpoisson.fields.margins import Observed, Poisson
from jaxpoisson.special.differentiable import differentiable
from jaxpoisson.special.elementwise import Arrays, gather, in_steps, packed
from jaxpoisson.special.humbert_contour import contour_where, log_integral
from jaxpoisson.special.humbert_series import humbert_series, is_short

_BLOCK = 128  # pairs that share a loop


def pair_logpmf(a: Observed[Poisson], b: Observed[Poisson], rho: Array) -> Array:
    """Return the joint log-probability of two counts of the Poisson field.

    `rho` is the correlation of the underlying Gaussian field, and all arguments broadcast. The
    result is the sum of the two marginal log-probabilities, which the observations hold, and a term
    for their dependence.
    """
    independent = a.logpmf + b.logpmf
    possible = jnp.isfinite(independent)
    n, m, rate_i, rate_j = (
        jnp.where(possible, value, 0) for value in (a.count, b.count, a.margin.rate, b.margin.rate)
    )
    n, m, rate_i, rate_j, rho = jnp.broadcast_arrays(*floats(n, m, rate_i, rate_j, rho))
    joint = independent + _dependence((n, m), (rate_i, rate_j, rho))
    return jnp.where(possible, joint, jax.lax.stop_gradient(independent))


def dependence_with_partials(counts: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return log[P(n, m) / (P(n) P(m))] for the Poisson field, and its derivatives in `args`.

    `counts` is (n, m) and `args` is (rate_i, rate_j, rho). Each pair takes a series if that is
    short, and else a contour integral.
    """
    (count_i, count_j), (rate_i, rate_j, rho) = counts, args
    # The larger count goes first. Among equal counts the larger rate does, so that the second
    # series is never longer than the first.
    swap = (count_i < count_j) | ((count_i == count_j) & (rate_i < rate_j))
    n, m = jnp.maximum(count_i, count_j), jnp.minimum(count_i, count_j)
    lam, mu = jnp.where(swap, rate_j, rate_i), jnp.where(swap, rate_i, rate_j)
    r, q = rho * rho, (1 - rho) * (1 + rho)

    short = (q > 0) & is_short(n - m + 1, n + 1, r * lam / q, mu / q)
    parts = _by_series(short, n, m, lam, mu, r, jnp.where(q > 0, q, 1))
    parts = contour_where(~short, _by_contour, (n, m, lam, mu, q), parts)

    value, by_lam, by_mu, by_r = parts
    partials = jnp.where(swap, by_mu, by_lam), jnp.where(swap, by_lam, by_mu), 2 * rho * by_r
    return jnp.where(q >= 0, value, jnp.nan), partials


_dependence = differentiable(dependence_with_partials)  # which returns the value alone


def _by_series(
    needed: Array, n: Array, m: Array, lam: Array, mu: Array, r: Array, q: Array
) -> Arrays:
    """Return log[P(n, m) / (P(n) P(m))] by Humbert's series, and its derivatives in λ, μ and r.

    The counts n ≥ m have the rates λ = `lam` and μ = `mu`, and r = ρ² = 1 − q. All arguments are
    flat arrays, and the results are valid only where `needed` is true.
    """
    over_q = 1 / q
    x, y = lam * over_q, mu * over_q
    tie = needed & (n == m)
    # Both series go through one loop. The second is for ties alone, which are packed together.
    ties, rank = packed(tie)
    first = (n - m + 1, n + 1, r * x, y)
    second = (jnp.ones_like(n), n + 2, r * y, x)
    in_use = jnp.concatenate([needed, jnp.arange(n.size, dtype=rank.dtype) <= rank[-1]])
    b, c, u, w = (
        jnp.where(in_use, jnp.concatenate([one, gather(two, ties)]), idle)
        for one, two, idle in zip(first, second, (0, 1, 0, 0), strict=True)
    )
    # A CPU goes in steps, so that the series' loop waits only for the slowest element of a step.
    count, zeros = n.size + rank[-1] + 1 if on_cpu() else None, (jnp.zeros_like(c),) * 3
    sums = in_steps(humbert_series, (b, c, u, w), count, min(c.size, _BLOCK), otherwise=zeros)
    one, one_u, one_y = (part[: n.size] for part in sums)
    two, two_u, two_x = (gather(part, n.size + rank) for part in sums)

    weight = jnp.where(tie, 1 / (n + 1), 0)
    excess = one + weight * r * y * (1 + two)
    over_total = 1 / (1 + excess)
    by_rx = one_u * over_total - 1
    by_ry = weight * (1 + two + r * y * two_u) * over_total - 1
    by_x = r * (by_rx + weight * y * two_x * over_total)
    by_y = r * by_ry + one_y * over_total
    by_r = x * by_rx + y * by_ry + (m + x * by_x + y * by_y) * over_q
    value = jnp.log1p(excess) - r * (x + y) - m * jnp.log(q)
    return value, by_x * over_q, by_y * over_q, by_r


def _by_contour(n: Array, m: Array, lam: Array, mu: Array, q: Array) -> Arrays:
    """Return log[P(n, m) / (P(n) P(m))] by a contour integral, and its derivatives in λ, μ and r.

    The counts n ≥ m have the rates λ = `lam` and μ = `mu`, and r = ρ² = 1 − q. The cost does not
    depend on the arguments, and perfect correlation, q = 0, is allowed.
    """
    # At q = 0 both sites watch one Poisson process. The larger count then needs the larger rate,
    # and equal rates need equal counts. The integral has no saddle in those two cases.
    no_saddle = (q == 0) & (lam <= mu)
    same = no_saddle & (n == m)
    rate = jnp.where(no_saddle, (lam + mu) / 2, lam)
    over_rate = 1 / jnp.where(rate > 0, rate, 1)
    margin = gammaln(n + 1) + n * jnp.log(over_rate)

    lam, mu = jnp.where(no_saddle, 1, lam), jnp.where(no_saddle, 0, mu)
    tie = (n == m).astype(q.dtype)
    value, by_lam, by_mu, by_q = log_integral(n - m + 1, m, lam, mu, q, tie, thinned=True)
    # Equal rates are a kink, where each rate gets the mean of its two one-sided derivatives.
    by_either = jnp.where(same, (1 - n * over_rate) / 2, 0)
    return (
        margin + jnp.where(no_saddle, jnp.where(same, rate, -jnp.inf), value + mu),
        jnp.where(no_saddle, by_either, by_lam - n * over_rate),
        jnp.where(no_saddle, by_either, by_mu + 1),
        jnp.where(no_saddle, 0, -by_q),
    )
