"""The inverse of the counts' correlation matrix R, as the estimating equation uses it.

It is held as a matrix U with UᵀU = R⁻¹, so U makes the standardised counts uncorrelated. For few
sites, U is the inverse Cholesky factor of R. For many, each patch of sites is conditioned only on
the nearest sites of earlier patches (Vecchia 1988), which makes U sparse and approximate.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy import sparse

from jaxpoisson import dense_limits
from jaxpoisson.arrays import capacity, pad_rows
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.correlation_blocks import correlation_blocks
from jaxpoisson.gaussian.matrices.blocks import BLOCK, batch_size, lower_triangle
from jaxpoisson.gaussian.matrices.vecchia.conditioning import patches
from jaxpoisson.gaussian.matrices.vecchia.factor import sparse_factor
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.matrices import with_diagonal
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.memory import require_dense
from jaxpoisson.runtime.programs import program

_LEAST_VARIANCE = 1e-10  # a standardised count must keep more than this, given the earlier counts
# Added to the variance of each row at a repeated site, so that with no nugget they count as one.
_REPEAT_VARIANCE = 1e-6


class Decorrelation(ABC):
    """A matrix U for which UᵀU is the inverse of the counts' correlation matrix R.

    The methods multiply by U. Their argument `columns` is a NumPy matrix X with a row for each
    site, and their results are NumPy arrays too.
    """

    @abstractmethod
    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """Return U X, which has uncorrelated rows if those of X = `columns` have correlation R."""

    @abstractmethod
    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Return R⁻¹ X, for the counts' correlation matrix R and X = `columns`."""

    def cross_products(self, columns: np.ndarray) -> np.ndarray:
        """Return Xᵀ R⁻¹ X, for the counts' correlation matrix R and X = `columns`."""
        whitened = self.whiten(columns)
        return whitened.T @ whitened

    @abstractmethod
    def precisions(self) -> np.ndarray:
        """Return the diagonal of R⁻¹ for the counts' correlation matrix R, one value a site."""


@dataclass(frozen=True)
class DenseDecorrelation(Decorrelation):
    """The matrix U = L⁻¹, for the Cholesky factor L of the counts' correlation matrix.

    L stays on the device.
    """

    upper: Array  # Lᵀ, padded with the identity; LAPACK can read that as L without a copy
    n_sites: int

    def whiten(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return L⁻¹ `columns`, or L⁻ᵀ `columns` if `transposed`."""
        n, width = columns.shape
        padded = np.zeros((capacity(width, 16), len(self.upper)))
        padded[:width, :n] = columns.T
        return jax.device_get(_solve(self.upper, padded, transposed=transposed))[:width, :n].T

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self.whiten(self.whiten(columns), transposed=True)

    def precisions(self) -> np.ndarray:
        return jax.device_get(_inverse_diagonal(self.upper))[: self.n_sites]


@dataclass(frozen=True)
class SparseDecorrelation(Decorrelation):
    """A sparse matrix U on the host, for which UᵀU approximates the counts' inverse correlation."""

    matrix: sparse.csr_array  # U, with a column for each site

    @staticmethod
    def identity(n: int) -> "SparseDecorrelation":
        """Return U = I, the matrix that whitens `n` independent standardised counts."""
        return SparseDecorrelation(sparse.eye_array(n, format="csr"))

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix @ columns

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix.T @ self.whiten(columns)

    def precisions(self) -> np.ndarray:
        return (self.matrix**2).sum(axis=0)


def is_exact(sites: Sites) -> bool:
    """Return whether the GEE uses the counts' whole correlation matrix at these sites.

    It does so for up to 3,000 sites and on a graph, and uses Vecchia's approximation otherwise.
    """
    return len(sites) <= dense_limits.ESTIMATING_EQUATION or isinstance(sites.metric, Graph)


def decorrelation(field: CountField, rate: np.ndarray, sites: Sites) -> Decorrelation:
    """Return a matrix U with UᵀU = R⁻¹, where R is the correlation matrix of the field's counts.

    `rate` holds the field's rate at each site. The result is exact for up to 3,000 sites and on a
    graph, and is Vecchia's sparse approximation otherwise. A singular R raises ValueError.
    """
    return _dense(field, rate, sites) if is_exact(sites) else _sparse(field, rate, sites)


def _dense(field: CountField, rate: np.ndarray, sites: Sites) -> DenseDecorrelation:
    """Return U = L⁻¹, for the Cholesky factor L of the correlation matrix of all the counts."""
    require_dense(len(sites), "the estimating equation", "Use method='pairwise'.")
    matrix = lower_triangle(correlation_blocks(field, rate, sites), len(sites))
    upper, sds = _factorise(matrix, pad_rows(_diagonal(sites), len(matrix), 1))
    _require_nonsingular(jax.device_get(sds))
    return DenseDecorrelation(upper, len(sites))


def _sparse(field: CountField, rate: np.ndarray, sites: Sites) -> SparseDecorrelation:
    """Return Vecchia's sparse U, with UᵀU close to the inverse of the counts' correlation matrix.

    The sites are split into compact groups of `BLOCK`. Each is conditioned on up to `BLOCK` near
    sites of earlier groups.
    """
    blocks, batch = correlation_blocks(field, rate, sites), batch_size()

    def correlations(rows: np.ndarray, columns: np.ndarray) -> Array:
        return blocks(pad_rows(rows, batch, -1), pad_rows(columns, batch, -1))

    sets = patches(range_scaled_points(field.kernel, sites), BLOCK)
    factor = sparse_factor(sets, correlations, _diagonal(sites), batch)
    _require_nonsingular(factor.sd)
    return SparseDecorrelation(factor.matrix())


def _diagonal(sites: Sites) -> np.ndarray:
    """Return the diagonal to give the counts' correlation matrix, with one value a site.

    It is 1, plus `_REPEAT_VARIANCE` wherever several sites share their coordinates and time.
    """
    times = [] if sites.time is None else [sites.time]
    labels = label_rows(np.column_stack([sites.points(), *times]))
    return 1 + _REPEAT_VARIANCE * (np.bincount(labels)[labels] > 1)


def _require_nonsingular(sds: np.ndarray) -> None:
    """Raise unless the counts' correlation matrix is safely positive definite.

    `sds` holds the standard deviation of each standardised count, given those before it. A value
    that is NaN or at most 1e-5 fails.
    """
    if sds.min() > _LEAST_VARIANCE**0.5:
        return
    raise ValueError(
        "the fitted covariance of the counts is singular, so the estimating equation has no "
        "solution. That comes of very close sites with a nugget of 0, or of a scale at infinity. "
        "Fix the nugget above 0, use a rougher kernel, or look at method='pairwise'."
    )


@program
def _factorise(lower: Array, diagonal: Array) -> tuple[Array, Array]:
    """Return the transposed Cholesky factor and its diagonal, given the matrix in two parts."""
    factor = lax.linalg.cholesky(with_diagonal(lower, diagonal, None), symmetrize_input=False)
    return factor.T, factor.diagonal()


@program
def _solve(upper: Array, rows: Array, *, transposed: bool) -> Array:
    """Return L⁻¹ x, or L⁻ᵀ x if `transposed`, for each of the `rows` x and L = `upper`ᵀ."""
    return solve_triangular(upper.T, rows.T, trans=int(transposed), lower=True).T


@program
def _inverse_diagonal(upper: Array) -> Array:
    """Return the diagonal of (L Lᵀ)⁻¹, for L = `upper`ᵀ."""
    inverse = solve_triangular(upper.T, jnp.eye(len(upper), dtype=upper.dtype), lower=True)
    return (inverse * inverse).sum(axis=0)
