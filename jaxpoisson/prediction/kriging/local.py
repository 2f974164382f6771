"""Kriging each new site from its nearest observations."""

from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import is_traced
from jaxpoisson.memory import require_dense
from jaxpoisson.prediction.kriging.problem import KrigingProblem, factorise, kriging_terms
from jaxpoisson.prediction.neighbors import neighbor_search
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel
from jaxpoisson.special.loops import map_rows

_ENTRIES = 2**16  # the most entries in a batch of the neighbours' covariance matrices, on a CPU
_QUERY = 2**14  # the number of new sites whose neighbours are searched for and held at once


def krige_local(problem: KrigingProblem, neighbors: int) -> tuple[Array, Array]:
    """Return each new site's kriging prediction and mean squared error, from nearby counts only.

    Each site gets the best linear predictor from its nearest `neighbors` observations, and that
    predictor's exact mean squared error. A prediction is NaN if its neighbours' covariance matrix
    is singular.
    """
    neighbors, size = min(neighbors, len(problem.sites)), len(problem.new_sites)
    require_dense(neighbors, "local kriging", "Use fewer neighbors.")
    nearest = neighbor_search(problem.field.kernel, problem.sites, problem.new_sites)

    batch = max(1, min(chunk_length(_ENTRIES) // neighbors**2, size))
    width = ceil(min(size, _QUERY) / batch) * batch
    problem = jax.tree.map(jnp.asarray, problem)

    def predict_from(first: int) -> Array:
        index = np.minimum(first + np.arange(width), size - 1)
        near = nearest(index, neighbors).reshape(-1, batch, neighbors)
        return jax.block_until_ready(_krige(problem, index.reshape(-1, batch), near))

    parts = list((map if is_traced(problem) else in_parallel)(predict_from, range(0, size, width)))
    mean, mse = jnp.concatenate(parts, axis=1)[:, :size]
    return mean, mse


@program
def _krige(problem: KrigingProblem, index: Array, near: Array) -> Array:
    """Return a row of local kriging predictions and a row of their mean squared errors.

    `index` numbers the new sites, with shape (batches, sites in a batch). `near` has one more axis,
    along which it numbers the observations that each site uses.
    """

    def system(index: Array, near: Array) -> tuple[Array, Array, Array]:
        local = problem.near(near)
        return local.covariance(), local.residuals(), local.cross_covariance(index[None])

    def solve(system: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        covariance, residuals, cross = system
        return kriging_terms(*factorise(covariance, residuals), cross)

    def one_batch(index: Array, near: Array) -> tuple[Array, Array]:
        systems = jax.vmap(system)(index, near)
        # A CPU solves one system at a time, because JAX's batched calls of LAPACK can deadlock when
        # several threads make them at once.
        adjustment, explained = map_rows(solve, systems, len(index))
        return problem.predictions(index, adjustment[:, 0], explained[:, 0])

    mean, mse = lax.map(lambda batch: one_batch(*batch), (index, near))
    return jnp.stack([mean.ravel(), mse.ravel()])
