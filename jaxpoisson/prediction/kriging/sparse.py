"""Exact kriging for kernels of compact support, through a sparse factorisation on the host."""

from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.spatial import cKDTree

from jaxpoisson.arrays import PyTree, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.margins import Margin
from jaxpoisson.geometry.search import pairs_within
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.memory import require_memory
from jaxpoisson.prediction.kriging.problem import KrigingProblem
from jaxpoisson.runtime.chunks import by_rows
from jaxpoisson.runtime.programs import program

_CHUNK = 2**15  # the number of covariances that are computed at once
_SOLVED = 2**22  # the number of entries in the right-hand sides that are solved at once
_AFFORDABLE = 2e10  # the most multiplications for which method="auto" chooses this solver
_SAMPLE = 200  # the number of sites whose neighbours are counted, to foresee the factor's size

_MarginsAndSites = tuple[Margin, Sites]


def is_affordable(problem: KrigingProblem) -> bool:
    """Return whether the kernel has compact support, and sparse kriging would take only seconds.

    The limit is `_AFFORDABLE` multiplications, estimated for the factorisation and all the solves.
    """
    if not np.isfinite(problem.field.kernel.support):
        return False
    entries = _factor_size(problem)
    return entries * (2 * len(problem.new_sites) + entries / len(problem.sites)) < _AFFORDABLE


def krige_sparse(problem: KrigingProblem) -> tuple[Array, Array]:
    """Return the kriging prediction and its mean squared error at each new site, from all counts.

    The kernel must have compact support, so that the covariance matrix is sparse. SciPy factorises
    that matrix, so nothing may be traced. Both results are NaN if it is singular.
    """
    from scipy.sparse.linalg import splu

    kernel, n, size = problem.field.kernel, len(problem.sites), len(problem.new_sites)
    if not np.isfinite(kernel.support):
        raise ValueError(
            f"method='sparse' needs a kernel of compact support, such as Askey or Wendland; "
            f"{type(kernel).__name__} has none. Use method='local'."
        )
    require_memory(24 * _factor_size(problem), "The sparse factor", "Use method='local'.")
    old = problem.margin, jax.tree.map(jnp.asarray, problem.sites)
    new = problem.new_margin, jax.tree.map(jnp.asarray, problem.new_sites)

    i, j = pairs_within(problem.sites, float(kernel.support), float(kernel.time_support))
    upper = sparse.csc_array((_covariances(problem.field, old, i, old, j), (i, j)), shape=(n, n))
    variance = np.broadcast_to(np.asarray(problem.margin.variance(), float), n)
    variance = np.where(variance == 0, 1, variance)
    matrix = (upper + upper.T + sparse.diags_array(variance)).tocsc()
    singular = jnp.full(size, jnp.nan), jnp.full(size, jnp.nan)
    try:
        factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return singular
    pivots = factor.U.diagonal()[factor.perm_c] / variance
    if pivots.min() <= 100 * jnp.finfo(problem.counts.dtype).eps:
        return singular
    weights = factor.solve(np.asarray(problem.counts - problem.margin.mean(), float))

    tree, targets = cKDTree(problem.sites.points()), problem.new_sites.points()
    terms = np.zeros((2, size))
    for rows in np.array_split(np.arange(size), min(size, ceil(size * n / _SOLVED))):
        close = cKDTree(targets[rows]).sparse_distance_matrix(
            tree, _radius(problem), output_type="ndarray"
        )
        cross = np.zeros((n, len(rows)), order="F")
        i, j = close["i"], close["j"]
        cross[j, i] = _covariances(problem.field, new, rows[i], old, j)
        terms[:, rows] = weights @ cross, np.einsum("ij,ij->j", cross, factor.solve(cross))
    return problem.predictions(np.s_[:], *jnp.array(terms, problem.counts.dtype))


def _radius(problem: KrigingProblem) -> float:
    """Return the straight-line distance beyond which the kernel is zero."""
    return problem.sites.metric.chord(float(problem.field.kernel.support))


def _factor_size(problem: KrigingProblem) -> float:
    """Estimate the number of nonzero entries in the triangular factor of the covariance matrix.

    If each of n sites has on average k within the kernel's support, the estimate is

        min(n k (1 + log₂(n / k)) / 2, n² / 2).
    """
    points, n = problem.sites.points(), len(problem.sites)
    some = np.random.default_rng(0).choice(n, min(n, _SAMPLE), replace=False)
    close = cKDTree(points[some]).count_neighbors(cKDTree(points), _radius(problem)) / len(some)
    return n * min(n / 2, close * (1 + np.log2(n / close)) / 2)


def _covariances(
    field: CountField, a: _MarginsAndSites, i: np.ndarray, b: _MarginsAndSites, j: np.ndarray
) -> np.ndarray:
    """Return the covariance of count `i[k]` of `a` with count `j[k]` of `b` for each k, in NumPy.

    `a` and `b` each hold marginal distributions and sites.
    """
    chunks = by_rows(_covariances_of_chunk, (field, a, b), (i, j), np.arange(len(i)), _CHUNK)
    return np.concatenate([np.empty(0), *(found[0] for _, found in chunks)])


@program
def _covariances_of_chunk(shared: PyTree, chunk: tuple[Array, Array]) -> Array:
    """Return one row of `_covariances`, for its arguments (field, a, b) and a chunk of (i, j)."""
    (field, (margin_a, sites_a), (margin_b, sites_b)), (i, j) = shared, chunk
    lag = Lag(sites_a.select(i), sites_b.select(j))
    return field.pair_covariance(take(margin_a, i), take(margin_b, j), lag)[None]
