"""The inverse Cholesky factor of a dense matrix, by `jax.scipy.linalg`."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular


def inverse_cholesky(matrices: Array) -> Array:
    """Return the inverse L⁻¹ of the lower Cholesky factor L of each symmetric matrix.

    The matrices lie along the last two axes. One that is not positive definite gives NaN.
    """
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    factor = lax.linalg.cholesky(matrices, symmetrize_input=False)
    return solve_triangular(factor, jnp.broadcast_to(identity, factor.shape), lower=True)
