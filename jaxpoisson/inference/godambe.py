"""The sandwich covariance for any parameters."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxpoisson.arrays import PyTree, require_whole
from jaxpoisson.fields.simulation import simulate
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.inference.estimation import ModelFunction, checked_start, evaluate
from jaxpoisson.inference.implicit import hessian, whitening
from jaxpoisson.inference.objectives import loglik_of
from jaxpoisson.inference.uncertainty import LEAST_LOADING
from jaxpoisson.memory import require_dense


class Sandwich(NamedTuple):
    """The result of `sandwich`. The matrices follow `jax.flatten_util.ravel_pytree`.

    Attributes:
        std_errors: In the structure of the parameters. One that the data do not determine, as
            most weights of a network, has the error inf.
        covariance: H⁻¹ J H⁻¹, within the directions that the data determine.
        curvature: H, the Hessian of the negative pairwise log-likelihood.
        variability: J, the variance of its gradient.
    """

    std_errors: PyTree
    covariance: Array
    curvature: Array
    variability: Array


def sandwich(
    key: Array,
    model: ModelFunction,
    params: PyTree,
    counts: ArrayLike,
    pairs: Pairs,
    covariates: PyTree = None,
    *,
    replicates: int = 500,
) -> Sandwich:
    """The uncertainty of pairwise estimates, with J from fields simulated at `params`.

    The other arguments are those of `estimate`. It runs under `jit` and `vmap`.
    """
    params = checked_start(model, params, counts, pairs, covariates)
    require_whole("replicates", replicates, 10)
    size = sum(leaf.size for leaf in jax.tree.leaves(params) if eqx.is_inexact_array(leaf))
    require_dense(size, "the sandwich", "Close over the parameters that need no errors.", 8)
    draws = simulate(key, *evaluate(model, params, covariates), pairs.sites, int(replicates))
    return _sandwich(model, params, jnp.asarray(counts), pairs, covariates, draws)


@eqx.filter_jit
def _sandwich(
    model: ModelFunction, params: PyTree, counts: Array, pairs: Pairs, covariates: Any, draws: Array
) -> Sandwich:
    free, rest = eqx.partition(params, eqx.is_inexact_array)
    point, unravel = ravel_pytree(free)

    @jax.grad
    def gradient(point: Array, counts: Array) -> Array:
        params = eqx.combine(unravel(point), rest)
        return -loglik_of(*evaluate(model, params, covariates), counts, pairs)

    curvature = hessian(lambda point: gradient(point, counts), point)
    scores = lax.map(lambda counts: gradient(point, counts), draws)
    variability = jnp.atleast_2d(jnp.cov(scores, rowvar=False))
    axes, flatness = whitening(curvature)
    covariance = axes @ (axes.T @ variability @ axes) @ axes.T
    errors = jnp.where(flatness > LEAST_LOADING, jnp.inf, jnp.sqrt(covariance.diagonal()))
    return Sandwich(unravel(errors), covariance, curvature, variability)
