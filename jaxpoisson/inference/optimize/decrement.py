"""A search that stops on the distance left to the minimum, in standard errors.

A small gradient does not show that a minimum is near, since its size depends on the parameters'
units. Newton's decrement √(gᵀ H⁻¹ g), for the gradient g and the Hessian H, does not. It is the
length of Newton's step in the standard errors that H implies, so it bounds that step in each
parameter.

The Hessian costs far more than the gradient. So the search runs in rounds, each of which uses the
last Hessian, both to stop and to precondition L-BFGS, and ends by measuring it again. The first
round has no Hessian, so it stops on the gradient's size, which as a rule is enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from jaxpoisson.arrays import PyTree
from jaxpoisson.inference.optimize.loop import empty_memory, resume
from jaxpoisson.inference.optimize.quasi_newton import Preconditioner
from jaxpoisson.inference.optimize.stopping import GradientLimits, Optimizer, Solution, Status
from jaxpoisson.inference.uncertainty.hessian import MOST_PARAMETERS, Hessian
from jaxpoisson.messages import one_line, warn

_CLOSE = 0.05  # a first round that ends within this many standard errors has converged
# By the bits of the precision: the relative gradient at which the first round ends, and the
# distance in standard errors that a search which needs more rounds must reach.
_TOLERANCES = {64: (1e-7, 1e-4), 32: (3e-4, _CLOSE)}
_LEAST_ROUND = 50  # the steps that a round may take, however few the parameters
_STEPS_A_PARAMETER = 5  # and that it may take for each, so that Hessians do not cost the most
_CONCAVE = -0.5  # a lower `Hessian.least_eigenvalue` rules out a minimum
_PRODUCTS = 100  # the most steps of conjugate gradients


class _Curvature(NamedTuple):
    """What a search knows of the objective's Hessian, which it takes to be `scale` L Lᵀ."""

    root: Preconditioner | None  # L and its inverse, or None for the identity
    scale: Array
    is_concave: Array  # whether the objective clearly curves downwards in some direction

    def decrement(self, gradient: Array) -> Array:
        """Return √(gᵀ H⁻¹ g), for the `gradient` g and this approximation to the Hessian H."""
        whitened = gradient if self.root is None else self.root.inverse_root @ gradient
        return jnp.linalg.norm(whitened) * lax.rsqrt(self.scale)


class _RoundLimits(NamedTuple):
    """The limits that end a round: on the decrement, or in the first round on the gradient."""

    curvature: _Curvature
    aim: Array  # the decrement to reach
    is_first: Array
    relative_gradient: float
    max_steps: Array

    def is_close(self, value: Array, gradient: Array) -> Array:
        """Return whether the round may end at a point with this `value` and `gradient`."""
        is_level = GradientLimits(self.relative_gradient, self.max_steps).is_close(value, gradient)
        is_near = self.curvature.decrement(gradient) <= self.aim
        return jnp.where(self.is_first, is_level, is_near)


class _State(NamedTuple):
    """The state of a search between two rounds."""

    found: Solution  # its steps are those of all rounds, and its status is that of the whole search
    memory: optax.OptState
    curvature: _Curvature
    aim: Array  # the decrement at which the next round stops
    rounds: Array


def minimize_decrement(
    objective: Callable[[PyTree], Array],
    start: PyTree,
    optimizer: Optimizer,
    terms: ArrayLike,
    max_steps: ArrayLike,
) -> Solution:
    """Minimise a JAX function of any pytree, to within 0.05 standard errors or less.

    The function is taken to be minus the mean of `terms` log-likelihoods, and the errors are those
    that the curvature of their sum implies. The true errors of a sum over overlapping pairs are
    larger. The search gives up after `max_steps`, or when a round can take no step. An `optimizer`
    of None stands for L-BFGS.
    """
    point, unravel = ravel_pytree(start)
    dtype, length = point.dtype, max(_LEAST_ROUND, _STEPS_A_PARAMETER * point.size)
    one_error = lax.rsqrt(jnp.asarray(terms, dtype))  # as a decrement of the mean
    relative_gradient, errors = _TOLERANCES[max(jnp.finfo(dtype).bits, 32)]
    tolerance = errors * one_error
    gradient_at = jax.grad(lambda x: objective(unravel(x)).astype(dtype))

    def is_unfinished(state: _State) -> Array:
        has_steps_left = jnp.less(state.found.steps, max_steps) | (state.rounds == 0)
        return (state.found.status == int(Status.STEP_LIMIT)) & has_steps_left

    def one_round(state: _State) -> _State:
        before, known = state.found, state.curvature
        is_first, steps = state.rounds == 0, jnp.minimum(max_steps - before.steps, length)
        limits = _RoundLimits(known, state.aim, is_first, relative_gradient, steps)
        found, gradient, memory = resume(
            objective, before.params, state.memory, optimizer, limits, known.root
        )
        curvature = _measured(gradient_at, ravel_pytree(found.params)[0], gradient, known)
        decrement = curvature.decrement(gradient)
        is_level = is_first & (found.status == int(Status.CONVERGED))
        is_near = decrement <= jnp.where(is_level, _CLOSE * one_error, tolerance)
        status = jnp.select(
            [
                found.status == int(Status.NOT_FINITE),
                is_near & ~curvature.is_concave,
                (found.steps == 0) & ~is_first,
            ],
            [int(Status.NOT_FINITE), int(Status.CONVERGED), int(Status.STALLED)],
            int(Status.STEP_LIMIT),
        )
        return _State(
            found._replace(steps=before.steps + found.steps, status=status.astype(jnp.int32)),
            state.memory if optimizer is None else memory,  # L-BFGS starts anew with each Hessian
            curvature,
            jnp.minimum(tolerance, decrement) / 2,
            state.rounds + 1,
        )

    zero, one, root = jnp.int32(0), jnp.ones((), dtype), None
    if point.size <= MOST_PARAMETERS:
        root = Preconditioner(*[jnp.eye(point.size, dtype=dtype)] * 2)
    unstarted = Solution(start, 0 * one, zero, jnp.int32(Status.STEP_LIMIT))
    unit = _Curvature(root, one, jnp.array(False))
    state = _State(unstarted, empty_memory(start, optimizer), unit, tolerance, zero)
    return lax.while_loop(is_unfinished, one_round, state).found


def _measured(
    gradient_at: Callable[[Array], Array], point: Array, gradient: Array, known: _Curvature
) -> _Curvature:
    """Return the objective's curvature at `point`, where it has this `gradient`.

    With too many parameters for a matrix, it is the multiple of the identity that gives the same
    decrement as conjugate gradients do. If there is no finite second derivative at the point, the
    result is the curvature that was `known` before.
    """
    try:
        if known.root is None:
            newton = cg(
                lambda v: jax.jvp(gradient_at, (point,), (v,))[1], gradient, maxiter=_PRODUCTS
            )[0]
            scale = gradient @ gradient / (gradient @ newton)
            found = _Curvature(None, abs(scale), scale < 0)
        else:
            hessian = Hessian.of(gradient_at, point)
            root = Preconditioner(*hessian.positive_root())
            found = _Curvature(root, known.scale, hessian.least_eigenvalue < _CONCAVE)
    except (TypeError, ValueError, NotImplementedError) as error:  # as from `jax.custom_vjp`
        warn(
            f"JAX cannot differentiate this model twice ({one_line(str(error))}), so convergence "
            "is judged from the gradient alone, which suits parameters of about unit size.",
            RuntimeWarning,
        )
        return known
    return optax.tree.where(jnp.isfinite(ravel_pytree(found)[0]).all(), found, known)
