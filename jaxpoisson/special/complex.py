"""Complex arithmetic on pairs of real arrays.

XLA does not vectorise its own complex type on a CPU, which costs contour sums a factor of two.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpoisson.special.elementary import angle, cos_sin, exp_of, log_of, stored


@dataclass(frozen=True)
class Complex:
    """A complex array, held as its real and imaginary parts.

    In a sum, difference or product with a real number, the real operand goes on the right.
    """

    real: Array
    imag: Array

    @staticmethod
    def of(values: np.ndarray, dtype: DTypeLike) -> "Complex":
        """Convert a complex NumPy array to a pair of real arrays of type `dtype`."""
        return Complex(jnp.asarray(values.real, dtype), jnp.asarray(values.imag, dtype))

    def __add__(self, other: "Complex | Array | float") -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __sub__(self, other: "Complex | Array | float") -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real - other.real, self.imag - other.imag)
        return Complex(self.real - other, self.imag)

    def __mul__(self, other: "Complex | Array | float") -> "Complex":
        if isinstance(other, Complex):
            return Complex(
                self.real * other.real - self.imag * other.imag,
                self.real * other.imag + self.imag * other.real,
            )
        return Complex(self.real * other, self.imag * other)

    def reciprocal(self) -> "Complex":
        """Return 1/z for this number z, provided that |z|² neither overflows nor underflows."""
        return Complex(self.real, -self.imag) * (1 / (self.real**2 + self.imag**2))

    def stored(self) -> "Complex":
        """Return this number in a form that XLA computes once, instead of again for every use."""
        return Complex(stored(self.real), stored(self.imag))

    def log1p(self) -> "Complex":
        """Return log(1 + z) for this number z, which must not be close to −1."""
        x, y = self.real, self.imag
        return Complex(log_of((1 + x) ** 2 + y * y, x * (2 + x) + y * y) / 2, angle(1 + x, y))

    def log(self) -> "Complex":
        """Return the principal logarithm of this number, whose imaginary part is from −π to π."""
        square = self.real**2 + self.imag**2
        return Complex(log_of(square, square - 1) / 2, angle(self.real, self.imag))

    def exp(self) -> "Complex":
        """Return exp(z) for this number z, with a modulus of at least exp(−60).

        That floor is harmless in a term of a sum whose size is about 1.
        """
        modulus = exp_of(stored(jnp.maximum(self.real, -60)))
        return Complex(*cos_sin(stored(self.imag))) * modulus
