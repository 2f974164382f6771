"""A Gaussian field's precision at the observed sites, and its regression at new ones.

Few sites, or traced ones, get dense matrices. Many get nearest neighbours. Results are in single
precision, and act on the last axis of an array.
"""

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import PyTree, Scalar, as_type, double_precision, is_traced, pad_rows
from jaxpoisson.gaussian.matrices.triangular import cholesky_and_inverse
from jaxpoisson.gaussian.matrices.vecchia import JITTER, earlier_neighbors, regressions
from jaxpoisson.gaussian.samplers.dense import not_positive_definite
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.kernels.ranges import in_ranges
from jaxpoisson.memory import require_dense
from jaxpoisson.prediction.neighbors import neighbor_search
from jaxpoisson.records import record
from jaxpoisson.runtime.programs import program

T = TypeVar("T")

_EARLIER = 16  # neighbours of an observation, in a sparse precision
_SINGLE_JITTER = 1e-4
_SAME = 1e-12  # a correlation this close to 1 makes two sites one
_MARGIN = 1.3  # by which the steps stay inside their bound; at the bound, companions never mix


@record
class Weights:
    """A matrix with a row for each result. If `columns` is given, it places each row's entries."""

    values: Any
    columns: Any = None

    def __call__(self, x: Array) -> Array:
        if self.columns is None:
            return jnp.matmul(x, self.values.T, precision="highest")
        rows = x.reshape(-1, x.shape[-1]).T

        def add(total: Array, entries: tuple[Array, Array]) -> tuple[Array, None]:
            return total + entries[0][:, None] * rows[entries[1]], None

        zeros = jnp.zeros((len(self.values), rows.shape[1]), x.dtype)
        return lax.scan(add, zeros, (self.values.T, self.columns.T))[0].T.reshape(*x.shape[:-1], -1)

    def transposed(self, x: Array) -> Array:
        """The product with the transpose of a square matrix that has `columns`."""
        rows = x.reshape(-1, x.shape[-1]).T

        def add(total: Array, entries: tuple[Array, Array]) -> tuple[Array, None]:
            return total.at[entries[1]].add(entries[0][:, None] * rows), None

        total = lax.scan(add, jnp.zeros_like(rows), (self.values.T, self.columns.T))[0]
        return total.T.reshape(x.shape)


@record
class Precision:
    """The precision Q, and a diagonal D, `step`, for which D⁻¹ − Q is positive definite."""

    weights: Weights  # dense, Q; sparse, the U of Q = UᵀU
    step: Any

    def relaxed(self, x: Array) -> Array:
        """x − D Q x: each site moved part of the way to its mean given the others."""
        pull = self.weights(x)
        pull = pull if self.weights.columns is None else self.weights.transposed(pull)
        return x - self.step[None, None] * pull


@record
class Regression:
    """The field at new sites given the observed ones."""

    weights: Weights
    sd: Any
    twin: Any  # an observation at which the field must be the same, or −1


class ObservedField:
    """One Gaussian field at the observed sites, which unrelated ones pad to the number `size`."""

    def __init__(
        self, kernel: Kernel, nugget: Scalar, sites: Sites, size: int, neighbors: int | None
    ) -> None:
        """Without `neighbors` every observation is used."""
        self._kernel, self._nugget, self._sites = kernel, nugget, sites
        self._size, self._neighbors = size, neighbors
        self.precision = self._dense() if neighbors is None else self._sparse()

    def regression(self, new: Sites) -> Regression:
        """At other sites."""
        if self._neighbors is None:
            cross = self._correlations(new, self._padded_sites())
            root = as_type(self._root, cross) if is_traced(cross) else self._root
            return _known(_run(_dense_regression, root, cross, np.int32(len(self._sites))))
        nearest = neighbor_search(self._kernel, self._sites, new)
        near = nearest(np.arange(len(new)), min(self._neighbors, len(self._sites)))
        weights, variance = regressions(self._among, partial(self._among, rows=new), near)
        if np.isnan(variance).any():
            raise not_positive_definite(self._kernel)
        closest = self._among(np.arange(len(new))[:, None], near[:, :1], new).ravel()
        return Regression(
            Weights(weights.astype(np.float32), near.astype(np.int32)),
            np.sqrt(np.maximum(variance, 0)).astype(np.float32),
            np.where(closest >= 1 - _SAME, near[:, 0], -1),
        )

    def _dense(self) -> Precision:
        n, sites = len(self._sites), self._padded_sites()
        remedy = "Use method='local', with a field that is not traced."
        require_dense(n, "conditional simulation", remedy, 8)
        matrix = self._correlations(sites, sites)
        self._root, precision = _run(_dense_precision, matrix, np.int32(n))
        precision = _known(precision)
        if not is_traced(precision) and np.isnan(precision.step).any():
            raise not_positive_definite(self._kernel)
        return precision

    def _padded_sites(self) -> Sites:
        return self._sites.select(np.minimum(np.arange(self._size), len(self._sites) - 1))

    def _sparse(self) -> Precision:
        near = earlier_neighbors(in_ranges(self._kernel, self._sites), _EARLIER)[1]
        weights, variance = regressions(self._among, self._among, near)
        if not variance.min() > 0:
            raise not_positive_definite(self._kernel)
        weights, variance = pad_rows(weights, self._size, 0), pad_rows(variance, self._size, 1)
        columns = np.column_stack([np.arange(self._size), pad_rows(near.clip(0), self._size, 0)])
        root = np.column_stack([np.ones(self._size), -weights]) / np.sqrt(variance)[:, None]
        bound = np.bincount(columns.ravel(), (abs(root) * abs(root).sum(axis=1)[:, None]).ravel())
        return Precision(
            Weights(root.astype(np.float32), columns.astype(np.int32)),
            (1 / (_MARGIN * bound)).astype(np.float32),
        )

    def _among(self, i: np.ndarray, j: np.ndarray, rows: Sites | None = None) -> np.ndarray:
        rows = self._sites if rows is None else rows
        return self._correlations(rows.select(i), self._sites.select(j))

    def _correlations(self, rows: Sites, columns: Sites) -> Any:
        lag = Lag.between(rows, columns)
        if is_traced(self._kernel, self._nugget, rows, columns):
            return lax.stop_gradient((1 - self._nugget) * self._kernel.correlation(lag))
        with jax.ensure_compile_time_eval(), double_precision():
            return (1 - float(self._nugget)) * correlations(self._kernel, lag)


def can_use_neighbors(kernel: Kernel, nuggets: Any, *sites: Sites) -> bool:
    """Whether the host can search for them."""
    return not (is_traced(kernel, nuggets, sites) or isinstance(sites[0].metric, Graph))


def _run(function: program, *args: Array | np.ndarray | np.generic) -> PyTree:
    """A program's results, which are computed in double precision unless they are traced."""
    if is_traced(args):
        return function(*args)
    with double_precision():
        return function(*args)


def _known(results: T) -> T:
    """The results on the host, unless they are traced."""
    return results if is_traced(results) else jax.device_get(results)


@program
def _dense_precision(correlations: Array, n: Array) -> tuple[Array, Precision]:
    """The inverse Cholesky factor and the precision, for `n` sites and unrelated padding."""
    used, identity = jnp.arange(len(correlations)) < n, jnp.eye(len(correlations), dtype=bool)
    jitter = JITTER if correlations.dtype == np.float64 else _SINGLE_JITTER
    matrix = jnp.where(identity, 1 + jitter, correlations)
    root = cholesky_and_inverse(jnp.where(used[:, None] & used[None], matrix, identity))[1]
    inverse = jnp.matmul(root.T, root, precision="highest")
    # Arithmetic on numbers near the least that a float can hold is very slow.
    inverse = jnp.where(jnp.abs(inverse) < 1e-10, 0, inverse).astype(np.float32)
    return root, Precision(Weights(inverse), 1 / (_MARGIN * jnp.abs(inverse).sum(axis=1)))


@program
def _dense_regression(root: Array, cross: Array, n: Array) -> Regression:
    """The regression on the first `n` sites, from correlations of shape (new sites, sites)."""
    cross = jnp.where(jnp.arange(len(root))[None] < n, cross, 0)
    whitened = jnp.matmul(cross, root.T, precision="highest")
    weights = jnp.matmul(whitened, root, precision="highest").astype(np.float32)
    sd = jnp.sqrt(jnp.maximum(1 - (whitened**2).sum(axis=1), 0)).astype(np.float32)
    same = cross.max(axis=1) >= 1 - max(float(jnp.finfo(cross.dtype).eps), _SAME)
    return Regression(Weights(weights), sd, jnp.where(same, cross.argmax(axis=1), -1))
