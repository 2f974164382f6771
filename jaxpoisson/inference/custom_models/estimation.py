"""Estimation of any parameters, such as those of a neural network."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpoisson.arrays import PyTree, floats, is_traced, require, require_whole
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.inference.custom_models.likelihood import (
    ModelFunction,
    PairsOrNeighbors,
    batch_mean,
    evaluate,
    loglik,
    require_suitable,
)
from jaxpoisson.inference.optimize.decrement import minimize_decrement
from jaxpoisson.inference.optimize.implicit import argmin, with_explicit_data
from jaxpoisson.inference.optimize.loop import minimize
from jaxpoisson.inference.optimize.stopping import Optimizer, Status, require_search, step_limit
from jaxpoisson.runtime.progress import doing

_STOCHASTIC_STEPS = 2000  # the default number of steps with mini-batches
_LEARNING_RATE = 0.01  # Adam's first learning rate with mini-batches


class Estimate(NamedTuple):
    """An `Estimate` holds the result of `estimate`: the parameters, and how the search ended.

    Under `vmap` every array gains the batch's axis.

    Attributes:
        params: The estimates, in the structure of the start values.
        loglik: The log-likelihood there, less any penalty.
        status: 0 if a maximum was reached, 1 if the steps ran out first, 2 if no step helped, 3 if
            `loglik` or its gradient is not finite, and 6 if mini-batches ran as planned.
        steps: The number of steps taken.
    """

    params: PyTree
    loglik: Array
    status: Array
    steps: Array

    @property
    def converged(self) -> Array:
        """Whether the search ended as it should: at a maximum, or after all its mini-batches."""
        return (self.status == int(Status.CONVERGED)) | (self.status == int(Status.COMPLETED))

    @property
    def message(self) -> str:
        """The reason why the search stopped, in words. It needs a single fit, outside `jit`."""
        return Status(int(self.status)).message


def estimate(
    model: ModelFunction,
    params: PyTree,
    counts: ArrayLike,
    pairs: PairsOrNeighbors,
    covariates: PyTree = None,
    *,
    penalty: Callable[[PyTree], ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    key: Array | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Maximise the pairwise likelihood, or Vecchia's, over any pytree of parameters.

    It runs under `jit` and `vmap`. The result can be differentiated in the covariates, and in
    whatever `model` or `penalty` closes over; the derivatives hold if the fit converged.

    A small gradient does not show that a maximum is near, because its size depends on the
    parameters' units. So the search measures the Hessian, and stops when Newton's step is short.
    The Hessian also rescales its steps, so covariates such as calendar years need no centring.
    Beyond 500 parameters, Newton's step comes from up to 100 steps of conjugate gradients, which
    can understate it. If JAX cannot differentiate the model twice, the search warns, and takes the
    Hessian of the mean over pairs or sites to be the identity.

    Args:
        model: `model(params)`, or `model(params, covariates)`, returns a field and its rate. It
            must give a valid pair for any parameters, so pass a scale through `exp`, for example.
        params: Start values. Floating-point values are estimated and others are left alone.
        counts: One count a site.
        pairs: From `find_pairs` for the pairwise likelihood, or `find_neighbors` for Vecchia's.
        covariates: Arrays with a row a site. With mini-batches, `model` gets only their rows.
        penalty: `penalty(params)` is subtracted from the log-likelihood.
        optimizer: Any optax optimiser. The default is L-BFGS, or Adam with mini-batches.
        batch_size, key: Take each step on this many pairs or sites, drawn afresh, which gives an
            unbiased gradient. All `max_steps` are then taken, and nothing tests the result for a
            maximum, although `converged` is true and the status is 6. To test it, call `estimate`
            again from the result, without mini-batches.
        tolerance: By default the search has converged when Newton's step is under 0.05 standard
            errors. A number replaces that test by one that needs no Hessian: the largest entry of
            the penalised log-likelihood's gradient, relative to its value. That is sound only for
            parameters of about unit size.
        max_steps: By default 500 with L-BFGS, 2,000 with mini-batches and else 10,000.
        progress: Whether a call of over two seconds says so, on a terminal or in a notebook.

    Returns:
        The estimated `params`, with `loglik`, `status`, `steps`, `converged` and `message`.

    Example:
        >>> trees = jp.datasets.lansing()
        >>> counts, pairs = trees.blackoak.to_numpy(), jp.find_pairs(trees[["x", "y"]])
        >>> def model(log_rate):
        ...     return jp.PoissonField(jp.kernels.Exponential(100.0)), jax.numpy.exp(log_rate)
        >>> print(jp.estimate(model, 0.0, counts, pairs).params.round(2))
        -0.65

    References:
        Varin, Reid and Firth (2011), An overview of composite likelihood methods.
    """
    params = checked_start(model, params, counts, pairs, covariates)
    require_search(optimizer, max_steps)
    if batch_size and max_steps is None:
        max_steps = _STOCHASTIC_STEPS
    max_steps = step_limit(optimizer, max_steps)
    if batch_size is not None:
        require_whole("batch_size", batch_size, 1)
        if key is None:
            raise ValueError("mini-batches are drawn at random: give key=jax.random.key(0).")
        optimizer = optimizer or _adam(max_steps)
    if tolerance is not None:
        require("tolerance", tolerance, lambda x: x > 0, "above 0")
    search = optimizer, batch_size, key, tolerance, max_steps

    def user_code(params: PyTree, covariates: PyTree) -> PyTree:
        return evaluate(model, params, covariates), penalty and penalty(params)

    # The cache of a jitted function would keep the user's closures, and so leak their tracers.
    closed_over = eqx.filter_make_jaxpr(user_code)(params, covariates)[0].consts
    run = _estimate if is_traced(closed_over) else _compiled_estimate
    with doing("fitting", progress):
        found = run(model, penalty, params, jnp.asarray(counts), pairs, covariates, *search)
        return jax.block_until_ready(found)


def checked_start(
    model: ModelFunction,
    params: PyTree,
    counts: ArrayLike,
    pairs: PairsOrNeighbors,
    covariates: PyTree,
) -> PyTree:
    """Return `params` with its floating-point values as JAX arrays, after checking the arguments.

    Raise `ValueError` if there is nothing to estimate, if the model's field and rate do not suit
    the counts and pairs, or if a covariate lacks a row for each site.
    """
    params = jax.tree.map(
        lambda x: floats(x)[0] if eqx.is_inexact_array(x) or isinstance(x, float) else x, params
    )
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(params))):
        raise ValueError("params holds no floating-point values to estimate; write 1.0 for 1.")
    require_suitable(*evaluate(model, params, covariates), counts, pairs)
    for leaf in jax.tree.leaves(covariates):
        if np.shape(leaf)[:1] != (len(pairs.sites),):
            raise ValueError(
                f"each covariate needs a row for each of the {len(pairs.sites)} sites; got shape "
                f"{np.shape(leaf)}. Let model close over anything else."
            )
    return params


@cache
def _adam(steps: int) -> optax.GradientTransformation:
    """Return Adam with a learning rate that falls from 0.01 to 0 over `steps`, along a cosine.

    The optimiser is cached, so that equal calls of `estimate` share compiled code.
    """
    return optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, max(steps, 1)))


def _estimate(
    model: ModelFunction,
    penalty: Callable[[PyTree], ArrayLike] | None,
    params: PyTree,
    counts: Array,
    pairs: PairsOrNeighbors,
    covariates: PyTree,
    optimizer: Optimizer,
    batch_size: int | None,
    key: Array | None,
    tolerance: float | None,
    max_steps: int,
) -> Estimate:
    """Maximise the penalised likelihood, for arguments that `estimate` has checked.

    The loss is (penalty − log-likelihood) / number of terms. With a `batch_size`, all `max_steps`
    are stochastic steps, and the loss of all terms is then evaluated only for the result's value,
    status and derivatives.
    """
    start, rest = eqx.partition(params, eqx.is_inexact_array)
    dtype = optax.tree.dtype(start, "highest")

    def mean_loss(free: PyTree, batch: Array | None = None) -> Array:
        params = eqx.combine(free, rest)
        if batch is None:
            total = loglik(*evaluate(model, params, covariates), counts, pairs)
            value = total / len(pairs)
        else:
            value = batch_mean(model, params, counts, pairs, covariates, batch)
        mean_penalty = (0 if penalty is None else penalty(params)) / len(pairs)
        return jnp.asarray(mean_penalty - value).astype(dtype)

    steps = 0
    if batch_size is not None:
        assert key is not None
        solver = optax.with_extra_args_support(optimizer)

        def step(state: PyTree, key: Array) -> tuple[PyTree, None]:
            free, memory = state
            batch = jax.random.randint(key, (batch_size,), 0, len(pairs))
            value, grad = jax.value_and_grad(mean_loss)(free, batch)
            extra = {"value": value, "grad": grad, "value_fn": lambda x: mean_loss(x, batch)}
            updates, memory = solver.update(grad, memory, free, **extra)
            return lax.stop_gradient((optax.apply_updates(free, updates), memory)), None

        start = lax.stop_gradient(start)
        start = lax.scan(step, (start, solver.init(start)), jax.random.split(key, max_steps))[0][0]
        optimizer, steps, max_steps = None, max_steps, 0

    loss, data = with_explicit_data(mean_loss, start)
    if tolerance is None and batch_size is None:
        weights = pairs.weights if isinstance(pairs, Pairs) else None
        terms = len(pairs) / (1 if weights is None else jnp.mean(weights))
        found = argmin(loss, start, data, minimize_decrement, optimizer, terms, max_steps)
    else:
        relative = 0.0 if tolerance is None else tolerance
        found = argmin(loss, start, data, minimize, optimizer, relative, max_steps)
    is_completed = (found.status == int(Status.STEP_LIMIT)) & (steps > 0)
    status = jnp.where(is_completed, int(Status.COMPLETED), found.status)
    params = eqx.combine(found.params, rest)
    value = jnp.asarray(-found.value * len(pairs))
    return Estimate(params, value, status, jnp.asarray(found.steps + steps))


_compiled_estimate = eqx.filter_jit(_estimate)
