"""The inverse Cholesky factors of many small matrices at once.

On a CPU this calls no LAPACK routine. OpenBLAS starts threads even for a triangular solve with 32
rows, and JAX's batched calls can deadlock when several programs run side by side.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.arrays import on_cpu
from jaxpoisson.gaussian.matrices.triangular import inverse_cholesky

_HALVINGS = 2  # each doubles the code to compile
_SMALLEST = 8  # rows, up to which a matrix is not halved


def stacked_inverse_cholesky(matrices: Array) -> Array:
    """L⁻¹ for the lower triangular L with L Lᵀ = matrix, for shape (..., rows, rows).

    The result holds NaN for a matrix that is not positive definite.
    """
    if not on_cpu():
        return inverse_cholesky(matrices)
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return _by_halves(stack, _HALVINGS).reshape(matrices.shape)


def _by_halves(stack: Array, halvings: int) -> Array:
    """Factorise the first diagonal block, and then its Schur complement."""
    if not halvings or stack.shape[-1] <= _SMALLEST:
        return _by_elimination(stack)
    half = stack.shape[-1] // 2
    first = _by_halves(stack[:, :half, :half], halvings - 1)
    below = stack[:, half:, :half] @ first.mT
    second = _by_halves(stack[:, half:, half:] - below @ below.mT, halvings - 1)
    return jnp.block([[first, jnp.zeros_like(below.mT)], [-second @ (below @ first), second]])


def _by_elimination(stack: Array) -> Array:
    """Gaussian elimination in place, vectorised along the stack.

    Below the diagonal, each column that is cleared takes the same column of the unit triangular
    inverse. The diagonal is left with the pivots.
    """
    size = stack.shape[-1]
    row_number = jnp.arange(size)[:, None]

    def factors(matrices: Array, j: Array | int) -> tuple[Array, Array]:
        row = matrices[j]
        multiples = jnp.where(row_number > j, row / row[j][None], 0)
        # Adding 1 to the pivot leaves −multiples in its column, in place of zeros.
        return multiples, jnp.where(row_number == j, row + 1, row)

    def clear(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The factors are carried, so that the update can overwrite the matrices.
        matrices, multiples, row = state
        matrices -= multiples[:, None] * row[None]
        return matrices, *factors(matrices, j + 1)

    matrices = stack.transpose(1, 2, 0)
    done = lax.fori_loop(0, size - 1, clear, (matrices, *factors(matrices, 0)))[0]
    done = done.transpose(2, 0, 1)
    identity = jnp.eye(size, dtype=stack.dtype)[None]
    unit = jnp.where((row_number > row_number.T)[None], done, identity)
    return unit * lax.rsqrt(jnp.diagonal(done, axis1=1, axis2=2))[:, :, None]
