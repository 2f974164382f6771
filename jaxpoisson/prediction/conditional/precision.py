"""A Gaussian field's precision at the observed sites, and its regression at new ones.

Few sites, or traced ones, get dense matrices. Many get Vecchia's approximation to the precision,
and kriging from the nearest observations. The results are in single precision.
"""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import (
    HostOrDevice,
    PyTree,
    Scalar,
    as_type,
    double_precision,
    is_traced,
    pad_rows,
)
from jaxpoisson.gaussian.matrices.dense import inverse_cholesky
from jaxpoisson.gaussian.matrices.vecchia.conditioning import ConditioningSets, single_sites
from jaxpoisson.gaussian.matrices.vecchia.factor import JITTER, SparseFactor, sparse_factor
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.matrices import with_diagonal
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations, require_definite
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.memory import require_dense
from jaxpoisson.prediction.neighbors import nearest_in_ranges
from jaxpoisson.records import record
from jaxpoisson.runtime.programs import program

_NEIGHBORS = 16  # the earlier observations on which each is conditioned, in a sparse precision
_SINGLE_JITTER = 1e-4  # takes the place of `JITTER` in single precision
_SAME = 1e-12  # a correlation this close to 1 makes two sites one
# The steps D stay this factor below their bound, at which the auxiliary fields would never mix.
_MARGIN = 1.3


@record
class Weights:
    """A dense or sparse matrix W, which multiplies the last axis of an array."""

    values: HostOrDevice  # with shape (rows, entries in a row)
    columns: HostOrDevice | None = None  # the column of each entry, or None if the matrix is dense

    def __call__(self, x: Array) -> Array:
        """Return W x for each vector x along the last axis."""
        if self.columns is None:
            return jnp.matmul(x, self.values.T, precision="highest")
        rows = x.reshape(-1, x.shape[-1]).T

        def add(total: Array, entries: tuple[HostOrDevice, HostOrDevice]) -> tuple[Array, None]:
            return total + entries[0][:, None] * rows[entries[1]], None

        zeros = jnp.zeros((len(self.values), rows.shape[1]), x.dtype)
        return lax.scan(add, zeros, (self.values.T, self.columns.T))[0].T.reshape(*x.shape[:-1], -1)

    def transposed(self, x: Array) -> Array:
        """Return Wᵀ x for each vector x along the last axis. W must be sparse and square."""
        assert self.columns is not None
        rows = x.reshape(-1, x.shape[-1]).T

        def add(total: Array, entries: tuple[HostOrDevice, HostOrDevice]) -> tuple[Array, None]:
            return total.at[entries[1]].add(entries[0][:, None] * rows), None

        total = lax.scan(add, jnp.zeros_like(rows), (self.values.T, self.columns.T))[0]
        return total.T.reshape(x.shape)


@record
class Precision:
    """A Gaussian field's precision matrix Q, with the step sizes of the Markov chains.

    The steps form a diagonal matrix D for which D⁻¹ − Q is positive definite. That holds because
    each 1 / Dᵢᵢ exceeds the sum of the absolute values in row i of Q.
    """

    weights: Weights  # Q itself if it is dense, and else the sparse U for which Q = UᵀU
    step: HostOrDevice  # the diagonal of D, with shape (sites,)

    def relaxed(self, x: Array) -> Array:
        """Return x − D Q x, which moves each site part of the way to its mean given the others.

        `x` has shape (fields, chains, sites), Q is the precision and D the diagonal of steps.
        """
        product = self.weights(x)
        product = product if self.weights.columns is None else self.weights.transposed(product)
        return x - self.step[None, None] * product


@record
class Regression:
    """The simple kriging of a Gaussian field at new sites: its weights and conditional sds."""

    weights: Weights  # the kriging weights, with a row for each new site
    sd: HostOrDevice  # the conditional standard deviation at each new site
    twin: HostOrDevice  # an observation at which the field must have the same value, or −1


class ObservedField:
    """One Gaussian field at the observed sites, with its `precision` and its kriging weights.

    Args:
        kernel, nugget: The correlation between different sites is (1 − nugget) × kernel.
        sites: The observed sites.
        size: The number of rows in the precision matrix. Those beyond the observed sites are
            padding, and independent of all others.
        neighbors: The number of observations from which each new site is kriged. With None, all
            are used and the precision is exact; otherwise it is Vecchia's approximation.
    """

    def __init__(
        self, kernel: Kernel, nugget: Scalar, sites: Sites, size: int, neighbors: int | None
    ) -> None:
        self._kernel, self._nugget, self._sites = kernel, nugget, sites
        self._size, self._neighbors, self._padded = size, neighbors, sites.padded(size)
        self.precision = self._dense() if neighbors is None else self._sparse()

    def regression(self, new: Sites) -> Regression:
        """Return the field's kriging weights and conditional sds at the `new` sites."""
        if self._neighbors is None:
            cross = self._correlations(new, self._padded)
            root = as_type(self._root, cross) if is_traced(cross) else self._root
            return _run(_dense_regression, root, cross, self._padded.present)
        n, index = len(self._sites), np.arange(len(new))
        near = nearest_in_ranges(self._kernel, self._sites, new, min(self._neighbors, n))
        sets = ConditioningSets(n + index[:, None], near)
        factor = self._sparse_factor(self._sites.joined(new), sets)
        closest = self._correlations(new.select(index[:, None]), self._sites.select(near[:, :1]))
        return Regression(
            Weights(factor.regression_weights().astype(np.float32), near),
            factor.sd.astype(np.float32),
            np.where(closest.ravel() >= 1 - _SAME, near[:, 0], -1),
        )

    def _dense(self) -> Precision:
        """Return the inverse of the correlation matrix, with the Markov chains' step sizes.

        The inverse Cholesky factor is kept for `regression`.
        """
        remedy = "Use method='local', with a field that is not traced."
        require_dense(len(self._sites), "conditional simulation", remedy, 8)
        matrix = self._correlations(self._padded, self._padded)
        self._root, precision = _run(_dense_precision, matrix, self._padded.present)
        require_definite(self._kernel, precision.step > 0)
        return precision

    def _sparse(self) -> Precision:
        """Return Vecchia's approximation UᵀU to the precision, with the chains' step sizes.

        Each step is 1 / (`_MARGIN` × a row sum of |U|ᵀ|U|). Those sums bound the row sums of |UᵀU|.
        """
        sets = single_sites(range_scaled_points(self._kernel, self._sites), _NEIGHBORS)
        factor = self._sparse_factor(self._sites, sets)
        by_site, padding = np.argsort(factor.sites), np.arange(len(self._sites), self._size)
        root, columns = (
            pad_rows(x[by_site], self._size, 0) for x in (factor.values, factor.columns)
        )
        root[padding, 0], columns[padding, 0] = 1, padding  # rows of the identity matrix
        bound = np.bincount(columns.ravel(), (abs(root) * abs(root).sum(axis=1)[:, None]).ravel())
        return Precision(
            Weights(root.astype(np.float32), columns.astype(np.int32)),
            (1 / (_MARGIN * bound)).astype(np.float32),
        )

    def _sparse_factor(self, sites: Sites, sets: ConditioningSets) -> SparseFactor:
        """Return the rows of the field's sparse inverse Cholesky factor, for `sets` of `sites`."""
        factor = sparse_factor(sets, lambda *ends: self._correlations(*map(sites.select, ends)))
        require_definite(self._kernel, factor.sd > 0)
        return factor

    def _correlations(self, rows: Sites, columns: Sites) -> HostOrDevice:
        """Return (1 − nugget) × kernel between each of the sites `rows` and each of `columns`.

        Sites of shapes (..., a) and (..., b) give shape (..., a, b). Unless something is traced,
        the result is a NumPy array in double precision.
        """
        lag = Lag.between(rows, columns)
        if is_traced(self._kernel, self._nugget, rows, columns):
            return lax.stop_gradient((1 - self._nugget) * self._kernel.correlation(lag))
        with jax.ensure_compile_time_eval(), double_precision():
            return (1 - float(self._nugget)) * correlations(self._kernel, lag)


def can_use_neighbors(kernel: Kernel, nuggets: tuple[Scalar, ...], sites: Sites) -> bool:
    """Return whether near neighbours can be searched for on the host.

    That needs sites with coordinates, and a kernel, nuggets and sites that are not traced.
    """
    return not (is_traced(kernel, nuggets, sites) or isinstance(sites.metric, Graph))


def _run(function: program, *args: Array | np.ndarray | np.generic) -> PyTree:
    """Return `function(*args)`, on the host and from double precision unless it is traced."""
    with nullcontext() if is_traced(args) else double_precision():
        found = function(*args)
    return found if is_traced(found) else jax.device_get(found)


@program
def _dense_precision(correlations: Array, present: Array) -> tuple[Array, Precision]:
    """Return the inverse Cholesky factor of a correlation matrix, and its `Precision`.

    Sites that are not `present` are made independent. The diagonal is set to 1 plus a jitter.
    """
    jitter = JITTER if correlations.dtype == np.float64 else _SINGLE_JITTER
    root = inverse_cholesky(with_diagonal(correlations, 1 + jitter, present))
    inverse = jnp.matmul(root.T, root, precision="highest")
    # Arithmetic on numbers near the least that a float can hold is very slow.
    inverse = jnp.where(jnp.abs(inverse) < 1e-10, 0, inverse).astype(np.float32)
    return root, Precision(Weights(inverse), 1 / (_MARGIN * jnp.abs(inverse).sum(axis=1)))


@program
def _dense_regression(root: Array, cross: Array, present: Array) -> Regression:
    """Return the simple kriging of a Gaussian field at new sites, from those that are `present`.

    `root` is the inverse Cholesky factor of the observed sites' correlation matrix R, and `cross`
    holds the correlations C, with shape (new sites, sites). The weights are C R⁻¹, and the
    variances are 1 − diag(C R⁻¹ Cᵀ).
    """
    cross = jnp.where(present[None], cross, 0)
    whitened = jnp.matmul(cross, root.T, precision="highest")
    weights = jnp.matmul(whitened, root, precision="highest").astype(np.float32)
    sd = jnp.sqrt(jnp.maximum(1 - (whitened**2).sum(axis=1), 0)).astype(np.float32)
    same = cross.max(axis=1) >= 1 - max(float(jnp.finfo(cross.dtype).eps), _SAME)
    return Regression(Weights(weights), sd, jnp.where(same, cross.argmax(axis=1), -1))
