"""The inverse Cholesky factors of many small matrices at once.

On a CPU this calls no LAPACK routine. OpenBLAS starts threads even for a triangular solve with 32
rows, and JAX's batched calls can deadlock when several programs run side by side.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.arrays import on_cpu
from jaxpoisson.gaussian.matrices.dense import inverse_cholesky

_SMALLEST = 8  # a matrix of up to this many rows is not split in two


def stacked_inverse_cholesky(matrices: Array, halvings: int = 2) -> Array:
    """Return the inverse L⁻¹ of the lower Cholesky factor L of each matrix in a stack.

    The symmetric `matrices` and the result have shape (..., rows, rows). The result holds NaN for a
    matrix that is not positive definite. A CPU splits the matrices into blocks up to `halvings`
    times, which runs faster, but doubles the code to compile each time.
    """
    if not on_cpu():
        return inverse_cholesky(matrices)
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return _by_halves(stack, halvings).reshape(matrices.shape)


def _by_halves(stack: Array, halvings: int) -> Array:
    """Return the inverse Cholesky factors of a stack of shape (matrices, rows, rows), by blocks.

    For the matrix [[A, Cᵀ], [C, B]], let W be the inverse factor of A, and S the inverse factor of
    the Schur complement B − C A⁻¹ Cᵀ. The result is [[W, 0], [−S C A⁻¹, S]]. W and S are found
    likewise, to a depth of `halvings`.
    """
    if not halvings or stack.shape[-1] <= _SMALLEST:
        return _by_elimination(stack)
    half = stack.shape[-1] // 2
    first = _by_halves(stack[:, :half, :half], halvings - 1)
    below = stack[:, half:, :half] @ first.mT
    second = _by_halves(stack[:, half:, half:] - below @ below.mT, halvings - 1)
    return jnp.block([[first, jnp.zeros_like(below.mT)], [-second @ (below @ first), second]])


def _by_elimination(stack: Array) -> Array:
    """Return the inverse Cholesky factors of a stack of matrices, by Gaussian elimination.

    The stack has shape (matrices, rows, rows), and each step is vectorised along it. Write a matrix
    as M D Mᵀ, with M unit lower triangular and D diagonal. Elimination in place leaves M⁻¹ below
    the diagonal and the pivots D on it, and the result is M⁻¹ with each row divided by the square
    root of its pivot.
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
