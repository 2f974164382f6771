"""Exact sampling through one factorisation of the correlation matrix."""

from math import ceil, prod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import Scalar, on_cpu
from jaxpoisson.gaussian.samplers.base import Sampler, fields_at_once
from jaxpoisson.geometry.matrices import symmetric_matrix
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import require_definite
from jaxpoisson.memory import require_dense
from jaxpoisson.runtime.programs import program

_BLOCK = 256  # the most sites along each side of a block of the root
_JITTER = 1e-12  # on the diagonal for a quick sampler, which spares repeated sites the eigenvalues


class DenseSampler(Sampler):
    """An exact sampler that multiplies white noise by a square root of the correlation matrix.

    A CPU multiplies by blocks, and so skips the zeros of a Cholesky factor, and the last sites if
    they are not wanted. Every device uses the same noise, so a key gives the same draws on all.

    A `quick` sampler works in single precision, with a faster generator, whatever the precision of
    its draws. It needs JAX's 64-bit types.
    """

    blocks: Array  # of the root's transpose, with shape (row of the root, its column, side, side)
    is_triangular: Array
    n_wanted: Array  # the number of leading rows of blocks that must be drawn
    size: int = eqx.field(static=True)
    quick: bool = eqx.field(static=True)

    def __init__(self, kernel: Kernel, nugget: Scalar, sites: Sites, quick: bool = False) -> None:
        remedy = "Large fields are simulated without exact=True, from a field that is not traced."
        require_dense(len(sites), "exact simulation", remedy)
        *arrays, is_valid = _root(kernel, nugget, sites, quick=quick)
        require_definite(kernel, is_valid)
        self.blocks, self.is_triangular, self.n_wanted = arrays
        self.size, self.quick = len(sites), quick

    def draw(self, key: Array, size: int) -> Array:
        """Return `size` draws of the root times standard normal noise, with shape (size, sites)."""
        n, _, side, _ = self.blocks.shape
        zeros = jnp.zeros((n, size, side), self.blocks.dtype)
        if not self.quick:
            white = jax.random.normal(key, (size, self.size), zeros.dtype)
            white = jnp.pad(white, ((0, 0), (0, n * side - self.size))).reshape(size, n, side)

        def noise_of(j: Array) -> Array:
            return _quick_normals(key, j, (size, side)) if self.quick else white[:, j]

        def reach(i: Array) -> Array:
            return jnp.where(self.is_triangular, i, n)

        def row_of(i: Array) -> Array:
            def add(j: Array, total: Array) -> Array:
                return total + jnp.matmul(noise[j], self.blocks[i, j], precision="highest")

            return lax.fori_loop(0, reach(i + 1), add, zeros[0])

        if on_cpu() and n > 1:
            noise = lax.fori_loop(
                0, reach(self.n_wanted), lambda j, x: x.at[j].set(noise_of(j)), zeros
            )
            rows = lax.fori_loop(0, self.n_wanted, lambda i, x: x.at[i].set(row_of(i)), zeros)
        else:
            noise = jax.vmap(noise_of)(jnp.arange(n))
            rows = jnp.einsum("jsa,ijab->isb", noise, self.blocks, precision="highest")
        fields = rows.swapaxes(0, 1).reshape(size, -1)[:, : self.size]
        return fields.astype(float) if self.quick else fields

    def only_at(self, wanted: Array) -> "DenseSampler":
        """Return a sampler that may draw zeros after the last site in the mask `wanted`."""
        rows = jnp.where(wanted, jnp.arange(self.size) // self.blocks.shape[-1] + 1, 0).max()
        return eqx.tree_at(lambda sampler: sampler.n_wanted, self, rows)

    @property
    def n_sites(self) -> int:
        return self.size

    @property
    def batch(self) -> int:
        return fields_at_once(self.n_sites)

    @property
    def least_batch(self) -> int:
        return 32 if self.quick else super().least_batch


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
def _root(kernel: Kernel, nugget: Scalar, sites: Sites, *, quick: bool) -> tuple[Array, ...]:
    """Return the arrays of a `DenseSampler`, with no gradient, and whether its root exists.

    The sites' correlation matrix is (1 − nugget) × kernel off the diagonal, and 1 on it.
    """

    def entry(i: Array, j: Array) -> Array:
        return (1 - nugget) * kernel.correlation(Lag(sites.select(i), sites.select(j)))

    root = matrix_root(lax.stop_gradient(symmetric_matrix(entry, 1.0 + quick * _JITTER, sites)))
    n = ceil(len(root) / _BLOCK)
    if quick:  # without the entries that the jitter made, repeated sites get equal draws
        root = jnp.where(abs(root) < 2 * _JITTER**0.5, 0, root).astype(np.float32)
    blocks = jnp.pad(root, (0, -len(root) % n))
    blocks = blocks.reshape(n, len(blocks) // n, n, -1).transpose(0, 2, 3, 1)
    return blocks, ~jnp.triu(root, 1).any(), jnp.asarray(n, int), ~jnp.isnan(root).any()


def _quick_normals(key: Array, run: Array, shape: tuple[int, int]) -> Array:
    """Return array number `run` of standard normals in single precision, for a random key.

    The generator is SplitMix64 (Steele, Lea and Flood 2014). On a CPU it is several times faster
    than JAX's own, both to run and to compile.
    """
    high, low = jax.random.key_data(key).astype(jnp.uint64)[:2]
    position = run.astype(jnp.uint64) * prod(shape) + lax.iota(jnp.uint64, prod(shape))
    z = (high << 32 | low) + position * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    # The generator's last shift would not change these 23 leading bits.
    uniform = ((z >> 41).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    return 2**0.5 * lax.erf_inv(uniform).reshape(shape)
