"""Kriging through dense covariance matrices, of all the observations or of each site's nearest."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import even_batches
from jaxpoisson.prediction.kriging.problem import KrigingProblem, factorise, kriging_terms
from jaxpoisson.runtime.chunks import by_rows, chunk_length, in_order, traced_or_chunked
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.loops import map_rows

_CHUNK = 512  # the most new sites that are predicted at once from all the observations
_ENTRIES = 2**17  # the most entries in a batch of the neighbours' covariance matrices, on a CPU


@traced_or_chunked
def krige_dense(problem: KrigingProblem, near: Array | None) -> tuple[Array, Array]:
    """Return the kriging prediction and its mean squared error at each new site.

    Each site is predicted from all the counts, or from those that its row of `near` numbers. A
    prediction is NaN if the covariance matrix of its counts is singular.
    """
    rows = np.arange(len(problem.new_sites))
    if near is None:
        shared, length = (problem, _factors(problem)), even_batches(len(rows), _CHUNK).shape[1]
        return tuple(in_order(by_rows(_given_all, shared, rows, rows, length))[1])
    length = min(max(chunk_length(_ENTRIES) // near.shape[1] ** 2, 1), len(rows))
    return tuple(in_order(by_rows(_given_near, problem, (rows, near), rows, length))[1])


@program
def _factors(problem: KrigingProblem) -> tuple[Array, Array]:
    """Return the Cholesky factor of the counts' covariance matrix, and the whitened residuals."""
    return factorise(problem.covariance(), problem.residuals())


@program
def _given_all(shared: tuple[KrigingProblem, tuple[Array, Array]], index: Array) -> Array:
    """Return the predictions at the new sites `index`, given the problem and its `_factors`."""
    problem, factors = shared
    terms = kriging_terms(*factors, problem.cross_covariance(index))
    return jnp.stack(problem.predictions(index, *terms))


@program
def _given_near(problem: KrigingProblem, chunk: tuple[Array, Array]) -> Array:
    """Return the predictions at some new sites, given their numbers and their neighbours'."""

    def system(index: Array, near: Array) -> tuple[Array, Array, Array]:
        local = problem.near(near)
        return local.covariance(), local.residuals(), local.cross_covariance(index[None])

    def solve(system: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return kriging_terms(*factorise(*system[:2]), system[2])

    # A CPU solves one system at a time, because JAX's batched calls of LAPACK can deadlock when
    # several threads make them at once.
    adjustment, explained = map_rows(solve, jax.vmap(system)(*chunk), len(chunk[0]))
    return jnp.stack(problem.predictions(chunk[0], adjustment[:, 0], explained[:, 0]))
