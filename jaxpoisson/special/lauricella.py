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

_BISECTIONS = 20

# The midpoint rule in t, at a hyperbolic angle with an even and a stretched part. Both grow as the
# integrand's power-law decay slows. The constants minimise the error over random arguments.
_NODES = 40
_CUBIC = 0.43  # the share of t³ in the stretched part; the rest is t⁷
_EVEN, _STRETCHED = (4.37, 2.83), (0.28, 16.7)
_SLOW_DECAY, _FAR = 6.0, 0.25  # a power, and a q below which the singularities lie far out
_WIDTH, _SAFE_LEAN, _MOST_LEAN, _LEAN_RATE = 1.72, 0.4, 0.64, 1.35


@dataclass(frozen=True)
class Integrand:
    """The arguments of I, as flat arrays."""

    b: Array
    m: Array
    g: Array
    k: Array
    q: Array
    a: Array
    c: int

    @property
    def r(self) -> Array:
        return 1 - self.c * self.q

    def peak(self, w: Array) -> Array:
        """The log of w times the integrand."""
        level = (1 - self.b) * jnp.log(w) - (self.a + self.m) * jnp.log1p(self.expansion(w)[0])
        if not self.c:
            return level
        return level + self.m * jnp.log((1 + self.k * (1 - w)) / (self.r + self.q * w))

    def root(self) -> Array:
        """The positive root of 1 + E."""
        constant, linear = self.r + self.c * self.g, self.q + self.c * self.k - self.g
        constant = jnp.maximum(constant, 0)  # below 0 only by rounding, where r is tiny
        root = jnp.hypot(linear, 2 * jnp.sqrt(self.k * constant))
        return jnp.where(linear > 0, (linear + root) / (2 * self.k), 2 * constant / (root - linear))

    def expansion(self, w: Array) -> Arrays:
        """E at w, and the p, e₁, e₂ and f that describe the point w (1 + ζ).

        There R has grown by the factor 1 + p ζ, C by 1 − f ζ, and 1 + E by
        1 + ζ (e₁ − e₂ ζ) / (1 + p ζ).
        """
        g, k, q, rest = self.g, self.k, self.q, self.c - w
        over_r = 1 / (self.r + q * w)
        e = rest * (g + k * w) * over_r
        scale = w * over_r / (1 + e)
        first = (k * (rest - w) - g - e * q) * scale
        return e, q * w * over_r, first, k * w * scale, k * w / (1 + k * rest)

    def slopes(self, w: Array, root: Array) -> Arrays:
        """The first three derivatives of the log integrand, in units of w.

        A simple pole is added at the root, which keeps the saddle off a weak branch point.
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
        """Where the integrand is least on the positive axis.

        In the marked elements it has the factor 1/(1 − w), and the search keeps to one side of 1.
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
    """log P(n | m) for n ≥ m, and its derivatives in g, k, q and a.

    It is I with b = n − m + 1. Equal counts need g ≥ 0, and a further factor 1 + r/R − g/(g + k w).
    At n = 0 that integrand hardly decays, so the factor 1/(1 − w) takes its place: summing w⁻ᵇ over
    b ≥ 2 gives P(n > 0 | 0) from a contour to the right of 1, and P(0 | 0) from one to the left.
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
        real, imag, by_pole, by_r = lax.cond(jnp.any(n == m), with_factors, lambda: plain)
        total, by_g, by_k, by_q, by_a = nodes.integrals(f, Complex(real, imag))
        return [total, by_g - f.k * by_pole, by_k + f.g * by_pole, by_q - by_r, by_a]

    peak, (total, *partials) = f.peak(w), _refined(held, sums)
    size = jnp.exp(jnp.where(complement, peak, 0))
    value = jnp.where(complement, jnp.log1p(size * total), peak + jnp.log(total))
    return value, *(size * part / (complement + size * total) for part in partials)


def mean_excess(g: Array, k: Array, q: Array, a: Array) -> Arrays:
    """I for c = 0, b = 2 and m = 0, and its derivatives in g, k, q and a."""
    zero = jnp.zeros_like(q)
    held = Integrand(zero + 2, zero, *lax.stop_gradient((g, k, q, a)), c=0)
    root = held.root()
    w = held.saddle(root, zero > 0, zero > 0)
    f = Integrand(held.b, zero, g, k, q, a, c=0)

    def sums(shift: Array) -> list[Array]:
        nodes = _Nodes.on(f, w, *_path(held, w, root, zero, shift))
        return nodes.integrals(f, nodes.term)

    return tuple(jnp.exp(f.peak(w)) * part for part in _refined(held, sums))


def _refined(f: Integrand, sums: Callable[[Array], list[Array]]) -> list[Array]:
    """The five sums, on twice the nodes if an integrand still counts at its far singularities."""
    passes = 1 + jnp.any((f.a + f.b < _SLOW_DECAY) & (f.q < _FAR)).astype(jnp.int32)

    def add(k: Array, totals: list[Array]) -> list[Array]:
        parts = sums(((k + 0.5) / passes).astype(f.q.dtype))
        return [total + part / passes for total, part in zip(totals, parts, strict=True)]

    return lax.fori_loop(jnp.int32(0), passes, add, [jnp.zeros_like(f.q)] * 5)


def _path(
    f: Integrand, w: Array, root: Array, pole: Array, shift: Array
) -> tuple[Complex, Complex]:
    """The nodes ζ on the upper half of the contour w (1 + ζ), a row each, and their weights."""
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
    shrink = 1 / grow
    cosh, sinh = (grow + shrink) / 2, (grow - shrink) / 2
    step = Complex(across * sinh, up * cosh) * ((even + stretched * slope) / (_NODES * np.pi))
    return Complex(across * (cosh - 1), up * sinh).stored(), step


@dataclass(frozen=True)
class _Nodes:
    """The integrand on the contour, relative to its peak, and what its derivatives need."""

    e: Array  # E at the saddle
    z: Complex
    term: Complex  # with the weight of its node
    gain: Complex  # 1 + E over its value at the saddle, less 1
    log_gain: Complex
    over_r: Complex
    over_c: Complex
    over_q: Complex  # 1 / (R (1 + E))

    @staticmethod
    def on(f: Integrand, w: Array, zeta: Complex, step: Complex) -> "_Nodes":
        e, *ratios = f.expansion(w)
        r0, c0 = f.r + f.q * w, 1 + f.k * (f.c - w)
        p, e1, e2, shrink = (ratio[None] for ratio in ratios)
        r_ratio, q_gain = zeta * p + 1, zeta * (zeta * -e2 + e1)
        over_r, over_c = r_ratio.reciprocal(), (zeta * -shrink + 1).reciprocal()
        gain, q_ratio = (q_gain * over_r).stored(), r_ratio + q_gain
        log_gain = gain.log1p().stored()
        exponent = log_gain * -f.a[None] - (zeta + 1).log() * f.b[None]
        if f.c:
            exponent -= (q_ratio * over_c).stored().log() * f.m[None]
        return _Nodes(
            e, (zeta + 1) * w[None], (exponent.exp() * step).stored(), gain, log_gain,
            over_r * (1 / r0)[None], over_c * (1 / c0)[None],
            q_ratio.reciprocal() * (1 / (r0 * (1 + e)))[None],
        )  # fmt: skip

    def integrals(self, f: Integrand, terms: Complex) -> list[Array]:
        """The sum of `terms`, and its derivatives in g, k, q and a through `self.term`."""
        lever = terms * (self.z * -1 + f.c)
        pull = (lever * self.over_q).stored()
        total, plain = _integrate(terms), _integrate(pull)
        by_k = -(f.a + f.m) * _integrate(pull * self.z)
        if f.c:
            by_k += f.m * _integrate(lever * self.over_c)
        by_q = (f.m - f.a * self.e) * plain - f.a * (1 + self.e) * _integrate(pull * self.gain)
        by_a = -jnp.log1p(self.e) * total - _integrate(terms * self.log_gain)
        return [total, -(f.a + f.m) * plain, by_k, by_q, by_a]


def _integrate(terms: Complex) -> Array:
    return jnp.ones(_NODES, terms.imag.dtype) @ terms.imag
