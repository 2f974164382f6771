"""The sandwich covariance for any parameters."""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxpoisson.arrays import (
    PyTree,
    even_batches,
    full_precision,
    is_traced,
    on_cpu,
    require_whole,
    take,
)
from jaxpoisson.fields.frame import in_frame
from jaxpoisson.fields.simulation import simulate
from jaxpoisson.inference.custom_models.estimation import checked_start
from jaxpoisson.inference.custom_models.likelihood import (
    ModelFunction,
    PairsOrNeighbors,
    evaluate,
    loglik,
)
from jaxpoisson.inference.uncertainty.hessian import Hessian
from jaxpoisson.inference.uncertainty.information import undetermined, variability
from jaxpoisson.memory import require_dense
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.progress import doing
from jaxpoisson.runtime.threads import in_parallel
from jaxpoisson.special.loops import map_rows

Loss = Callable[[Array, PyTree], Array]

_BATCH = 10  # simulated surveys whose gradients one call works out on a CPU
_COUNTS_TOGETHER = 2**17  # the simulated counts that an accelerator works on at once


class Sandwich(NamedTuple):
    """A `Sandwich` holds the standard errors and the covariance that `sandwich` returns.

    The matrices list the parameters in the order of `jax.flatten_util.ravel_pytree`.

    Attributes:
        std_errors: In the structure of the parameters. One that the data do not determine, as
            most weights of a network, has the error inf.
        covariance: H⁻¹ J H⁻¹, within the directions that the data determine.
        curvature: H, the Hessian of the negative log-likelihood.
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
    pairs: PairsOrNeighbors,
    covariates: PyTree = None,
    *,
    replicates: int = 500,
    progress: bool = True,
) -> Sandwich:
    """Return the sandwich covariance H⁻¹ J H⁻¹ of any estimates, and their standard errors.

    H is the Hessian of the negative log-likelihood of `counts`. J is the covariance of its
    gradient over sets of counts simulated at `params`. The likelihood is pairwise for pairs, and
    Vecchia's for neighbours. That has J close to H, unless the field is a renewal field.

    It runs under `jit` and `vmap`. Matrix products in `model` get full precision, unless they name
    another.

    Args:
        key: A JAX random key.
        model, counts, pairs, covariates, progress: As for `estimate`.
        params: The estimates.
        replicates: The number of simulated sets of counts.

    Returns:
        The `std_errors` in the structure of `params`, and the matrices `covariance`, `curvature`
        (H) and `variability` (J).

    Example:
        >>> trees = jp.datasets.lansing()
        >>> counts, pairs = trees.blackoak.to_numpy(), jp.find_pairs(trees[["x", "y"]])
        >>> def model(log_rate):
        ...     return jp.PoissonField(jp.kernels.Exponential(100.0)), jax.numpy.exp(log_rate)
        >>> print(jp.sandwich(jax.random.key(0), model, -0.7, counts, pairs).std_errors.round(1))
        0.1

    References:
        Varin, Reid and Firth (2011), An overview of composite likelihood methods.
    """
    params = checked_start(model, params, counts, pairs, covariates)
    require_whole("replicates", replicates, 10)
    size = sum(leaf.size for leaf in jax.tree.leaves(params) if eqx.is_inexact_array(leaf))
    require_dense(size, "the sandwich", "Close over the parameters that need no errors.", 8)
    free, rest = eqx.partition(params, eqx.is_inexact_array)
    point, unravel = ravel_pytree(free)
    loss = eqx.Partial(_loss, model, free, rest, pairs, covariates)
    with doing("working out standard errors", progress):
        with full_precision():
            field, rate = evaluate(model, params, covariates)
        field, (sites,) = in_frame(field, [pairs.sites], pairs.origin)
        draws = simulate(key, field, rate, sites, int(replicates))
        hessian, scores = hessian_and_scores(loss, point, jnp.asarray(counts, draws.dtype), draws)
        errors, covariance, score_variance = jax.block_until_ready(_errors(hessian, scores))
    return Sandwich(unravel(errors), covariance, hessian.matrix, score_variance)


def _loss(
    model: ModelFunction,
    like: PyTree,
    rest: PyTree,
    pairs: PairsOrNeighbors,
    covariates: PyTree,
    point: Array,
    counts: Array,
) -> Array:
    """Return the negative log-likelihood of `counts` at the parameter vector `point`.

    `point` is unflattened to the structure of `like`, and joined with the fixed values in `rest`.
    """
    params = eqx.combine(ravel_pytree(like)[1](point), rest)
    return -loglik(*evaluate(model, params, covariates), counts, pairs)


@program
def _errors(hessian: Hessian, scores: Array) -> tuple[Array, Array, Array]:
    """Return the standard errors, the covariance H⁻¹ J H⁻¹, and J.

    H is the Hessian of the negative log-likelihood, and J is the covariance of the rows of
    `scores`, which are its gradients for simulated counts. H is inverted on the identified
    directions only. A parameter gets the standard error inf if over 5% of its axis lies in the
    directions where H, scaled to unit diagonal, is nearly zero.
    """
    axes, _, flat = hessian.whitening()
    covariance = variability(scores @ axes @ axes.T)  # rounding in J itself would lose too much
    is_flat = undetermined(jnp.eye(len(axes), dtype=axes.dtype), flat)
    errors = jnp.where(is_flat, jnp.inf, jnp.sqrt(covariance.diagonal()))
    return errors, covariance, variability(scores)


def hessian_and_scores(
    loss: Loss, point: Array, observed: PyTree, simulated: PyTree
) -> tuple[Hessian, Array]:
    """Return the Hessian of `loss(point, observed)`, and its gradient for other data sets.

    The arrays of `simulated` have a row for each of those data sets, as the second result has.
    Outside `jit`, a CPU works on batches of them in parallel.
    """
    if is_traced(loss, point, observed, simulated):  # a cache would keep the tracers of `loss`
        return _hessian(loss, point, observed), _gradients(loss, point, simulated)
    replicates, gradients = len(jax.tree.leaves(simulated)[0]), eqx.filter_jit(_gradients)
    batches = even_batches(replicates, _BATCH if on_cpu() else replicates)

    def of_batch(rows: np.ndarray) -> Array:
        return jax.block_until_ready(gradients(loss, point, take(simulated, rows)))

    # The first batch compiles the program, and shows whether `loss` itself is being traced.
    first = of_batch(batches[0])
    others = (map if is_traced(first) else in_parallel)(of_batch, batches[1:])
    scores = jnp.concatenate([first, *others])
    return eqx.filter_jit(_hessian)(loss, point, observed), scores[:replicates]


def _hessian(loss: Loss, point: Array, data: PyTree) -> Hessian:
    """Return the Hessian of `loss(point, data)` in the vector `point`."""
    return Hessian.of(lambda x: jax.grad(loss)(x, data), point)


@full_precision()
def _gradients(loss: Loss, point: Array, data_sets: PyTree) -> Array:
    """Return the gradient of `loss(point, data)` for each of `data_sets`, as (data sets, p)."""
    size = sum(prod(leaf.shape[1:]) for leaf in jax.tree.leaves(data_sets))
    together = max(1, _COUNTS_TOGETHER // size)
    return map_rows(lambda data: jax.grad(loss)(point, data), data_sets, together)
