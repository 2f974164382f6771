"""The multivariate normal log-density, with a gradient that costs one matrix inverse."""

from math import log, pi

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

_LEAF = 160  # blocks up to this size are inverted directly


def conditional_logpdfs(residual: Array, covariance: Array, present: Array) -> Array:
    """Return the normal log-density of each residual given those before it, with shape (n,).

    The residuals have mean 0 and the (n, n) `covariance`. A site where `present` is false gives 0.
    """
    return _terms(residual, lax.linalg.cholesky(covariance, symmetrize_input=False), present)


@jax.custom_jvp
def normal_logpdf(residual: Array, covariance: Array, present: Array) -> Array:
    """Return the log-density of `residual` under the normal distribution N(0, covariance).

    Sites where `present` is false are left out. They must have the residual 0, and the rows of the
    identity in `covariance`.
    """
    return conditional_logpdfs(residual, covariance, present).sum()


@normal_logpdf.defjvp
def _normal_logpdf_rule(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Return the normal log-density of r with covariance Σ, and its tangent.

    With w = Σ⁻¹ r, the tangent is [wᵀ dΣ w − tr(Σ⁻¹ dΣ)] / 2 − wᵀ dr.
    """
    (residual, covariance, present), (d_residual, d_covariance, _) = primals, tangents
    lower = lax.linalg.cholesky(covariance, symmetrize_input=False)
    weights = cho_solve((lower, True), residual)
    trace = jnp.vdot(_gram(_invert_lower(lower)), d_covariance)
    change = (weights @ (d_covariance @ weights) - trace) / 2 - weights @ d_residual
    return _terms(residual, lower, present).sum(), change


def _terms(residual: Array, lower: Array, present: Array) -> Array:
    """Return each residual's normal log-density given those before it, or 0 where not `present`.

    `lower` is the Cholesky factor L of the covariance. With z = L⁻¹ residual, term i is
    −(zᵢ² + log 2π) / 2 − log Lᵢᵢ.
    """
    whitened = solve_triangular(lower, residual, lower=True)
    return jnp.where(present, -(whitened**2 + log(2 * pi)) / 2 - jnp.log(lower.diagonal()), 0)


# JAX has no routines for these two that skip the zero triangle, which is most of the work.
def _invert_lower(lower: Array) -> Array:
    """Return the inverse of a lower triangular matrix, by recursion on its two diagonal blocks."""
    n = len(lower)
    if n <= _LEAF:
        return solve_triangular(lower, jnp.eye(n, dtype=lower.dtype), lower=True)
    k = n // 2
    a, c = _invert_lower(lower[:k, :k]), _invert_lower(lower[k:, k:])
    return jnp.block([[a, jnp.zeros((k, n - k), a.dtype)], [-c @ (lower[k:, :k] @ a), c]])


def _gram(lower: Array) -> Array:
    """Return Lᵀ L for a lower triangular matrix L, by a recursion that skips the zero blocks."""
    n = len(lower)
    if n <= _LEAF:
        return lower.T @ lower
    k = n // 2
    b, c = lower[k:, :k], lower[k:, k:]
    corner = c.T @ b
    return jnp.block([[_gram(lower[:k, :k]) + b.T @ b, corner.T], [corner, _gram(c)]])
