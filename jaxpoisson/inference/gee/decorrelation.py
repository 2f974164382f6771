"""A matrix U that makes the standardised counts uncorrelated, so UᵀU inverts their correlation.

For many sites it is approximate. Each patch of sites is then conditioned on the nearest sites of
earlier patches alone (Vecchia 1988), which makes U sparse.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.spatial import cKDTree

from jaxpoisson import dense_limits
from jaxpoisson.arrays import pad_rows
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.covariance_tiles import correlation_blocks
from jaxpoisson.gaussian.matrices.blocks import BLOCK, batch_size, lower_tiles
from jaxpoisson.gaussian.matrices.stacked import stacked_inverse_cholesky
from jaxpoisson.gaussian.matrices.tiles import NARROW, Cholesky, TiledMatrix
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.search import label_rows
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels.ranges import in_ranges
from jaxpoisson.memory import require_dense
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel

_CANDIDATES = 8 * BLOCK  # near a patch, among which the earlier sites are sought
_MOST_NARROW = 3 * NARROW  # columns, beyond which square tiles are quicker
_LEAST_VARIANCE = 1e-10  # of a standardised count, given others
_REPEAT_VARIANCE = 1e-6  # added at a repeated site, so that with no nugget its rows count as one


class Decorrelation(ABC):
    """Products with U. Each method takes a host matrix X with a row for each site."""

    @abstractmethod
    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """The decorrelated columns U X."""

    @abstractmethod
    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The product Uᵀ U X with the inverse of the correlation matrix."""

    @abstractmethod
    def cross_products(self, columns: np.ndarray) -> np.ndarray:
        """The matrix Xᵀ Uᵀ U X, with shape (columns, columns)."""

    @abstractmethod
    def precisions(self) -> np.ndarray:
        """The diagonal of Uᵀ U, with shape (sites,)."""


@dataclass(frozen=True)
class DenseDecorrelation(Decorrelation):
    """U is the inverse of a Cholesky factor, which stays on the device."""

    factor: Cholesky

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        return self._whitened(columns).to_host()

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self.factor.solve(self._whitened(columns), transposed=True).to_host()

    def cross_products(self, columns: np.ndarray) -> np.ndarray:
        whitened = self._whitened(columns)
        return (whitened.T @ whitened).to_host()

    def precisions(self) -> np.ndarray:
        return self.factor.inverse().column_squares()

    def _whitened(self, columns: np.ndarray) -> TiledMatrix:
        return self.factor.solve(TiledMatrix.from_host(columns, columns.shape[1] <= _MOST_NARROW))


@dataclass(frozen=True)
class SparseDecorrelation(Decorrelation):
    """U is a sparse matrix on the host."""

    matrix: sparse.csr_array

    @staticmethod
    def identity(n: int) -> "SparseDecorrelation":
        """The decorrelation of `n` independent counts."""
        return SparseDecorrelation(sparse.eye_array(n, format="csr"))

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix @ columns

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix.T @ self.whiten(columns)

    def cross_products(self, columns: np.ndarray) -> np.ndarray:
        whitened = self.whiten(columns)
        return whitened.T @ whitened

    def precisions(self) -> np.ndarray:
        return (self.matrix**2).sum(axis=0)


def is_exact(sites: Sites) -> bool:
    """Whether U comes from the whole matrix."""
    return len(sites) <= dense_limits.ESTIMATING_EQUATION or isinstance(sites.metric, Graph)


def decorrelation(field: CountField, rate: np.ndarray, sites: Sites) -> Decorrelation:
    """Work out the counts' correlations, and factorise them."""
    return _dense(field, rate, sites) if is_exact(sites) else _sparse(field, rate, sites)


def _dense(field: CountField, rate: np.ndarray, sites: Sites) -> DenseDecorrelation:
    require_dense(len(sites), "the estimating equation", "Use method='pairwise'.")
    matrix = lower_tiles(correlation_blocks(field, rate, sites), len(sites))
    factor = Cholesky.of(matrix, _diagonal(sites))
    _require_regular(factor.lower.diagonal())
    _compile_products()
    return DenseDecorrelation(factor)


@cache
def _compile_products() -> None:
    """Run every kind of product on one tile, so that another formula compiles nothing."""
    root = DenseDecorrelation(Cholesky.of(TiledMatrix.from_host(np.ones((1, 1)))))
    root.cross_products(np.zeros((1, 1)))
    for width in (1, _MOST_NARROW + 1):
        root.solve(np.zeros((1, width)))


def _sparse(field: CountField, rate: np.ndarray, sites: Sites) -> SparseDecorrelation:
    n, size = len(sites), batch_size()
    patches, earlier = _patches(in_ranges(field.kernel, sites))
    blocks, diagonal = correlation_blocks(field, rate, sites), _diagonal(sites)

    def factorise(first: int) -> tuple[np.ndarray, np.ndarray]:
        own, given = (pad_rows(x[first : first + size], size, -1) for x in (patches, earlier))
        parts = blocks(given, given), blocks(own, given), blocks(own, own)
        return jax.device_get(_conditional_rows(*parts, diagonal[np.hstack([given, own])]))

    batches = in_parallel(factorise, range(0, len(patches), size))
    values, sds = map(np.concatenate, zip(*batches, strict=True))
    _require_regular(sds)
    # A padding site has only zeros in the rows that are kept.
    places = np.repeat(np.maximum(np.hstack([earlier, patches]), 0), BLOCK, axis=0)[:n].ravel()
    starts = np.arange(0, len(places) + 1, 2 * BLOCK)
    matrix = sparse.csr_array((values.ravel()[: len(places)], places, starts), (n, n))
    return SparseDecorrelation(matrix)


def _patches(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sites of each patch, and its nearest earlier sites. Both have shape (patches, BLOCK)."""
    order = _compact_order(points, np.arange(len(points)))
    patches = pad_rows(order, BLOCK * ceil(len(order) / BLOCK), -1).reshape(-1, BLOCK)
    inside, rank = points[np.where(patches < 0, patches[:, :1], patches)], np.argsort(order)
    low, high = inside.min(axis=1, keepdims=True), inside.max(axis=1, keepdims=True)
    near = cKDTree(points).query((low + high)[:, 0] / 2, min(_CANDIDATES, len(points)))[1]
    gaps = np.linalg.norm(points[near] - np.clip(points[near], low, high), axis=2)
    near[rank[near] >= rank[patches[:, :1]]] = -1
    earlier = np.take_along_axis(near, np.argsort(np.where(near < 0, np.inf, gaps))[:, :BLOCK], 1)
    return patches.astype(np.int32), earlier.astype(np.int32)


@program
def _conditional_rows(
    given: Array, cross: Array, own: Array, diagonal: Array
) -> tuple[Array, Array]:
    """Each patch's rows of U, and the standard deviation of each count given those before it."""
    added = diagonal[:, None] * jnp.eye(2 * BLOCK)[None]
    inverses = stacked_inverse_cholesky(jnp.block([[given, cross.mT], [cross, own]]) + added)
    return inverses[:, BLOCK:], 1 / jnp.diagonal(inverses, axis1=1, axis2=2)


def _diagonal(sites: Sites) -> np.ndarray:
    times = [] if sites.time is None else [sites.time]
    labels = label_rows(np.column_stack([sites.points(), *times]))
    return 1 + _REPEAT_VARIANCE * (np.bincount(labels)[labels] > 1)


def _compact_order(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Halve the sites along their longest axis until each part fills one patch."""
    if len(members) <= BLOCK:
        return members
    along = points[members, np.ptp(points[members], axis=0).argmax()]
    halves = np.split(
        members[along.argsort(kind="stable")], [BLOCK * (ceil(len(members) / BLOCK) // 2)]
    )
    return np.concatenate([_compact_order(points, half) for half in halves])


def _require_regular(sds: np.ndarray) -> None:
    """Raise unless each count keeps some variance, given those before it. NaN fails too."""
    if sds.min() > _LEAST_VARIANCE**0.5:
        return
    raise ValueError(
        "the fitted covariance of the counts is singular, so the estimating equation has no "
        "solution. That comes of very close sites with a nugget of 0, or of a scale at infinity. "
        "Fix the nugget above 0, use a rougher kernel, or look at method='pairwise'."
    )
