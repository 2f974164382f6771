"""Kriging from every observation, through the whole covariance matrix."""

from math import ceil

import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.memory import require_dense
from jaxpoisson.prediction.kriging.problem import KrigingProblem, factorise, kriging_terms
from jaxpoisson.runtime.programs import program

_CHUNK = 512  # the most new sites that are predicted at once


def krige_dense(problem: KrigingProblem) -> tuple[Array, Array]:
    """Return the kriging prediction and its mean squared error at each new site, from all counts.

    Both use a dense Cholesky factor. The predictions are NaN if the covariance matrix is singular.
    """
    require_dense(len(problem.sites), "kriging", "Use method='local', outside jit.")
    return _krige(problem)


@program
def _krige(problem: KrigingProblem) -> tuple[Array, Array]:
    """Factorise the covariance matrix once, and return all predictions and mean squared errors."""
    factors = factorise(problem.covariance(), problem.residuals())

    def predict(index: Array) -> tuple[Array, Array]:
        return problem.predictions(index, *kriging_terms(*factors, problem.cross_covariance(index)))

    size = len(problem.new_sites)
    chunks = ceil(size / _CHUNK)
    index = jnp.minimum(jnp.arange(chunks * ceil(size / chunks)), size - 1).reshape(chunks, -1)
    mean, mse = lax.map(predict, index)
    return mean.ravel()[:size], mse.ravel()[:size]
