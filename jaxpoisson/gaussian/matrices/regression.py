"""Many small Gaussian regressions at once, with the regressions along the last axis.

On a CPU that layout lets each step of an elimination run over all of them in one vectorised loop.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

# A policy for `jax.checkpoint`, under which a gradient does not solve the systems again.
KEEP_SOLUTIONS = jax.checkpoint_policies.save_only_these_names("solutions")


@jax.custom_jvp
def regress(matrix: Array, cross: Array, values: Array) -> tuple[Array, Array]:
    """Return cᵀ K⁻¹ y and cᵀ K⁻¹ c, the conditional mean and the variance that it explains.

    The data y = `values` have the covariance K = `matrix`, and the covariances c = `cross` with the
    variable that is predicted. K has shape (data, data, regressions), and the others lack the first
    axis.
    """
    weights, scaled = _solve(matrix, jnp.stack([cross, values]))
    return (cross * scaled).sum(axis=0), (cross * weights).sum(axis=0)


@regress.defjvp
def _regress_rule(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Return `regress` and its derivative, which needs only w = K⁻¹ c and a = K⁻¹ y:

    d(cᵀ K⁻¹ y) = aᵀ (dc − dK w) + wᵀ dy,    d(cᵀ K⁻¹ c) = wᵀ (2 dc − dK w).
    """
    (matrix, cross, values), (by_matrix, by_cross, by_values) = primals, tangents
    weights, scaled = checkpoint_name(_solve(matrix, jnp.stack([cross, values])), "solutions")
    residual = by_cross - (by_matrix * weights[:, None]).sum(axis=0)
    changes = scaled * residual + weights * by_values, weights * (by_cross + residual)
    mean, explained = (cross * scaled).sum(axis=0), (cross * weights).sum(axis=0)
    return (mean, explained), (changes[0].sum(axis=0), changes[1].sum(axis=0))


def _solve(matrix: Array, vectors: Array) -> Array:
    """Return K⁻¹ b for each b of `vectors`, with shape (vectors, data, regressions).

    The method is Gauss–Jordan elimination, and derivatives do not pass through its steps. A matrix
    that is not positive definite gives NaN.
    """
    size, fixed = len(matrix), lax.stop_gradient(matrix)

    def factors(both: Array, k: Array | int) -> tuple[Array, Array]:
        pivot = jnp.where(both[k, k] > 0, both[k, k], jnp.nan)
        return both[:, k] - (jnp.arange(size)[:, None] == k), both[k] / pivot[None]

    def clear(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The factors are carried, so that the update can overwrite the matrix.
        both, column, row = state
        both -= column[:, None] * row[None]
        return both, *factors(both, k + 1)

    def eliminate(_: object, vectors: Array) -> Array:
        both = jnp.concatenate([fixed, vectors.swapaxes(0, 1)], axis=1)
        return lax.fori_loop(0, size, clear, (both, *factors(both, 0)))[0][:, size:].swapaxes(0, 1)

    return lax.custom_linear_solve(
        lambda x: (matrix[None] * x[:, :, None]).sum(axis=1), vectors, eliminate, symmetric=True
    )
