"""Complex arithmetic on pairs of real arrays.

XLA does not vectorise its own complex type on a CPU, which costs contour sums a factor of two.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike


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

    def log1p(self) -> "Complex":
        """log(1 + z), for z away from the cut to the left of −1."""
        x, y = self.real, self.imag
        excess = x * (2 + x) + y * y
        half_angle = jnp.arctan(y / (jnp.sqrt(1 + excess) + 1 + x))
        return Complex(jnp.log1p(excess) / 2, 2 * half_angle)

    def exp(self) -> "Complex":
        """exp(z), for a term of a sum of order 1: a modulus below exp(−60) is raised to that."""
        # XLA stores a quotient, where it would redo a sine or cosine for each of its users.
        # The added constant stops it from turning the quotient back into a product.
        inverse = jnp.exp(jnp.minimum(-self.real, 60)) + 1e-30
        return Complex(jnp.cos(self.imag) / inverse, jnp.sin(self.imag) / inverse)
