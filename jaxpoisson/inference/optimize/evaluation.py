"""An objective that JAX cannot trace, since Python drives the programs that evaluate it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array


class Evaluation(NamedTuple):
    """An objective at one point. `curvature` is any positive matrix that resembles its Hessian."""

    value: np.floating
    gradient: np.ndarray
    curvature: np.ndarray | None = None


Evaluate = Callable[[np.ndarray], Evaluation]


class CannotBeTraced(Exception):
    """An optimiser's update has called the objective while it was being compiled."""


def refuse_to_be_traced(point: Array) -> Array:
    """Stands for the objective in a compiled update, to find out whether that needs it."""
    raise CannotBeTraced


def as_differentiable(evaluate: Evaluate) -> Callable[[Array], Array]:
    """The objective's value as a function that `jax.grad` accepts, outside `jit`."""

    def at(point: Array) -> tuple[Array, Array]:
        with jax.disable_jit(False):
            return jax.device_put(evaluate(np.asarray(point))[:2])

    def with_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = at(*primals)
        return value, gradient @ tangents[0]

    loss = jax.custom_jvp(lambda point: at(point)[0])
    loss.defjvp(with_slope)
    return loss


def remembering_last(evaluate: Evaluate) -> Evaluate:
    """`evaluate`, which is not repeated at the point where a line search has just ended."""
    last: dict[bytes, Evaluation] = {}

    def remembered(point: np.ndarray) -> Evaluation:
        if (key := point.tobytes()) not in last:
            last.clear()
            last[key] = evaluate(point)
        return last[key]

    return remembered
