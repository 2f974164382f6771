"""The loop that drives every optimiser: evaluate the objective at a point, then choose the next.

`_step` is all of its logic. `resume` repeats that within one JAX loop, for an objective that can
be traced. `minimize_stepwise` repeats it from Python, for an objective that is itself a series of
compiled programs, so that only the optimiser's update is compiled.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxpoisson.arrays import PyTree, capacity
from jaxpoisson.inference.optimize import quasi_newton
from jaxpoisson.inference.optimize.evaluation import (
    CannotBeTraced,
    Evaluation,
    as_differentiable,
    refuse_to_be_traced,
    remembering_last,
)
from jaxpoisson.inference.optimize.quasi_newton import Preconditioner, Trial
from jaxpoisson.inference.optimize.stopping import (
    GradientLimits,
    Optimizer,
    Solution,
    Status,
    StoppingRule,
    status_of,
)
from jaxpoisson.runtime.programs import program

_MOST_TRIALS = 25  # the most step lengths that are tried along one direction
_DAMPING = 0.3  # this times the gradient's largest entry is added to the curvature's diagonal
_LEAST_SIZE = 72  # parameters are padded to this number, so that one program serves every model


class _State(NamedTuple):
    """The state of a minimisation between two evaluations of the objective."""

    point: PyTree  # the last point that was accepted
    value: Array  # the objective there
    gradient: PyTree  # its gradient there
    memory: optax.OptState  # the optimiser's own state
    candidate: PyTree  # the point to evaluate next
    trials: Array  # the number of candidates refused along the current direction
    idle: Array  # the number of directions in a row that led to no accepted step
    steps: Array  # the number of accepted steps, which is −1 until the start has been evaluated
    status: Array  # the `Status` if the search ended here


def minimize(
    objective: Callable[[PyTree], Array],
    start: PyTree,
    optimizer: Optimizer,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
) -> Solution:
    """Minimise a JAX function of any pytree, in one loop that JAX can transform.

    The search converges once no component of the gradient exceeds
    `tolerance` · max(|objective|, 0.01), and gives up after `max_steps`. An `optimizer` of None
    stands for L-BFGS.
    """
    limits = GradientLimits(tolerance, max_steps)
    return resume(objective, start, empty_memory(start, optimizer), optimizer, limits)[0]


def resume(
    objective: Callable[[PyTree], Array],
    start: PyTree,
    memory: optax.OptState,
    optimizer: Optimizer,
    limits: StoppingRule,
    preconditioner: Preconditioner | None = None,
) -> tuple[Solution, Array, optax.OptState]:
    """Go on minimising a JAX function from `start`, with the optimiser's own state `memory`.

    Return the solution once `limits` end the search, the gradient there as one vector, and the
    optimiser's state. An `optimizer` of None stands for L-BFGS, which uses any `preconditioner`.
    """
    point, unravel = ravel_pytree(start)
    dtype = point.dtype
    if optimizer is not None:  # it may treat each leaf in its own way
        point, unravel = start, lambda params: params

    def loss(params: PyTree) -> Array:
        return objective(unravel(params)).astype(dtype)

    def iterate(state: _State) -> _State:
        evaluate = partial(jax.value_and_grad(loss), state.candidate)
        if (search := _final_line_search(state.memory)) is None:
            value, gradient = evaluate()
        else:  # the search has evaluated the candidate already
            known = search.value.astype(dtype), search.grad
            is_new = (state.steps < 0) | (state.idle > 0)
            value, gradient = lax.cond(is_new, evaluate, lambda: known)
        return _step(state, value, gradient, preconditioner, limits, optimizer=optimizer, loss=loss)

    state = _start(point, optimizer=optimizer)._replace(memory=memory)
    state = lax.while_loop(partial(_is_unfinished, limits=limits), iterate, state)
    found = Solution(unravel(state.point), state.value, state.steps, state.status)
    return found, ravel_pytree(state.gradient)[0], state.memory


def minimize_stepwise(
    evaluate: Callable[[np.ndarray], Evaluation],
    start: np.ndarray,
    optimizer: Optimizer,
    tolerance: float,
    max_steps: int,
) -> Solution:
    """Minimise a function of a vector that JAX cannot trace, in a Python loop.

    `evaluate(x)` returns the value, the gradient and perhaps an approximate Hessian, which
    preconditions the default optimiser, L-BFGS. The search converges once no component of the
    gradient exceeds `tolerance` · max(|value|, 0.01), and gives up after `max_steps`.
    """
    p, dtype = len(start), start.dtype
    size = _LEAST_SIZE * capacity(ceil(p / _LEAST_SIZE), 1) if optimizer is None else p
    limits = GradientLimits(np.asarray(tolerance, dtype), np.int32(max_steps))
    step: Callable[..., _State]
    if optimizer is None:
        step, state = _default_step, _default_start(np.pad(start, (0, size - p)))
    else:
        evaluate = remembering_last(evaluate)
        step = partial(_step_of_user, optimizer, evaluate)
        state = _compiled_start(jax.device_put(start), optimizer=optimizer)
    candidate, steps, status = start, -1, int(Status.STEP_LIMIT)
    while status == Status.STEP_LIMIT and steps < max_steps:
        with np.errstate(all="ignore"):  # the optimiser steps back from what is not finite
            found = evaluate(candidate[:p])
            gradient = np.pad(found.gradient, (0, size - p)).astype(dtype)
            scaling = None if optimizer is not None else _preconditioner(found, size, dtype)
        state = step(state, np.asarray(found.value, dtype), gradient, scaling, limits)
        candidate, steps, status = jax.device_get((state.candidate, state.steps, state.status))
    point, value = jax.device_get((state.point, state.value))
    return Solution(point[:p], value, steps, status)


def _start(point: PyTree, *, optimizer: Optimizer = None) -> _State:
    """Return the state of a search that is about to evaluate its start, `point`."""
    zero, status = jnp.int32(0), jnp.int32(Status.STEP_LIMIT)
    value = jnp.zeros((), optax.tree.dtype(point, "highest"))
    gradient, memory = optax.tree.zeros_like(point), empty_memory(point, optimizer)
    return _State(point, value, gradient, memory, point, zero, zero, zero - 1, status)


def empty_memory(point: PyTree, optimizer: Optimizer) -> optax.OptState:
    """Return an optimiser's own state before its first step. None stands for L-BFGS."""
    if optimizer is None:
        return quasi_newton.empty_memory(ravel_pytree(point)[0])
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), optimizer.init(point))


def _is_unfinished(state: _State, limits: StoppingRule) -> Array:
    """Return whether a search should go on: it has steps left, and has not converged or failed."""
    return (state.status == int(Status.STEP_LIMIT)) & (state.steps < limits.max_steps)


def _step(
    state: _State,
    value: Array,
    gradient: PyTree,
    preconditioner: Preconditioner | None,
    limits: StoppingRule,
    *,
    optimizer: Optimizer = None,
    loss: Callable[[PyTree], Array] | None = None,
) -> _State:
    """Return a search's next state, given the objective's value and gradient at its candidate.

    The default optimiser accepts the candidate if it meets Armijo's condition, or if the value is
    level within rounding and the slope has changed as it should. It then proposes an L-BFGS step.
    Otherwise it shortens the move, and after 25 refusals restarts along the steepest descent. A
    user's `optimizer` accepts every candidate, and may call `loss` for a line search of its own.
    """

    def with_status(state: _State) -> _State:
        flat = ravel_pytree(state.gradient)[0]
        return state._replace(status=status_of(state.value, flat, limits, state.idle))

    moved = state._replace(
        point=state.candidate, value=value, gradient=gradient, steps=state.steps + 1
    )
    if optimizer is not None:
        moved = with_status(moved)
        update = partial(_update, optimizer=optimizer, loss=loss)
        return lax.cond(_is_unfinished(moved, limits), update, lambda same: same, moved)

    trial = Trial(state.candidate - state.point, value - state.value, state.gradient, gradient)
    zero, was_shortened = jnp.zeros_like(state.trials), state.trials > 0
    move, memory = quasi_newton.next_move(trial, state.memory, preconditioner, was_shortened)
    accepted = moved._replace(memory=memory, candidate=moved.point + move, trials=zero, idle=zero)
    shortened = state._replace(
        candidate=state.point + quasi_newton.shorter_move(trial), trials=state.trials + 1
    )
    restarted = state._replace(
        memory=quasi_newton.empty_memory(state.point),
        candidate=state.point + quasi_newton.steepest_move(state.gradient),
        trials=zero,
        idle=state.idle + 1,
    )
    refused = optax.tree.where(shortened.trials < _MOST_TRIALS, shortened, restarted)
    is_accepted = (state.steps < 0) | quasi_newton.is_improvement(trial, state.value)
    return with_status(optax.tree.where(is_accepted, accepted, refused))


def _update(
    state: _State, optimizer: optax.GradientTransformation, loss: Callable[[PyTree], Array] | None
) -> _State:
    """Return the state with the next candidate that a user's optax optimiser proposes."""
    extra = {"value": state.value, "grad": state.gradient, "value_fn": loss}
    solver = optax.with_extra_args_support(optimizer)
    updates, memory = solver.update(state.gradient, state.memory, state.point, **extra)
    # A line search that found nothing makes the optimiser forget its curvature and try again.
    is_idle = jnp.array(False)
    if (search := _final_line_search(memory)) is not None:
        is_idle = ~(search.learning_rate * optax.tree.norm(updates) > 0)
    return state._replace(
        candidate=optax.apply_updates(state.point, updates),
        memory=optax.tree.where(is_idle, empty_memory(state.point, optimizer), memory),
        idle=(state.idle + 1) * is_idle,
    )


def _final_line_search(memory: optax.OptState) -> optax.ScaleByZoomLinesearchState | None:
    """Return the state of the zoom line search that ends an optax chain, or None if there is none.

    That state holds the objective's value and gradient at the point where the line search ended.
    """
    while type(memory) is tuple and memory:
        memory = memory[-1]
    return memory if isinstance(memory, optax.ScaleByZoomLinesearchState) else None


def _preconditioner(found: Evaluation, size: int, dtype: np.dtype) -> Preconditioner:
    """Return the Cholesky factor of the damped `found.curvature`, and the factor's inverse.

    The damping adds about 0.3 times the gradient's largest absolute entry to the diagonal. Both
    results are padded to (size, size) with the identity. They are the identity throughout if the
    curvature is missing, not finite or not positive definite.
    """
    root, inverse = np.eye(size, dtype=dtype), np.eye(size, dtype=dtype)
    if found.curvature is not None and np.isfinite(found.curvature.sum() + found.gradient.sum()):
        # Damping keeps a direction with neither slope nor curvature from taking over the step.
        p, steepest = len(found.gradient), abs(found.gradient).max(initial=0)
        damping = _DAMPING * steepest + 1e-12 * np.trace(found.curvature) + 1e-300
        with suppress(np.linalg.LinAlgError):  # rounding has made it indefinite, and so useless
            factor = np.linalg.cholesky(found.curvature + damping * np.eye(p))
            root[:p, :p], inverse[:p, :p] = factor, np.linalg.inv(factor)
    return Preconditioner(root, inverse)


def _step_of_user(
    optimizer: optax.GradientTransformation,
    evaluate: Callable[[np.ndarray], Evaluation],
    *args: PyTree,
) -> _State:
    """Run `_step(*args)` with a user's optimiser, for an objective that JAX cannot trace.

    The update is compiled, unless it calls the objective, as a line search does. It then runs one
    operation at a time, so that it can hand the objective actual numbers.
    """
    try:
        return _compiled_step(*jax.device_put(args), optimizer=optimizer, loss=refuse_to_be_traced)
    except CannotBeTraced:
        with jax.disable_jit(), jax.transfer_guard("allow"):
            loss = as_differentiable(evaluate)
            return _step(*jax.device_put(args), optimizer=optimizer, loss=loss)


_default_start, _default_step = program(_start), program(_step)
_compiled_start = jax.jit(_start, static_argnames="optimizer")
_compiled_step = jax.jit(_step, static_argnames=("optimizer", "loss"))
