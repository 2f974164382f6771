"""The inverse Cholesky factor of a dense matrix, by `jax.scipy.linalg`."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxpoisson.arrays import full_precision

_WHOLE = 512  # the largest triangular matrix that is inverted in one piece


def inverse_cholesky(matrices: Array) -> Array:
    """Return the inverse L⁻¹ of the lower Cholesky factor L of each symmetric matrix.

    The matrices lie along the last two axes. One that is not positive definite gives NaN.
    """
    return _inverse(lax.linalg.cholesky(matrices, symmetrize_input=False))


def _inverse(lower: Array) -> Array:
    """Invert lower triangular matrices. A large one is halved, which skips most of its zeros."""
    size = lower.shape[-1]
    if size <= _WHOLE:
        identity = jnp.broadcast_to(jnp.eye(size, dtype=lower.dtype), lower.shape)
        return solve_triangular(lower, identity, lower=True)
    half = size // 2
    first, last = _inverse(lower[..., :half, :half]), _inverse(lower[..., half:, half:])
    with full_precision():
        below = -last @ lower[..., half:, :half] @ first
    return jnp.block([[first, jnp.zeros_like(below).mT], [below, last]])
