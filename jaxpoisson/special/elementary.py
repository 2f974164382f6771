"""The exponential, logarithm, arctangent, sine and cosine in plain arithmetic.

On a CPU, XLA calls the C library for these one number at a time, and gives up vector instructions
for the arithmetic around them. In a contour sum that costs a factor of several.
"""

from collections.abc import Callable
from functools import cache
from math import log, pi, sqrt, tan

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import Scalar
from jaxpoisson.special.elementwise import Arrays


@jax.custom_jvp
def stored(x: Array) -> Array:
    """Return x, in a form that XLA computes once and keeps in memory.

    XLA repeats cheap arithmetic for each operation that uses its result, but does not repeat a
    division. So x is divided by a number that rounds to 1.
    """
    return x / (1 + jnp.finfo(x.dtype).tiny * x)


stored.defjvps(lambda change, *_: change)


@cache
def _coefficients(function: Callable[..., np.ndarray], limit: float, degree: int) -> list[float]:
    """Return the coefficients, lowest first, of a polynomial P with function(x) ≈ x P(x²).

    P has the given `degree`, and interpolates at Chebyshev points for |x| up to `limit`.
    """

    def in_square(s: np.ndarray) -> np.ndarray:
        return function(np.sqrt(s)) / np.sqrt(s)

    series = np.polynomial.Chebyshev.interpolate(in_square, degree, [0, limit**2])
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


def _odd_polynomial(
    function: Callable[..., np.ndarray], x: Array, limit: float, degree: int
) -> Array:
    """Approximate an odd `function` with slope 1 at zero by a polynomial, for |x| up to `limit`.

    The polynomial is x P(x²), where P has the given `degree`.
    """
    terms: list[Scalar] = list(_coefficients(function, limit, degree)[1:])
    power = x * x
    while len(terms) > 1:  # Estrin's scheme, whose products do not wait for each other
        odd = terms[len(terms) // 2 * 2 :]
        terms = [a + b * power for a, b in zip(terms[::2], terms[1::2], strict=False)] + odd
        power = power * power
    return x + x * (x * x) * terms[0]


@jax.custom_jvp
def exp_of(x: Array) -> Array:
    """Return exp(x) for |x| below 80, as a power of 2 times a Padé approximant.

    The result is a quotient, which XLA computes only once instead of again for every use.
    """
    info = jnp.finfo(x.dtype)
    twos = lax.round(x / log(2), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - twos * log(2)
    exponent = (twos.astype(jnp.int32) + info.maxexp - 1).astype(f"int{info.bits}")
    square = rest * rest
    even = 665280 + square * (75600 + square * (840 + square))
    odd = rest * (332640 + square * (10080 + square * 42))
    return lax.bitcast_convert_type(exponent << info.nmant, x.dtype) * (even + odd) / (even - odd)


exp_of.defjvps(lambda change, value, _: change * value)


@jax.custom_jvp
def log_of(x: Array, excess: Array) -> Array:
    """Return log x, for a positive x that is not subnormal.

    `excess` is x − 1, which the caller may know more accurately than x. It is used near x = 1.
    """
    info = jnp.finfo(x.dtype)
    whole, bias = jnp.dtype(f"int{info.bits}"), info.maxexp - 1
    exponent = lax.bitcast_convert_type(x * sqrt(2), whole) >> info.nmant
    power = lax.bitcast_convert_type(exponent << info.nmant, x.dtype)
    ratio = jnp.where(power == 1, excess, x - power) / (x + power)
    twos = (exponent.astype(jnp.int32) - bias).astype(x.dtype)
    return 2 * _odd_polynomial(np.arctanh, ratio, 3 - 2 * sqrt(2), 8) + log(2) * twos


log_of.defjvps(lambda change, _, x, __: change / x, None)


@jax.custom_jvp
def angle(x: Array, y: Array) -> Array:
    """Return the argument of the complex number x + i y, from −π to π, as `arctan2(y, x)` does."""
    across, up = jnp.abs(x), jnp.abs(y)
    flat, steep = up < tan(pi / 8) * across, across < tan(pi / 8) * up
    top = jnp.where(flat, up, jnp.where(steep, -across, up - across))
    bottom = jnp.where(flat, across, jnp.where(steep, up, up + across))
    rest = _odd_polynomial(np.arctan, top / bottom, tan(pi / 8), 11)
    first = jnp.where(flat, rest, jnp.where(steep, rest + pi / 2, rest + pi / 4))
    upper = jnp.where(x < 0, pi - first, first)
    return jnp.where(y < 0, -upper, upper)


@angle.defjvp
def _angle_rule(args: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    """Return the argument of x + i y, and its tangent (x dy − y dx) / (x² + y²)."""
    (x, y), (dx, dy) = args, tangents
    return angle(x, y), (x * dy - y * dx) / (x * x + y * y)


@jax.custom_jvp
def cos_sin(x: Array) -> tuple[Array, Array]:
    """Return cos x and sin x, with an absolute error that grows as the rounding error of x does."""
    turns = x / (2 * pi)
    size = 2 * pi * (turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN))
    folded = jnp.where(size > pi / 2, pi - size, jnp.where(size < -pi / 2, -pi - size, size))
    return _odd_polynomial(np.sin, pi / 2 - jnp.abs(size), pi / 2, 8), _odd_polynomial(
        np.sin, folded, pi / 2, 8
    )


@cos_sin.defjvp
def _cos_sin_rule(
    args: Arrays, tangents: Arrays
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Return (cos x, sin x), and their tangents (−sin x dx, cos x dx)."""
    cos, sin = cos_sin(*args)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
