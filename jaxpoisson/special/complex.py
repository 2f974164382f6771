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
    """A complex array. A real operand goes on the right."""

    real: Array
    imag: Array

    @staticmethod
    def of(values: np.ndarray, dtype: DTypeLike) -> "Complex":
        """Split a constant."""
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
        """1/z, for z whose square neither overflows nor underflows."""
        return Complex(self.real, -self.imag) * (1 / (self.real**2 + self.imag**2))

    def stored(self) -> "Complex":
        """The same values, worked out once however many users they have."""
        return Complex(stored(self.real), stored(self.imag))

    def log1p(self) -> "Complex":
        """log(1 + z), for z away from −1."""
        x, y = self.real, self.imag
        return Complex(log_of((1 + x) ** 2 + y * y, x * (2 + x) + y * y) / 2, angle(1 + x, y))

    def log(self) -> "Complex":
        """log z."""
        square = self.real**2 + self.imag**2
        return Complex(log_of(square, square - 1) / 2, angle(self.real, self.imag))

    def exp(self) -> "Complex":
        """exp(z), for a term of a sum of order 1: a modulus below exp(−60) is raised to that."""
        modulus = exp_of(stored(jnp.maximum(self.real, -60)))
        return Complex(*cos_sin(stored(self.imag))) * modulus
