"""The exponential, logarithm, arctangent, sine and cosine in plain arithmetic.

On a CPU, XLA calls the C library for these one number at a time, and gives up vector instructions
for the arithmetic around them. In a contour sum that costs a factor of several.
"""

from collections.abc import Callable
from functools import cache
from math import log, pi, sqrt, tan
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.special.elementwise import Arrays


@jax.custom_jvp
def stored(x: Array) -> Array:
    """x itself. XLA keeps a quotient in memory, where it would redo other work for each user."""
    return x / (1 + jnp.finfo(x.dtype).tiny * x)


stored.defjvps(lambda change, *_: change)


@cache
def _coefficients(function: Callable[..., np.ndarray], limit: float, degree: int) -> list[Any]:
    def in_square(s: np.ndarray) -> np.ndarray:
        return function(np.sqrt(s)) / np.sqrt(s)

    series = np.polynomial.Chebyshev.interpolate(in_square, degree, [0, limit**2])
    return series.convert(kind=np.polynomial.Polynomial).coef.tolist()


def _odd(function: Callable[..., np.ndarray], x: Array, limit: float, degree: int) -> Array:
    """An odd function with slope 1 at zero, for |x| up to `limit`."""
    terms: list[Any] = _coefficients(function, limit, degree)[1:]
    power = x * x
    while len(terms) > 1:  # Estrin's scheme, whose products do not wait for each other
        odd = terms[len(terms) // 2 * 2 :]
        terms = [a + b * power for a, b in zip(terms[::2], terms[1::2], strict=False)] + odd
        power = power * power
    return x + x * (x * x) * terms[0]


@jax.custom_jvp
def exp_of(x: Array) -> Array:
    """exp(x) for |x| below 80. It is a quotient, by Padé's approximation, and so is stored."""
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
    """log x for a positive normal number. `excess` is x − 1, which may be known more accurately."""
    info = jnp.finfo(x.dtype)
    whole, bias = jnp.dtype(f"int{info.bits}"), info.maxexp - 1
    exponent = lax.bitcast_convert_type(x * sqrt(2), whole) >> info.nmant
    power = lax.bitcast_convert_type(exponent << info.nmant, x.dtype)
    ratio = jnp.where(power == 1, excess, x - power) / (x + power)
    twos = (exponent.astype(jnp.int32) - bias).astype(x.dtype)
    return 2 * _odd(np.arctanh, ratio, 3 - 2 * sqrt(2), 8) + log(2) * twos


log_of.defjvps(lambda change, _, x, __: change / x, None)


@jax.custom_jvp
def angle(x: Array, y: Array) -> Array:
    """The argument of x + i y, from −π to π."""
    across, up = jnp.abs(x), jnp.abs(y)
    flat, steep = up < tan(pi / 8) * across, across < tan(pi / 8) * up
    top = jnp.where(flat, up, jnp.where(steep, -across, up - across))
    bottom = jnp.where(flat, across, jnp.where(steep, up, up + across))
    rest = _odd(np.arctan, top / bottom, tan(pi / 8), 11)
    first = jnp.where(flat, rest, jnp.where(steep, rest + pi / 2, rest + pi / 4))
    upper = jnp.where(x < 0, pi - first, first)
    return jnp.where(y < 0, -upper, upper)


@angle.defjvp
def _angle_rule(args: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    (x, y), (dx, dy) = args, tangents
    return angle(x, y), (x * dy - y * dx) / (x * x + y * y)


@jax.custom_jvp
def cos_sin(x: Array) -> tuple[Array, Array]:
    """The cosine and sine, with an absolute error that grows as the rounding of x does."""
    turns = x / (2 * pi)
    size = 2 * pi * (turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN))
    folded = jnp.where(size > pi / 2, pi - size, jnp.where(size < -pi / 2, -pi - size, size))
    return _odd(np.sin, pi / 2 - jnp.abs(size), pi / 2, 8), _odd(np.sin, folded, pi / 2, 8)


@cos_sin.defjvp
def _cos_sin_rule(args: Arrays, tangents: Arrays) -> Any:
    cos, sin = cos_sin(*args)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
