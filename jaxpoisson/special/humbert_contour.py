"""Humbert's function at a fixed cost, by a contour integral through its saddle point.

With R = r + q z and Γ(c) Φ written as a Hankel integral in s = λ R / q,

    I = 1/(2πi) ∫ exp(λ z − μ z / R) R⁻ᵐ z⁻ᵇ dz
      = Φ(b, b + m; r x, r x y) exp(−r x − y) λ^(b+m−1) / (Γ(b + m) qᵐ),    x = λ/q,  y = μ/q.

Nothing in the first line grows as q → 0, so the form holds up to perfect correlation.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.special.complex import Complex
from jaxpoisson.special.elementwise import Arrays, evaluate_where

_BLOCK = 8  # elements whose integrals are evaluated at once
_SADDLE_STEPS = 6  # fixed-point iterations for the saddle point

# The midpoint rule on the upper half of a hyperbola, in units of the saddle's width.
_STEP = 0.1  # the spacing of the nodes in the hyperbolic angle τ
_TILT = np.pi / 8  # the angle between the hyperbola's asymptote and the vertical
_TAU = (np.arange(48) + 0.5) * _STEP
_PATH = 2 * (np.sin(_TILT) * (1 - np.cosh(_TAU)) + 1j * np.cos(_TILT) * np.sinh(_TAU))
_WEIGHT = 2 * _STEP / np.pi * (1j * np.cos(_TILT) * np.cosh(_TAU) - np.sin(_TILT) * np.sinh(_TAU))


def contour_where(
    mask: Array, expand: Callable[..., Arrays], args: Arrays, otherwise: Arrays
) -> Arrays:
    """Return `expand(*args)` where `mask` is true, and `otherwise` elsewhere, for flat arrays.

    The chosen elements are evaluated in small blocks, of 8 on a CPU, which suits a function as
    costly as a contour integral.
    """
    return evaluate_where(mask, expand, args, otherwise, _BLOCK)


def log_integral(
    b: Array, m: Array, lam: Array, mu: Array, q: Array, tie: Array, *, thinned: bool
) -> Arrays:
    """Return the log of the contour integral I for Humbert's function, and its three derivatives.

        I = 1/(2πi) ∫ exp(λ z − μ z / R) R⁻ᵐ z⁻ᵇ dz,    R = r + q z.

    The derivatives of log I are in λ, μ and q. They hold the contour fixed, as Cauchy's theorem
    allows. All arrays are flat.

    Args:
        b, m: The two powers. The probability of the counts n ≥ m has b = n − m + 1.
        lam, mu: The rates λ and μ. They need λ > 0, and λ > μ if q = 0.
        q: 1 − ρ², for the correlation ρ of the Gaussian fields.
        tie: 1 for a pair of equal counts, and else 0. A tie needs λ ≥ μ and `thinned`. Its
            integrand gains the factor 1 + r μ q z / (R A), with A = q λ z + r (λ − μ), because the
            probability of equal counts is a sum of two Humbert functions.
        thinned: Whether r is 1 − q, as in a probability. Otherwise r is 1, as in a covariance.
    """
    b, m, lam, mu, q, tie = (column[:, None] for column in (b, m, lam, mu, q, tie))
    one_minus_r = q if thinned else jnp.zeros_like(q)
    z0, width = lax.stop_gradient(_saddle(b, m, lam, mu, q, one_minus_r))
    r, gap, excess = 1 - one_minus_r, lam - mu, q * z0 - one_minus_r
    r0 = r + q * z0
    over_r0 = 1 / r0
    # λ − μ/R₀ and λ − μ r/R₀², each in the form that does not cancel.
    close = mu < 2 * lam
    level = jnp.where(close, gap + mu * excess * over_r0, lam - mu * over_r0)
    near_slope = gap + mu * over_r0 * (excess * (1 + over_r0) + one_minus_r * over_r0)
    slope = z0 * jnp.where(close, near_slope, lam - mu * r * over_r0 * over_r0)
    peak = z0 * level - m * jnp.log(r0) - (b - 1) * jnp.log(z0)

    # On the contour z = z₀ (1 + ζ) and R = R₀ (1 + p ζ). Large terms cancel algebraically.
    zeta = Complex.of(_PATH[None], q.dtype) * width
    p = q * z0 * over_r0
    curvature = mu * r * z0 * over_r0 * over_r0 * p
    r0_over_r = (zeta * p + 1).reciprocal()
    exponent = (
        zeta * (zeta * r0_over_r * curvature + slope) - (zeta * p).log1p() * m - zeta.log1p() * b
    )
    term = (exponent + Complex.of(np.log(_WEIGHT)[None], q.dtype)).exp().stored()

    z, over_r = (zeta + 1) * z0, r0_over_r * over_r0
    z_over_r = z * over_r
    log_r_by_q = z_over_r - over_r if thinned else z_over_r
    whole = term
    if thinned:
        over_a = (z * (q * lam) + jnp.where(tie > 0, r * gap, 1)).reciprocal()
        base = term * z_over_r * over_a * tie
        tie_term = base * (r * mu * q)
        whole = term + tie_term
    sums = [whole, whole * z, whole * z_over_r * -1, whole * log_r_by_q * (z_over_r * mu - m)]
    if thinned:
        sums[1] -= tie_term * over_a * (z * q + r)
        sums[2] += (base * q + tie_term * over_a) * r
        sums[3] += base * ((r - q) * mu) - tie_term * (log_r_by_q + (z * lam - gap) * over_a)
    ones = jnp.ones(len(_PATH), q.dtype)
    total, *partials = (jnp.matmul(part.imag, ones, precision="highest") for part in sums)
    return peak[:, 0] + jnp.log(width[:, 0] * total), *(part / total for part in partials)


def _saddle(b: Array, m: Array, lam: Array, mu: Array, q: Array, one_minus_r: Array) -> Arrays:
    """Return the saddle point z of exp(λ z − μ z / R) R⁻ᵐ z⁻ᵇ, and the saddle's relative width.

    Here R = r + q z, with r = 1 − `one_minus_r`. The saddle is the minimum on the positive axis,
    and the width is 1 / (z √φ″) for the log φ of the function. The saddle solves a cubic in R.
    Dividing out its negative root leaves a quadratic with one slowly varying coefficient k between
    1/2 and 1, which a few substitutions settle.
    """
    r = 1 - one_minus_r
    half = q * m / 2
    left = r * mu / (half + jnp.sqrt(half * half + r * lam * mu))  # minus the negative root
    left = jnp.where(r * mu > 0, left, 0)
    offset = r * (lam - mu - one_minus_r * lam - q * m) / (r + left)

    def refine(_: Array, z: Array) -> Array:
        bk = b / (1 + left / (r + q * z))
        linear = offset - bk * q
        root = jnp.sqrt(linear * linear + 4 * q * lam * bk * r)
        return jnp.where(linear > 0, 2 * bk * r / (linear + root), (root - linear) / (2 * q * lam))

    z = lax.fori_loop(0, _SADDLE_STEPS, refine, b / lam)
    big_r = r + q * z
    p = q * z / big_r
    return z, lax.rsqrt(2 * mu * r * (z / big_r) / big_r * p + m * p * p + b)
