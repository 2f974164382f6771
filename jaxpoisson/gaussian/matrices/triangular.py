"""Cholesky factors and their inverses, for use within compiled code."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxpoisson.arrays import on_cpu

_BLOCK = 32  # the number of rows that one matrix product eliminates


def inverse_cholesky(matrices: Array) -> Array:
    """Return the inverse L⁻¹ of the lower Cholesky factor L of each matrix, by JAX's routines.

    The matrices lie along the last two axes. One that is not positive definite gives NaN.
    """
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    factor = lax.linalg.cholesky(matrices, symmetrize_input=False)
    return solve_triangular(factor, jnp.broadcast_to(identity, factor.shape), lower=True)


def cholesky_and_inverse(matrix: Array, size: Array | None = None) -> tuple[Array, Array]:
    """Return the lower Cholesky factor L of one matrix, and L⁻¹.

    Only the matrix's lower triangle is read. If it is not positive definite, both diagonals end in
    NaN. If `size` is given, only that many leading rows are needed, and the others may be left as
    zeros.

    LAPACK's threads wait by spinning, which is very slow on a busy machine, and their number
    changes the rounding. So where the rows are a multiple of 32, a CPU uses Gaussian elimination,
    which turns [matrix, I] into [Lᵀ, L⁻¹].
    """
    n, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    if not on_cpu() or n % _BLOCK:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lower, solve_triangular(lower, identity, lower=True)
    given = jnp.hstack([matrix.T, identity])

    def add_block(k: Array, done: Array) -> Array:
        first = k * _BLOCK
        above = lax.dynamic_slice_in_dim(done, first, _BLOCK, axis=1)
        rows = lax.dynamic_slice_in_dim(given, first, _BLOCK) - above.T @ done

        def add_row(i: Array, block: Array) -> Array:
            row = rows[i] - block[:, first + i] @ block
            row = jnp.where(jnp.arange(2 * n) < first + i, 0, row * lax.rsqrt(row[first + i]))
            return lax.dynamic_update_index_in_dim(block, row, i, axis=0)

        block = lax.fori_loop(0, _BLOCK, add_row, jnp.zeros_like(rows))
        return lax.dynamic_update_slice_in_dim(done, block, first, axis=0)

    blocks = n // _BLOCK if size is None else (size + _BLOCK - 1) // _BLOCK
    done = lax.fori_loop(0, blocks, add_block, jnp.zeros_like(given))
    return done[:, :n].T, done[:, n:]
