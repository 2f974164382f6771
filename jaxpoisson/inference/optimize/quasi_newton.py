"""The default optimiser: optax's L-BFGS, with a preconditioner and a backtracking step.

The objective may supply a positive matrix C = L Lᵀ that resembles its Hessian. L-BFGS then works in
the coordinates Lᵀ x, in which its first guess of the Hessian, a multiple of the identity, is that
multiple of C. As C changes from point to point, the memory of past steps is carried into the new
coordinates at each step (Nocedal and Wright 2006, section 7.2).
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxpoisson.arrays import HostOrDevice, full_precision

_LBFGS = optax.scale_by_lbfgs(memory_size=10)
_LONGEST_TRIAL = 0.5  # a longer first trial could land on a plateau, where the gradient vanishes
_DECREASE = 1e-4  # Wolfe's first constant: the share of the predicted decrease that is required
_FLATTENING = 0.9  # Wolfe's second constant: the share of the slope that may remain
_ROUNDING = 1e-10  # values this close, relatively, are told apart by their slopes


class Preconditioner(NamedTuple):
    """A preconditioner holds a factor L of an approximate Hessian L Lᵀ, and the inverse of L."""

    root: HostOrDevice
    inverse_root: HostOrDevice


class Trial(NamedTuple):
    """A `Trial` holds an attempted move, the objective's rise, and its gradients at both ends."""

    move: Array
    rise: Array
    old_gradient: Array
    new_gradient: Array

    @property
    def slopes(self) -> tuple[Array, Array]:
        """The objective's derivatives along the move, at its start and at its end."""
        return self.old_gradient @ self.move, self.new_gradient @ self.move


def empty_memory(point: Array) -> optax.ScaleByLBFGSState:
    """Return the state of L-BFGS before any step, for a vector like `point`."""
    memory = _LBFGS.init(point)
    return memory._replace(weights_memory=memory.weights_memory.astype(point.dtype))


def is_improvement(trial: Trial, value: Array) -> Array:
    """Return whether to accept a trial move from a point where the objective is `value`.

    The move must point downhill and meet Armijo's condition of sufficient decrease. Near a minimum
    the values differ by rounding alone, and the slopes decide. It is then enough that the size of
    the slope has fallen to 0.9 of its first value, or that the descent has steepened by as much, as
    it does on the way off a plateau.
    """
    slope, new_slope = trial.slopes
    rounding = max(_ROUNDING, 30 * float(jnp.finfo(trial.move.dtype).eps))
    has_gained = (abs(new_slope) <= -_FLATTENING * slope) | (_FLATTENING * new_slope <= slope)
    level = (trial.rise <= rounding * abs(value)) & has_gained
    lower = (trial.rise <= _DECREASE * slope) | level
    return lower & (slope < 0) & jnp.isfinite(trial.rise + new_slope)


def next_move(
    trial: Trial,
    memory: optax.ScaleByLBFGSState,
    preconditioner: Preconditioner | None,
    was_shortened: Array,
) -> tuple[Array, optax.ScaleByLBFGSState]:
    """Return the L-BFGS move to try after `trial` was accepted, and the updated memory.

    The move is at most as long as the last one, or 3 times as long if over half of the downward
    slope remains, but may always reach 0.5. If the slope did not ease at all, the move is at least
    twice as long as the last, unless `was_shortened` says that the last needed backtracking.
    """
    slope, new_slope = trial.slopes
    # Where the objective is concave a step teaches no curvature, so L-BFGS is told of none.
    is_convex = new_slope > slope
    step, gradient = is_convex * trial.move, trial.new_gradient
    before = jnp.where(is_convex, trial.old_gradient, gradient)
    memory = memory._replace(params=jnp.zeros_like(step), updates=before)
    if preconditioner is None:
        direction, memory = _LBFGS.update(gradient, memory, step)
    else:
        root, inverse = map(jnp.asarray, preconditioner)
        whitened = _in_coordinates(memory, root, inverse.T)
        direction, whitened = _LBFGS.update(inverse @ gradient, whitened, step @ root)
        direction, memory = direction @ inverse, _in_coordinates(whitened, inverse, root.T)

    # The move may grow if the slope has hardly eased, and must grow if it has steepened.
    length = jnp.linalg.norm(trial.move)
    longest = jnp.maximum(jnp.where(new_slope < slope / 2, 3 * length, length), _LONGEST_TRIAL)
    shortest = jnp.where(is_convex | was_shortened, 0, 2 * length)
    return _with_length(-direction, shortest, longest), memory


def shorter_move(trial: Trial) -> Array:
    """Return the move to try after `trial` was refused, which is 0.1 to 0.5 times that move.

    Within those limits it goes to the minimum of the parabola that has the objective's values at
    both ends of the trial, and its slope at the start.
    """
    slope = trial.slopes[0]
    return trial.move * jnp.fmin(jnp.fmax(slope / (2 * (slope - trial.rise)), 0.1), 0.5)


def steepest_move(gradient: Array) -> Array:
    """Return the steepest descent move, minus the gradient, shortened to a length of at most 0.5.

    A search restarts with this move when backtracking has not helped.
    """
    return _with_length(-gradient, 0, _LONGEST_TRIAL)


def _in_coordinates(
    memory: optax.ScaleByLBFGSState, for_steps: Array, for_gradients: Array
) -> optax.ScaleByLBFGSState:
    """Return the L-BFGS memory after a linear change of coordinates.

    Its steps are multiplied on the right by the matrix `for_steps`, and its gradients by
    `for_gradients`.
    """
    with full_precision():
        return memory._replace(
            updates=memory.updates @ for_gradients,
            diff_params_memory=memory.diff_params_memory @ for_steps,
            diff_updates_memory=memory.diff_updates_memory @ for_gradients,
        )


def _with_length(move: Array, shortest: Array | float, longest: Array | float) -> Array:
    """Return `move`, rescaled if need be so that its norm is between `shortest` and `longest`."""
    length = jnp.maximum(jnp.linalg.norm(move), jnp.finfo(move.dtype).tiny)
    return move * (jnp.minimum(jnp.maximum(length, shortest), longest) / length)
