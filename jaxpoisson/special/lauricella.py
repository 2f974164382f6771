"""The contour integral behind the negative binomial field: a case of Lauricella's F_D.

With R = r + q w, C = 1 + k (c − w) and E = (c − w)(g + k w) / R,

    I = 1/(2πi) ∮ (C / R)ᵐ (1 + E)^(−a−m) w⁻ᵇ dw.

The pair probability has c = 1 and r = 1 − q, and the covariance has c = 0 and r = 1. Every
singularity is real. The contour crosses the axis at the saddle between 0 and the positive root of
1 + E, and leaves along a hyperbola that leans to the side on which the integrand dies faster.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.special.complex import Complex
from jaxpoisson.special.elementary import exp_of, stored
from jaxpoisson.special.elementwise import Arrays
from jaxpoisson.special.loops import unless_spared

_BISECTIONS = 20  # steps of the search for the saddle point

# The contour is integrated by the midpoint rule in t, from 0 to 1. The hyperbolic angle at t has an
# even part, linear in t, and a stretched part. The size of each is base + gain / power, where power
# is the exponent of the integrand's decay. The constants minimise the error over random arguments.
_NODES = 40  # the number of midpoints
_CUBIC = 0.43  # the share of t³ in the stretched part; the rest is t⁷
_EVEN = (4.37, 2.83)  # the base and the gain of the even part
_STRETCHED = (0.28, 16.7)  # the base and the gain of the stretched part
_SLOW_DECAY = 6.0  # the a + b below which the integrand decays slowly
_FAR = 0.25  # the q below which the singularities lie far out
_WIDTH = 1.72  # the scale of the hyperbola, in widths of the saddle
# The lean is the sine of the angle between the hyperbola's asymptote and the vertical.
_SAFE_LEAN = 0.4  # a lean that is allowed for any m
_MOST_LEAN = 0.64  # the largest lean
_LEAN_RATE = 1.35  # how fast the lean grows with the skewness of the saddle


@dataclass(frozen=True)
class Integrand:
    """The function (C / R)ᵐ (1 + E)^(−a−m) w⁻ᵇ of w, which is integrated along a contour.

    Here R = r + q w, C = 1 + k (c − w) and E = (c − w)(g + k w) / R. The integral gives a
    probability of two negative binomial counts if c = 1, and part of their covariance if c = 0. The
    other parameters are flat arrays with an element for each pair of sites. The negative binomial
    shape is a, and q = 1 − ρ².
    """

    b: Array
    m: Array
    g: Array
    k: Array
    q: Array
    a: Array
    c: int

    @property
    def r(self) -> Array:
        """The constant term of R = r + q w, which is 1 − q if c = 1, and 1 if c = 0."""
        return 1 - self.c * self.q

    def peak(self, w: Array) -> Array:
        """Return the log of w times the integrand at a real point w, such as the saddle."""
        level = (1 - self.b) * jnp.log(w) - (self.a + self.m) * jnp.log1p(self.expansion(w)[0])
        if not self.c:
            return level
        return level + self.m * jnp.log((1 + self.k * (1 - w)) / (self.r + self.q * w))

    def root(self) -> Array:
        """Return the positive w at which 1 + E = 0, where the integrand is singular.

        Here E = (c − w)(g + k w) / (r + q w).
        """
        constant, linear = self.r + self.c * self.g, self.q + self.c * self.k - self.g
        constant = jnp.maximum(constant, 0)  # below 0 only by rounding, where r is tiny
        root = jnp.hypot(linear, 2 * jnp.sqrt(self.k * constant))
        return jnp.where(linear > 0, (linear + root) / (2 * self.k), 2 * constant / (root - linear))

    def expansion(self, w: Array) -> Arrays:
        """Return (E, p, e₁, e₂, f), which describe the integrand's factors around a real point w.

        The factors are R = r + q w, C = 1 + k (c − w) and 1 + E, with E = (c − w)(g + k w) / R. The
        E returned is the value at w. From w to w (1 + ζ), R is multiplied by exactly 1 + p ζ, C by
        1 − f ζ, and 1 + E by

            1 + ζ (e₁ − e₂ ζ) / (1 + p ζ).
        """
        g, k, q, rest = self.g, self.k, self.q, self.c - w
        over_r = 1 / (self.r + q * w)
        e = rest * (g + k * w) * over_r
        scale = w * over_r / (1 + e)
        first = (k * (rest - w) - g - e * q) * scale
        return e, q * w * over_r, first, k * w * scale, k * w / (1 + k * rest)

    def slopes(self, w: Array, root: Array) -> Arrays:
        """Return the first three derivatives of the log integrand at w, times w, w² and w³.

        The integrand is first divided by `root` − w, where `root` is its branch point on the
        positive axis. That pole keeps the saddle away from the branch point, which may be weak.
        """
        _, p, e1, e2, f = self.expansion(w)
        a, b, m, s, pole = self.a, self.b, self.m, e1 + p, w / (root - w)
        third = a * (e1 * (s * s + s * p + p * p) + 3 * e2 * s) + m * (s**3 + 3 * e2 * s + f**3)
        return (
            pole - a * e1 - m * (s + f) - b,
            pole**2 + a * (e1 * (s + p) + 2 * e2) + m * (s * s + 2 * e2 - f * f) + b,
            2 * (pole**3 - third - b),
        )

    def saddle(self, root: Array, left: Array, right: Array) -> Array:
        """Return the saddle point: the w between 0 and `root` at which the integrand is least.

        It is found by bisection on the first derivative from `slopes`. Where the mask `left` or
        `right` is true, the integrand has the further factor 1 / (1 − w), and the search keeps to
        that side of w = 1.
        """
        low, high = jnp.where(right, 1, jnp.zeros_like(root)), jnp.where(left, 1, root)

        def point(odds: Array) -> Array:
            return low + (high - low) * odds / (1 + odds)

        def bisect(_: Array, state: Arrays) -> Arrays:
            odds, factor = state
            w = point(odds)
            falling = self.slopes(w, root)[0] < jnp.where(left | right, w / (w - 1), 0)
            falling &= odds < 0.01 / jnp.finfo(w.dtype).eps  # beyond, w rounds to the root
            return odds * jnp.where(falling, factor, 1 / factor), jnp.sqrt(factor)

        start = jnp.ones_like(root), jnp.asarray(np.exp(24), root.dtype)
        return point(lax.fori_loop(0, _BISECTIONS, bisect, start)[0])


def log_conditional(n: Array, m: Array, g: Array, k: Array, q: Array, a: Array) -> Arrays:
    """Return log P(N₁ = n | N₂ = m) in the negative binomial field, and its four derivatives.

    The arguments are flat arrays, with n ≥ m. For the means λ and μ, the shape a and the Gaussian
    correlation ρ, they are q = 1 − ρ², g = ρ² (λ − μ) / (a + μ) and k = q λ / a. The derivatives
    are in g, k, q and a. With r = ρ², R = r + q w and b = n − m + 1, the probability is

        1/(2πi) ∮ ((1 + k (1 − w)) / R)ᵐ (1 + (1 − w)(g + k w) / R)^(−a−m) w⁻ᵇ dw.

    Equal counts need g ≥ 0, and a further factor 1 + r/R − g/(g + k w). At n = 0 that integrand
    hardly decays, so the factor 1/(1 − w) takes its place: summing w⁻ᵇ over b ≥ 2 gives
    P(n > 0 | 0) from a contour to the right of 1, and P(0 | 0) from one to the left.
    """
    zero, tie = n == 0, (n == m) & (n > 0)
    held = Integrand(*lax.stop_gradient((n - m + 1, m, g, k, q, a)), c=1)
    root = held.root()
    complement = zero & (root > 2) & (held.slopes(jnp.full_like(root, 2), root)[0] < 1)
    w = held.saddle(root, zero & ~complement, complement)
    f = Integrand(held.b, m, g, k, q, a, c=1)
    g, k, tied, empty = g[None], k[None], tie[None], zero[None]

    def sums(shift: Array) -> list[Array]:
        nodes = _Nodes.on(f, w, *_path(held, w, root, jnp.where(zero, w / (1 - w), 0), shift))
        z, term = nodes.z, nodes.term

        def with_factors() -> Arrays:
            pole = (z * jnp.where(tied, k, -1.0 * empty) + jnp.where(tied, g, 1)).reciprocal()
            factor = nodes.over_r * (tied * f.r[None]) + pole * jnp.where(tied, -g, 1) + tied * 1.0
            whole = term * factor
            squares = (tie * _integrate(term * z * x * x) for x in (pole, nodes.over_r))
            return whole.real, whole.imag, *squares

        plain = term.real, term.imag, jnp.zeros_like(q), jnp.zeros_like(q)
        real, imag, by_pole, by_r = unless_spared(jnp.any(n == m), with_factors, lambda: plain)
        total, by_g, by_k, by_q, by_a = nodes.integrals(f, Complex(real, imag))
        return [total, by_g - f.k * by_pole, by_k + f.g * by_pole, by_q - by_r, by_a]

    peak, (total, *partials) = f.peak(w), _with_enough_nodes(held, sums)
    size = jnp.exp(jnp.where(complement, peak, 0))
    value = jnp.where(complement, jnp.log1p(size * total), peak + jnp.log(total))
    return value, *(size * part / (complement + size * total) for part in partials)


def mean_excess(g: Array, k: Array, q: Array, a: Array) -> Arrays:
    """Return the integral I in the covariance of two negative binomial counts, and its derivatives.

    For the means λ ≤ μ, the shape a and the Gaussian correlation ρ, the covariance is
    ρ² (λ − I + λ μ / a). With q = 1 − ρ², g = (λ − μ) / a and k = q (λ / a)(1 + μ / a),

        I = 1/(2πi) ∮ (1 − w (g + k w) / (1 + q w))⁻ᵃ w⁻² dw.

    The arrays are flat, and the four derivatives are in g, k, q and a.
    """
    zero = jnp.zeros_like(q)
    held = Integrand(zero + 2, zero, *lax.stop_gradient((g, k, q, a)), c=0)
    root = held.root()
    w = held.saddle(root, zero > 0, zero > 0)
    f = Integrand(held.b, zero, g, k, q, a, c=0)

    def sums(shift: Array) -> list[Array]:
        nodes = _Nodes.on(f, w, *_path(held, w, root, zero, shift))
        return nodes.integrals(f, nodes.term)

    return tuple(jnp.exp(f.peak(w)) * part for part in _with_enough_nodes(held, sums))


def _with_enough_nodes(f: Integrand, sums: Callable[[Array], list[Array]]) -> list[Array]:
    """Return the quadrature sums for a contour integral and its four derivatives.

    `sums(shift)` gives them with each node at the fraction `shift` of its interval. As a rule that
    is 1/2. If any element of the integrand `f` decays slowly (a + b < 6) and has distant
    singularities (q < 1/4), the sums at 1/4 and 3/4 are averaged instead, which doubles the number
    of nodes.
    """
    passes = 1 + jnp.any((f.a + f.b < _SLOW_DECAY) & (f.q < _FAR)).astype(jnp.int32)

    def add(k: Array, totals: list[Array]) -> list[Array]:
        parts = sums(((k + 0.5) / passes).astype(f.q.dtype))
        return [total + part / passes for total, part in zip(totals, parts, strict=True)]

    return lax.fori_loop(jnp.int32(0), passes, add, [jnp.zeros_like(f.q)] * 5)


def _path(
    f: Integrand, w: Array, root: Array, pole: Array, shift: Array
) -> tuple[Complex, Complex]:
    """Return the nodes ζ on the upper half of the hyperbolic contour w (1 + ζ), and their weights.

    Both have shape (nodes, elements). The weights are the steps in ζ, divided by π.

    Args:
        f: The integrand.
        w: The saddle point.
        root: The integrand's branch point on the positive axis.
        pole: w / (1 − w) where the integrand has the factor 1 / (1 − w), and 0 elsewhere.
        shift: The position of each node within its interval, which is 1/2 for the midpoint rule.
    """
    _, second, third = f.slopes(w, root)
    # Leaning left, past a singularity of order m, lets it grow again by (1 − lean²)^(−m/2).
    most = jnp.clip(jnp.sqrt(1.5 / (1 + f.m * (third < 0))), _SAFE_LEAN, _MOST_LEAN)
    lean = (most * jnp.tanh(_LEAN_RATE * third * lax.rsqrt(second) / second))[None]
    width = _WIDTH * lax.rsqrt(second + pole * pole)[None]
    across, up = width * lean, width * jnp.sqrt(1 - lean * lean)

    slowness = 1 / (f.a + jnp.maximum(f.b + f.m - 1, 1))[None]
    even, stretched = (base + gain * slowness for base, gain in (_EVEN, _STRETCHED))
    stretched += (pole != 0)[None]  # the pole narrows the saddle, but does not shorten the tail
    t = (jnp.arange(_NODES, dtype=w.dtype)[:, None] + shift) / _NODES
    stretch = stored(_CUBIC * t**3 + (1 - _CUBIC) * t**7)
    slope = stored(3 * _CUBIC * t**2 + 7 * (1 - _CUBIC) * t**6)
    # In single precision the far nodes would overflow; by the limit they no longer count.
    angle = jnp.minimum(even * t + stretched * stretch, -0.18 * np.log(jnp.finfo(w.dtype).tiny))
    grow = exp_of(angle)
    decay = 1 / grow
    cosh, sinh = (grow + decay) / 2, (grow - decay) / 2
    step = Complex(across * sinh, up * cosh) * ((even + stretched * slope) / (_NODES * np.pi))
    return Complex(across * (cosh - 1), up * sinh).stored(), step


@dataclass(frozen=True)
class _Nodes:
    """The integrand at the nodes of the contour, and the factors that its derivatives need.

    The complex arrays have shape (nodes, elements).
    """

    e: Array  # E at the saddle
    z: Complex  # the nodes
    term: Complex  # the integrand over its value at the saddle, times the weight of the node
    gain: Complex  # 1 + E over its value at the saddle, less 1
    log_gain: Complex  # log(1 + gain)
    over_r: Complex  # 1 / R
    over_c: Complex  # 1 / C
    over_q: Complex  # 1 / (R (1 + E))

    @staticmethod
    def on(f: Integrand, w: Array, zeta: Complex, step: Complex) -> "_Nodes":
        """Evaluate the integrand `f` at the nodes w (1 + ζ), whose weights are `step`."""
        e, *ratios = f.expansion(w)
        r0, c0 = f.r + f.q * w, 1 + f.k * (f.c - w)
        p, e1, e2, c_slope = (ratio[None] for ratio in ratios)
        r_ratio, q_gain = zeta * p + 1, zeta * (zeta * -e2 + e1)
        over_r, over_c = r_ratio.reciprocal(), (zeta * -c_slope + 1).reciprocal()
        gain, q_ratio = (q_gain * over_r).stored(), r_ratio + q_gain
        log_gain = gain.log1p().stored()

        def with_all_logs() -> Arrays:
            exponent = log_gain * -f.a[None] - (zeta + 1).log() * f.b[None]
            if f.c:
                exponent -= (q_ratio * over_c).stored().log() * f.m[None]
            term = (exponent.exp() * step).stored()
            return term.real, term.imag

        def for_zeros() -> Arrays:  # m = 0 and b = 1, which need no further logarithm
            term = ((log_gain * -f.a[None]).exp() * (zeta + 1).reciprocal() * step).stored()
            return term.real, term.imag

        has_counts = jnp.any(f.m + f.b > 1)
        term = unless_spared(has_counts, with_all_logs, for_zeros) if f.c else with_all_logs()
        return _Nodes(
            e,
            (zeta + 1) * w[None],
            Complex(*term),
            gain,
            log_gain,
            over_r * (1 / r0)[None],
            over_c * (1 / c0)[None],
            q_ratio.reciprocal() * (1 / (r0 * (1 + e)))[None],
        )

    def integrals(self, f: Integrand, terms: Complex) -> list[Array]:
        """Return the contour integral of `terms`, and its derivatives in g, k, q and a.

        `terms` is `self.term`, perhaps times a further factor. The derivatives treat that factor as
        a constant. All five results are relative to w times the integrand at the saddle w.
        """
        # The slope is the derivative of log(1 + E) in g, which is (c − z) / (R (1 + E)).
        times_gap = terms * (self.z * -1 + f.c)
        times_slope = (times_gap * self.over_q).stored()
        total, slope_integral = _integrate(terms), _integrate(times_slope)
        by_k = -(f.a + f.m) * _integrate(times_slope * self.z)
        if f.c:
            by_k += f.m * _integrate(times_gap * self.over_c)
        by_q = (f.m - f.a * self.e) * slope_integral - f.a * (1 + self.e) * _integrate(
            times_slope * self.gain
        )
        by_a = -jnp.log1p(self.e) * total - _integrate(terms * self.log_gain)
        return [total, -(f.a + f.m) * slope_integral, by_k, by_q, by_a]


def _integrate(terms: Complex) -> Array:
    """Sum the imaginary parts of weighted terms over the nodes, which lie along the first axis.

    The contour is symmetric about the real axis, so this gives the whole integral from its upper
    half.
    """
    return jnp.matmul(jnp.ones(_NODES, terms.imag.dtype), terms.imag, precision="highest")
