"""A sparse matrix U for which UᵀU approximates the inverse of a correlation matrix (Vecchia 1988).

Let x have that correlation matrix. The row of U for site i standardises the error in predicting
xᵢ linearly from its conditioning set c(i):

    (U x)ᵢ = (xᵢ − E[xᵢ | x_c(i)]) / sd(xᵢ | x_c(i)).

The set c(i) holds the neighbours of the site's group, and the members of the group that come
before the site. If it held all earlier sites, U would be the exact inverse Cholesky factor.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxpoisson.arrays import HostOrDevice, capacity, double_precision, pad_rows, take
from jaxpoisson.gaussian.matrices.stacked import stacked_inverse_cholesky
from jaxpoisson.gaussian.matrices.vecchia.conditioning import ConditioningSets
from jaxpoisson.geometry.matrices import with_diagonal
from jaxpoisson.runtime.chunks import chunk_length, size_class
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel
from jaxpoisson.special.elementwise import gather

# From site numbers of shapes (groups, a) and (groups, b) to the correlations between those sites,
# with shape (groups, a, b). The values for the number −1, and for a site with itself, are ignored.
Correlations = Callable[[np.ndarray, np.ndarray], HostOrDevice]

JITTER = 1e-6  # added to each variance, so that repeated sites leave the matrices nonsingular
_DRAWS = 128  # the columns of noise that a CPU solves for at once
_BATCH = 256  # the default number of groups that a CPU factorises at once


@dataclass(frozen=True)
class SparseFactor:
    """The rows of a sparse inverse Cholesky factor U, on the host, in the order of conditioning.

    UᵀU is Vecchia's approximation to a precision matrix, in which each group of sites is
    conditioned on a few earlier neighbours. Each row has an entry for every site in its group,
    followed by one for every neighbour. An entry that is not needed is zero, and has a valid
    column.
    """

    sites: np.ndarray  # the site of each row, with shape (rows,)
    values: np.ndarray  # the entries of U, with shape (rows, members + neighbours)
    columns: np.ndarray  # the site that each entry multiplies, with the same shape
    # Each row's standard deviation given its conditioning set, with shape (rows,). It is NaN or 0
    # where the correlations are not positive definite, which the caller must check.
    sd: np.ndarray

    def matrix(self) -> sparse.csr_array:
        """Return the sparse inverse Cholesky factor as a square matrix, with column j for site j.

        The rows are in the order of conditioning, and every site must have one.
        """
        return sparse_rows(self.values, self.columns, len(self.sites))

    def solve(self, noise: np.ndarray) -> np.ndarray:
        """Return U⁻¹ `noise`, with a row for each site. Both have shape (sites, draws).

        U is this sparse inverse Cholesky factor. Columns of independent standard normals become
        fields with the covariance (UᵀU)⁻¹.
        """
        (n, size), rows = noise.shape, size_class(len(noise))
        weights = np.where(self.columns == self.sites[:, None], 0, -self.values * self.sd[:, None])
        sites, columns = np.append(self.sites, np.arange(n, rows)), pad_rows(self.columns, rows, 0)
        factor = jax.device_put((sites, columns, pad_rows(weights, rows, 0)))
        solved, width = np.empty_like(noise), min(chunk_length(_DRAWS), capacity(size, _DRAWS))

        def solve(first: int) -> None:
            part, own = np.zeros((rows, width), noise.dtype), np.s_[:, first : first + width]
            part[self.sites, : size - first] = self.sd[:, None] * noise[own]
            solved[own] = np.asarray(_substituted(*factor, part))[:n, : size - first]

        list(in_parallel(solve, range(0, size, width)))
        return solved

    def variance_of(self, weights: np.ndarray) -> float:
        """Return wᵀ (UᵀU)⁻¹ w, the variance of a sum in which each site has its weight w."""
        from scipy.sparse.linalg import spsolve_triangular

        solved = spsolve_triangular(self._unit_lower().T, weights[self.sites], lower=False)
        return float(np.sum((solved * self.sd) ** 2))

    def regression_weights(self) -> np.ndarray:
        """Return the weight of each neighbour in a site's conditional mean, for groups of one site.

        The shape is (rows, neighbours).
        """
        return -self.values[:, 1:] * self.sd[:, None]

    def _unit_lower(self) -> sparse.csr_array:
        """Return U with a diagonal of ones, and its columns in the order of conditioning too."""
        rank = np.argsort(self.sites)
        lower = sparse_rows(self.values * self.sd[:, None], rank[self.columns], len(rank))
        lower.eliminate_zeros()
        # The triangular solver of older releases of SciPy takes no wider indices.
        lower.indices, lower.indptr = lower.indices.astype(np.intc), lower.indptr.astype(np.intc)
        return lower


def sparse_factor(
    sets: ConditioningSets,
    correlations: Correlations,
    variances: np.ndarray | float = 1 + JITTER,
    batch: int | None = None,
) -> SparseFactor:
    """Return Vecchia's sparse inverse Cholesky factor U of a covariance or correlation matrix.

    U has a row for each site in `sets.members`. If those are all the sites, UᵀU approximates the
    matrix's inverse.

    Args:
        sets: The groups of sites, and the neighbours on which each group is conditioned.
        correlations: Gives the matrix's entries off the diagonal, for up to `batch` groups at a
            time. It may pad its result to `batch` groups, which can then stay on the device.
        variances: The matrix's diagonal, as one number or as one for each site.
        batch: The number of groups that are factorised at once.
    """
    batch = batch or chunk_length(_BATCH)
    group_size = sets.members.shape[1]

    def factorise(first: int) -> tuple[np.ndarray, np.ndarray]:
        members, neighbors = (x[first : first + batch] for x in sets)
        sites = np.hstack([neighbors, members])
        arrays = (
            correlations(neighbors, neighbors),
            correlations(members, neighbors),
            correlations(members, members) if group_size > 1 else np.zeros((batch, 1, 1)),
            np.broadcast_to(take(variances, sites), sites.shape),
            sites >= 0,
        )
        padded = (x if len(x) == batch else pad_rows(np.asarray(x), batch, 0) for x in arrays)
        with double_precision():
            return jax.device_get(_group_rows(*padded))

    batches = in_parallel(factorise, range(0, len(sets.members), batch))
    values, sd = map(np.concatenate, zip(*batches, strict=True))
    columns = np.hstack([sets.members, sets.neighbors])
    columns = np.repeat(np.where(columns < 0, columns[:, :1], columns), group_size, axis=0)
    n = np.count_nonzero(sets.members >= 0)
    return SparseFactor(sets.members.ravel()[:n], values[:n], columns[:n], sd[:n])


def sparse_rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """Return the matrix of `width` columns with `values[i, k]` in row i and column `columns[i, k]`.

    Entries that share a row and a column add up. The matrix may share its memory with the
    arguments.
    """
    starts = np.arange(0, values.size + 1, values.shape[1])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


@program
def _substituted(sites: Array, columns: Array, weights: Array, values: Array) -> Array:
    """Add to the row of `values` for each of `sites`, in turn, a weighted sum of earlier rows."""

    def add(values: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        site, near, weight = row
        value = values[site] + weight.astype(values.dtype) @ gather(values, near)
        return lax.dynamic_update_index_in_dim(values, value, site, 0), None

    return lax.scan(add, values, (sites, columns, weights))[0]


@program
def _group_rows(
    among_neighbors: Array, cross: Array, among_members: Array, variances: Array, present: Array
) -> tuple[Array, Array]:
    """Return the rows of the sparse inverse Cholesky factor for a batch of groups, and their sds.

    In Vecchia's approximation, a group's m sites (its members) are conditioned on k neighbours. Let
    A be the covariance matrix of the neighbours, B that of the members, and C the block between
    them. Given the neighbours, the members have the regression weights C A⁻¹ and the covariance
    B − C A⁻¹ Cᵀ. If S is the inverse Cholesky factor of that covariance, the group's rows are
    [S, −S C A⁻¹], and the conditional standard deviations are 1 / diag(S).

    Args:
        among_neighbors, cross, among_members: A, C and B, with shapes (groups, k, k),
            (groups, m, k) and (groups, m, m).
        variances: Replaces the diagonals of A and then B. The shape is (groups, k + m).
        present: False for the sites that are only padding, with the same shape.

    Returns:
        The rows, with shape (groups × m, m + k) and the members' columns first, and the standard
        deviations, with shape (groups × m,).
    """
    _, m, k = cross.shape
    halvings = 2 if m == 1 else 1  # two large blocks share the code that one may take to compile

    def completed(block: Array, part: slice) -> Array:
        return jax.vmap(with_diagonal)(block, variances[:, part], present[:, part])

    whitener = stacked_inverse_cholesky(completed(among_neighbors, np.s_[:k]), halvings)
    whitened = jnp.where(present[:, k:, None] & present[:, None, :k], cross, 0) @ whitener.mT
    conditional = completed(among_members, np.s_[k:]) - whitened @ whitened.mT
    own = stacked_inverse_cholesky(conditional, halvings)
    rows = jnp.concatenate([own, -own @ (whitened @ whitener)], axis=2)
    return rows.reshape(-1, m + k), 1 / jnp.diagonal(own, axis1=1, axis2=2).ravel()
