"""The multivariate normal log-density, with a gradient that costs one matrix inverse."""

from math import log, pi

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular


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
    trace = jnp.vdot(cho_solve((lower, True), jnp.eye(len(lower), dtype=lower.dtype)), d_covariance)
    change = (weights @ (d_covariance @ weights) - trace) / 2 - weights @ d_residual
    return _terms(residual, lower, present).sum(), change


def _terms(residual: Array, lower: Array, present: Array) -> Array:
    """Return each residual's normal log-density given those before it, or 0 where not `present`.

    `lower` is the Cholesky factor L of the covariance. With z = L⁻¹ residual, term i is
    −(zᵢ² + log 2π) / 2 − log Lᵢᵢ.
    """
    whitened = solve_triangular(lower, residual, lower=True)
    return jnp.where(present, -(whitened**2 + log(2 * pi)) / 2 - jnp.log(lower.diagonal()), 0)
