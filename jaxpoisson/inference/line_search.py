"""A Wolfe line search that evaluates its objective in one place.

optax's zoom search has two such places. Each is compiled, and compiling is most of a first fit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxpoisson.arrays import PyTree

_MOST_TRIALS = 25
_DECREASE, _CURVATURE = 1e-4, 0.9
_ROUNDING = 1e-10  # values this close, relatively, are told apart by their slopes


class Accepted(NamedTuple):
    """The best point found. Its learning rate is 0 if no trial was good enough."""

    learning_rate: Array
    value: Array
    grad: PyTree


def wolfe_search() -> optax.GradientTransformationExtraArgs:
    """Scale an update so that it meets the weak Wolfe conditions."""

    def init(params: PyTree) -> Accepted:
        zero = jnp.zeros((), optax.tree.dtype(params, "highest"))
        return Accepted(zero, zero, optax.tree.zeros_like(params))

    return optax.GradientTransformationExtraArgs(init, _update)


def _update(
    direction: PyTree,
    state: Accepted,
    params: PyTree,
    *,
    value: Array,
    grad: PyTree,
    value_fn: Callable[[PyTree], Array],
    **_: Any,
) -> tuple[PyTree, Accepted]:
    slope = optax.tree.vdot(grad, direction)
    rounding = max(_ROUNDING, 30 * float(jnp.finfo(value.dtype).eps))

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        trials, step, too_far, best, _ = carry
        point = optax.tree.add_scale(params, step, direction)
        new_value, new_grad = jax.value_and_grad(value_fn)(point)
        new_slope = optax.tree.vdot(new_grad, direction)

        rise = new_value - best.value
        lower = rise <= _DECREASE * (step - best.learning_rate) * slope
        lower |= (rise <= rounding * jnp.abs(value)) & (new_slope <= -_CURVATURE * slope)
        lower = (lower & jnp.isfinite(new_value + new_slope)) | (slope == 0)
        done = lower & ~(new_slope < _CURVATURE * slope)

        best = optax.tree.where(lower, Accepted(step, new_value, new_grad), best)
        too_far = jnp.where(lower, too_far, step)
        parabola = slope * step / (2 * (slope * step - rise))
        share = jnp.where(best.learning_rate > 0, 0.5, jnp.fmin(jnp.fmax(parabola, 0.1), 0.5))
        inside = best.learning_rate + share * (too_far - best.learning_rate)
        return trials + 1, jnp.where(jnp.isinf(too_far), 3 * step, inside), too_far, best, done

    zero = jnp.zeros_like(value)
    start = 0, zero + 1, zero + jnp.inf, Accepted(zero, value, grad), slope > 0
    best = lax.while_loop(lambda carry: (carry[0] < _MOST_TRIALS) & ~carry[-1], trial, start)[3]
    return optax.tree.scale(best.learning_rate, direction), best
