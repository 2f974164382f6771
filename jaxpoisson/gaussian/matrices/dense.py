"""Cholesky factors of dense matrices, by `jax.scipy.linalg`."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxpoisson.arrays import capacity, pad_rows
from jaxpoisson.runtime.programs import program


def inverse_cholesky(matrices: Array) -> Array:
    """Return the inverse L⁻¹ of the lower Cholesky factor L of each symmetric matrix.

    The matrices lie along the last two axes. One that is not positive definite gives NaN.
    """
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    factor = lax.linalg.cholesky(matrices, symmetrize_input=False)
    return solve_triangular(factor, jnp.broadcast_to(identity, factor.shape), lower=True)


@dataclass(frozen=True)
class Cholesky:
    """The Cholesky factor L of a matrix L Lᵀ, which is kept on the device, for NumPy arrays."""

    upper: Array  # Lᵀ, padded with the identity; LAPACK can read that as L without a copy
    diagonal: np.ndarray  # of L, which is NaN if the matrix is not positive definite

    @staticmethod
    def of(lower: Array, diagonal: np.ndarray) -> "Cholesky":
        """Return the factor of the symmetric matrix with this `diagonal`, and `lower` below it.

        `lower` is square, and may be padded with zeros beyond the length of the diagonal.
        """
        upper, pivots = _factorise(lower, pad_rows(diagonal, len(lower), 1))
        return Cholesky(upper, jax.device_get(pivots)[: len(diagonal)])

    def solve(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return L⁻¹ `columns`, or L⁻ᵀ `columns` if `transposed`."""
        n, width = columns.shape
        padded = np.zeros((capacity(width, 16), len(self.upper)))
        padded[:width, :n] = columns.T
        return jax.device_get(_solve(self.upper, padded, transposed=transposed))[:width, :n].T

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of the inverse of L Lᵀ."""
        return jax.device_get(_inverse_diagonal(self.upper))[: len(self.diagonal)]


@program
def _factorise(lower: Array, diagonal: Array) -> tuple[Array, Array]:
    """Return the transposed Cholesky factor and its diagonal, given the matrix in two parts."""
    matrix = jnp.where(jnp.eye(len(lower), dtype=bool), diagonal[None], lower)
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return factor.T, factor.diagonal()


@program
def _solve(upper: Array, rows: Array, *, transposed: bool) -> Array:
    """Return L⁻¹ x, or L⁻ᵀ x if `transposed`, for each of the `rows` x and L = `upper`ᵀ."""
    return solve_triangular(upper.T, rows.T, trans=int(transposed), lower=True).T


@program
def _inverse_diagonal(upper: Array) -> Array:
    """Return the diagonal of (L Lᵀ)⁻¹, for L = `upper`ᵀ."""
    inverse = solve_triangular(upper.T, jnp.eye(len(upper), dtype=upper.dtype), lower=True)
    return (inverse * inverse).sum(axis=0)
