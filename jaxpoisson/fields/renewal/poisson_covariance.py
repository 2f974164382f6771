"""The covariance of two counts of the Poisson field.

With r = ρ², q = 1 − r and rates λ ≤ μ it is r λ S, where the shared fraction S is

    1 − exp(−x − y) Φ(2, 2; x, x y),  x = λ/q,  y = μ/q,

or 1 − exp(−z)(I₀(z) + I₁(z)) with z = 2λ/q when the rates are equal. Φ is Humbert's confluent
function. These are forms of Theorem 1 and Corollary 1 of Morales-Navarrete, Bevilacqua,
Caamaño-Carrillo and Castro (2024).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e, i1e
from jax.typing import ArrayLike

from jaxpoisson.arrays import floats, require_correlation, require_rate, safe_sqrt
from jaxpoisson.special.differentiable import differentiable
from jaxpoisson.special.elementwise import Arrays, evaluate_where
from jaxpoisson.special.humbert_contour import contour_where, log_integral
from jaxpoisson.special.humbert_series import humbert_series, is_short

_BLOCK = 256  # pairs that share a loop

_SMALL = 0.125  # the z below which the Bessel form cancels, and a Taylor series replaces it

# The Taylor coefficients of S = 1 − ₁F₁(1/2; 2; −2z), from the first power of z up.
_K = np.arange(12)
_TAYLOR = -np.cumprod(-(2 * _K + 1) / ((_K + 1) * (_K + 2)))


def count_correlation(rho: ArrayLike, rate_i: ArrayLike, rate_j: ArrayLike | None = None) -> Array:
    """Return the correlation of the counts at two sites of a Poisson field.

    Args:
        rho: The correlation of the underlying Gaussian field, from −1 to 1.
        rate_i, rate_j: The mean counts. Without `rate_j` both sites have the rate `rate_i`.

    The arguments broadcast. At rate 0 the result is the limit as the rate falls to 0.

    Returns:
        The correlations, in the shape of the arguments.

    Example:
        >>> print(jp.count_correlation(0.8, 2.0).round(3))
        0.489

    References:
        Theorem 1 of Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro, Journal of the
        American Statistical Association, doi:10.1080/01621459.2022.2140053.
    """
    require_correlation(rho)
    require_rate("rate_i", rate_i)
    if rate_j is None:
        return _equal_correlation(*floats(rho, rate_i))
    require_rate("rate_j", rate_j)
    return _unequal_correlation(*floats(rho, rate_i, rate_j))


def count_covariance(rho: Array, rate_i: Array, rate_j: Array, *, equal: bool) -> Array:
    """Return the covariance of two counts of the Poisson field, elementwise.

    With the Gaussian correlation ρ, q = 1 − ρ² and the rates λ ≤ μ, it is

        ρ² λ [1 − exp(−x − y) Φ(2, 2; x, x y)],    x = λ/q,  y = μ/q,

    where Φ is Humbert's confluent function. `equal` selects a cheaper formula for equal rates, and
    evaluates it at the mean of the two.
    """
    # Beyond a kernel's support ρ and its derivatives vanish, so S is not needed there.
    if equal:
        rho, rate = jnp.broadcast_arrays(*floats(rho, (rate_i + rate_j) / 2))
        return rho * rho * rate * _shared_fraction_equal((rho != 0,), (rate, rho))
    rho, low, high = _ordered(*floats(rho, rate_i, rate_j))
    return rho * rho * low * _shared_fraction((rho != 0,), (low, high, rho))


def _ordered(*inputs: Array) -> Arrays:
    """Return (rho, smaller rate, larger rate), broadcast, from (rho, rate_i, rate_j)."""
    rho, rate_i, rate_j = jnp.broadcast_arrays(*inputs)
    swap = rate_i > rate_j
    return rho, jnp.where(swap, rate_j, rate_i), jnp.where(swap, rate_i, rate_j)


@jax.jit
def _equal_correlation(*inputs: Array) -> Array:
    """Return the correlation of two Poisson-field counts of one rate, from (rho, rate)."""
    rho, rate = jnp.broadcast_arrays(*inputs)
    return rho * rho * _shared_fraction_equal((jnp.ones(rho.shape, bool),), (rate, rho))


@differentiable
def _shared_fraction_equal(fixed: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return S = Cov / (ρ² λ) for two Poisson-field counts of rate λ, and its derivatives.

    `args` is (λ, ρ), and the derivatives are in those. `fixed` holds a mask of the elements that
    are needed. After decoration the function returns the value alone.
    """
    (needed,), (rate, rho) = fixed, args
    q = (1 - rho) * (1 + rho)
    over_q = 1 / jnp.where(q > 0, q, 1)
    z = 2 * rate * over_q
    limit = jnp.ones_like(z), jnp.zeros_like(z)
    value, slope = evaluate_where(needed & (q > 0), _bessel_form, (z,), limit, _BLOCK)
    value = jnp.where((q >= 0) & (rate >= 0), value, jnp.nan)
    return value, (2 * over_q * slope, 2 * rho * z * over_q * slope)


def _bessel_form(z: Array) -> Arrays:
    """Return S(z) = 1 − exp(−z) (I₀(z) + I₁(z)) and its derivative, exp(−z) I₁(z) / z."""
    small = z < _SMALL
    low, high = jnp.where(small, z, 0), jnp.where(small, 1, z)
    value = slope = jnp.zeros_like(z)
    for power, coefficient in reversed(list(enumerate(_TAYLOR.tolist(), start=1))):
        value, slope = (value + coefficient) * low, slope * low + power * coefficient
    bessel_slope = i1e(high) / high
    return (
        jnp.where(small, value, 1 - i0e(high) - high * bessel_slope),
        jnp.where(small, slope, bessel_slope),
    )


@jax.jit
def _unequal_correlation(*inputs: Array) -> Array:
    """Return the correlation of two Poisson-field counts, for the inputs (rho, rate_i, rate_j)."""
    rho, low, high = _ordered(*inputs)
    ratio = jnp.where(high == 0, 1, low / jnp.where(high == 0, 1, high))
    shared = _shared_fraction((jnp.ones(rho.shape, bool),), (low, high, rho))
    return rho * rho * safe_sqrt(ratio) * shared


@differentiable
def _shared_fraction(fixed: Arrays, args: Arrays) -> tuple[Array, Arrays]:
    """Return S = Cov / (ρ² λ) for two Poisson-field counts of rates λ ≤ μ, and its derivatives.

    `args` is (λ, μ, ρ), and the derivatives are in those. `fixed` holds a mask of the elements that
    are needed. After decoration the function returns the value alone.
    """
    (needed,), (low, high, rho) = fixed, args
    q = (1 - rho) * (1 + rho)
    over_q = 1 / jnp.where(q > 0, q, 1)
    x, y, two = low * over_q, high * over_q, jnp.full_like(q, 2)
    needed &= q > 0
    short = is_short(two, two, x, y)

    # The logarithm of 1 − S keeps full relative accuracy when the rates are tiny.
    excess, by_x, by_y = evaluate_where(
        needed & short, humbert_series, (two, two, x, y), (jnp.zeros_like(q),) * 3, _BLOCK
    )
    by_x, by_y = by_x / (1 + excess) - 1, by_y / (1 + excess) - 1
    by_q = -(x * by_x + y * by_y) * over_q
    parts: Arrays = jnp.log1p(excess) - x - y, by_x * over_q, by_y * over_q, by_q
    log_rest, by_low, by_high, by_q = contour_where(
        needed & ~short, _log_rest_by_contour, (low, high, q), parts
    )

    rest = jnp.where(q > 0, jnp.exp(log_rest), 0)
    value = jnp.where(q > 0, -jnp.expm1(log_rest), 1)
    value = jnp.where((q >= 0) & (low >= 0), value, jnp.nan)
    return value, (-rest * by_low, -rest * by_high, 2 * rho * rest * by_q)


def _log_rest_by_contour(low: Array, high: Array, q: Array) -> Arrays:
    """Return log(1 − S) by a contour integral, and its derivatives in `low`, `high` and `q`.

    S = Cov / (ρ² · low) for two counts of the Poisson field with rates low ≤ high, and q = 1 − ρ².
    """
    zero = jnp.zeros_like(q)
    value, by_low, by_high, by_q = log_integral(zero + 2, zero, low, high, q, zero, thinned=False)
    return value - jnp.log(low), by_low - 1 / low, by_high, by_q
