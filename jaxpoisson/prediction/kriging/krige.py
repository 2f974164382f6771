"""The public function `krige`, and its choice among the dense, sparse and local solvers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson import dense_limits
from jaxpoisson.arrays import choose, floats, is_traced, require_whole
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.margins import Margin
from jaxpoisson.fields.parts import shared_part
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.sites import Coordinates
from jaxpoisson.memory import require_dense
from jaxpoisson.prediction.kriging.dense import krige_dense
from jaxpoisson.prediction.kriging.problem import KrigingProblem
from jaxpoisson.prediction.kriging.sparse import is_affordable, krige_sparse
from jaxpoisson.prediction.neighbors import nearest_in_ranges
from jaxpoisson.prediction.request import checked_sites
from jaxpoisson.runtime.progress import doing


def krige(
    field: CountField,
    rate: ArrayLike,
    counts: ArrayLike,
    coords: Coordinates,
    new_rate: ArrayLike,
    new_coords: Coordinates,
    *,
    new_field: CountField | None = None,
    method: str = "auto",
    neighbors: int = 32,
    progress: bool = True,
) -> tuple[Array, Array]:
    """Predict counts at new sites by the best linear predictor, treating the parameters as known.

    This is simple kriging. If the observed counts y have means μ and covariance matrix V, and a new
    count has mean μ₀, variance σ₀² and covariances c with y, then the prediction and its mean
    squared error are::

        μ₀ + cᵀ V⁻¹ (y − μ)    and    σ₀² − cᵀ V⁻¹ c.

    Args:
        field: The count field, which gives the means and covariances.
        rate, counts, coords: The rates (or one for all), counts and sites of the observations.
        new_rate, new_coords: The rates (or one for all) and sites of the counts to predict.
        new_field: The field at the new sites, if it has an attribute that varies by site, such
            as `zero_probit`.
        method: "dense" and "sparse" use every observation, the second for a kernel of compact
            support and outside `jit`. "local" uses the nearest `neighbors`. "auto" is dense up to
            5,000 observations, then sparse if that takes under about 2e10 multiplications, and else
            local. On a graph, or with traced coordinates, it is always dense.
        neighbors: The number of observations that "local" uses.
        progress: Whether a call of over two seconds says so, on a terminal or in a notebook.

    Returns:
        The prediction and its mean squared error under the model, each with one value for each new
        site. Being linear, the prediction can be negative. A new site is a new observation, so with
        a nugget it differs from one at the same place.

    Example:
        >>> field = jp.PoissonField(jp.kernels.Exponential(1.0))
        >>> mean, mse = jp.krige(field, 2.0, np.array([5, 4]), [0.0, 0.5], 2.0, [0.25])
        >>> print(mean.round(2), mse.round(2))
        [3.82] [1.33]

    References:
        Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro, Journal of the American
        Statistical Association, doi:10.1080/01621459.2022.2140053.
    """
    new_field = field if new_field is None else new_field
    field, (sites, new_sites) = checked_sites(
        "kriging", field, rate, counts, coords, new_field, new_rate, new_coords
    )
    choose("method", method, dict.fromkeys(("auto", "dense", "sparse", "local")))
    require_whole("neighbors", neighbors, 1)

    rate, new_rate, counts = floats(rate, new_rate, counts)
    if not len(new_sites):
        return jnp.zeros(0, rate.dtype), jnp.zeros(0, rate.dtype)
    margin = field.margin(rate)
    new_margin = _broadcast_where_different(new_field.margin(new_rate), margin, len(new_sites))
    problem = KrigingProblem(shared_part(field), margin, counts, sites, new_margin, new_sites)
    with doing("predicting", progress):
        mean, mse = jax.block_until_ready(_solve(problem, method, int(neighbors)))
    if not is_traced(mean) and np.isnan(mean).any():
        raise ValueError(
            "the covariance matrix of the observations is singular, as it is when sites are "
            "repeated and the nugget is 0. Use a positive nugget, or merge the repeated sites."
        )
    return mean, mse


def _broadcast_where_different(new: Margin, old: Margin, size: int) -> Margin:
    """Return the distribution `new` with its parameters broadcast to `size` sites.

    A parameter stays a scalar only if it is known to equal a scalar in `old`, because a field's
    `pair_covariance` assumes that a scalar parameter has the same value in both of the marginal
    distributions that it is given.
    """

    def broadcast(a: Array, b: Array) -> Array:
        same = np.ndim(a) + np.ndim(b) == 0 and not is_traced(a, b) and float(a) == float(b)
        return a if same else jnp.broadcast_to(a, (size,))

    return jax.tree.map(broadcast, new, old)


def _solve(problem: KrigingProblem, method: str, neighbors: int) -> tuple[Array, Array]:
    """Return the kriging predictions and mean squared errors from the solver that `method` names.

    "auto" is dense up to `dense_limits.KRIGING` observations, on a graph and at traced sites.
    Otherwise it is sparse if nothing is traced and `is_affordable` holds, and else local. A method
    that cannot serve traced input or a graph raises `ValueError`.
    """
    can_search = not (
        is_traced(problem.sites, problem.new_sites) or isinstance(problem.sites.metric, Graph)
    )
    if method == "auto":
        if len(problem.sites) <= dense_limits.KRIGING or not can_search:
            method = "dense"
        else:
            method = "sparse" if not is_traced(problem) and is_affordable(problem) else "local"
    if method != "dense" and not can_search:
        raise ValueError(f"method={method!r} needs coordinates, and ones that are not traced.")
    if method == "sparse" and is_traced(problem):
        raise ValueError("method='sparse' runs on the host: call it outside jit, or use 'local'.")
    if method == "sparse":
        return krige_sparse(problem)
    if method == "dense":
        require_dense(len(problem.sites), "kriging", "Use method='local', outside jit.")
        return krige_dense(problem, None)
    require_dense(k := min(neighbors, len(problem.sites)), "local kriging", "Use fewer neighbors.")
    near = nearest_in_ranges(problem.field.kernel, problem.sites, problem.new_sites, k)
    return krige_dense(problem, near)
