"""Exact sampling through one factorisation of the correlation matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import Scalar, is_traced
from jaxpoisson.gaussian.samplers.base import Sampler, fields_at_once
from jaxpoisson.geometry.matrices import symmetric_matrix
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.memory import require_dense
from jaxpoisson.runtime.programs import program


class DenseSampler(Sampler):
    """An exact sampler that multiplies white noise by a square root of the correlation matrix."""

    root: Array  # with shape (sites, sites); root @ root.T is the correlation matrix

    def __init__(self, kernel: Kernel, nugget: Scalar, sites: Sites) -> None:
        remedy = "Large fields are simulated without exact=True, from a field that is not traced."
        require_dense(len(sites), "exact simulation", remedy)
        self.root = _root(kernel, nugget, sites)
        if not is_traced(self.root) and np.isnan(jax.device_get(self.root)).any():
            raise not_positive_definite(kernel)

    def draw(self, key: Array, size: int) -> Array:
        """Return `size` draws of `root` times standard normal noise, with shape (size, sites)."""
        noise = jax.random.normal(key, (size, self.n_sites), self.root.dtype)
        return jnp.matmul(noise, self.root.T, precision="highest")

    @property
    def n_sites(self) -> int:
        return len(self.root)

    @property
    def batch(self) -> int:
        return fields_at_once(self.n_sites)


def not_positive_definite(kernel: Kernel) -> ValueError:
    """Return the error to raise when a kernel's correlation matrix is not positive definite."""
    return ValueError(
        f"the {type(kernel).__name__} kernel is not positive definite at these sites, so no "
        "Gaussian field has its correlation. Check its formula and its parameters."
    )


def matrix_root(matrix: Array) -> Array:
    """Return a matrix A for which A Aᵀ is the given correlation matrix, which may be singular.

    A is the Cholesky factor if that exists, and else the symmetric square root, with its rows
    scaled to length 1. It holds NaN if an eigenvalue is negative by more than rounding.
    """

    def by_eigenvalues() -> Array:
        # Repeated sites and very smooth kernels leave eigenvalues that are zero up to rounding.
        values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
        rounding = 100 * jnp.finfo(matrix.dtype).eps * values[-1]
        values = jnp.where(jnp.abs(values) < rounding, 0, values)
        # Rounding decides the eigenvectors of equal eigenvalues, but not the symmetric root.
        root = jnp.matmul(vectors * jnp.sqrt(values)[None], vectors.T, precision="highest")
        return root / jnp.linalg.norm(root, axis=1, keepdims=True)

    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.cond(jnp.isfinite(lower[-1, -1]), lambda: lower, by_eigenvalues)


@program
def _root(kernel: Kernel, nugget: Scalar, sites: Sites) -> Array:
    """Return a square root A of the sites' correlation matrix A Aᵀ, with no gradient.

    That matrix is (1 − nugget) × kernel off the diagonal, and 1 on it.
    """

    def entry(i: Array, j: Array) -> Array:
        return (1 - nugget) * kernel.correlation(Lag(sites.select(i), sites.select(j)))

    return matrix_root(lax.stop_gradient(symmetric_matrix(entry, 1.0, sites)))
