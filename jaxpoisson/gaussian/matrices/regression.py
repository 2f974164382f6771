"""Many small Gaussian regressions at once, with the regressions along the last axis.

On a CPU that layout lets each step of an elimination run over all of them in one vectorised loop.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

# A policy for `jax.checkpoint`, under which a gradient does not solve the systems again.
KEEP_SOLUTIONS = jax.checkpoint_policies.save_only_these_names("solutions")


@jax.custom_jvp
def regress(diagonal: Array, lower: Array, cross: Array, values: Array) -> tuple[Array, Array]:
    """Return cᵀ K⁻¹ y and cᵀ K⁻¹ c, the conditional mean and the variance that it explains.

    The data y = `values` have the covariance matrix K, and the covariances c = `cross` with the
    variable that is predicted. K has this `diagonal`, and the entries `lower` below it, in the
    order of `np.tril_indices`. Each array has the regressions along its second axis.
    """
    weights, scaled = _solve(diagonal, lower, jnp.stack([cross, values]))
    return (cross * scaled).sum(axis=0), (cross * weights).sum(axis=0)


@regress.defjvp
def _regress_rule(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Return `regress` and its derivative, which needs only w = K⁻¹ c and a = K⁻¹ y.

    The mean changes by aᵀ dc + wᵀ dy − aᵀ dK w, and the explained variance by 2 wᵀ dc − wᵀ dK w.
    """
    diagonal, lower, cross, values = primals
    by_diagonal, by_lower, by_cross, by_values = tangents
    w, a = checkpoint_name(_solve(diagonal, lower, jnp.stack([cross, values])), "solutions")
    i, j = np.tril_indices(len(w), -1)
    by_mean = (a * by_cross + w * by_values - a * w * by_diagonal).sum(axis=0)
    by_mean -= ((a[i] * w[j] + a[j] * w[i]) * by_lower).sum(axis=0)
    by_explained = (w * (2 * by_cross - w * by_diagonal)).sum(axis=0)
    by_explained -= 2 * (w[i] * w[j] * by_lower).sum(axis=0)
    return ((cross * a).sum(axis=0), (cross * w).sum(axis=0)), (by_mean, by_explained)


def regression_weights(diagonal: Array, lower: Array, cross: Array) -> Array:
    """Return the weights K⁻¹ c of the regressions of `regress`, with the shape of `cross`."""
    return _solve(diagonal, lower, cross[None])[0]


def _solve(diagonal: Array, lower: Array, vectors: Array) -> Array:
    """Return K⁻¹ b for each b of `vectors`, with shape (vectors, data, regressions).

    K is as for `regress`. The method is Gauss–Jordan elimination, and derivatives do not pass
    through its steps. A matrix that is not positive definite gives NaN.
    """
    size, (i, j) = len(diagonal), np.tril_indices(len(diagonal), -1)
    position = np.diag(np.arange(size, dtype=np.int32))
    position[i, j] = position[j, i] = size + np.arange(len(i))
    matrix = jnp.concatenate([diagonal, lower])[position]
    fixed = lax.stop_gradient(matrix)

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
