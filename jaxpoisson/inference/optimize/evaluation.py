"""Adapters for an objective that JAX cannot trace, since Python drives its compiled programs."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

T = TypeVar("T")


class Evaluation(NamedTuple):
    """An `Evaluation` holds an objective's value and gradient at one point.

    The optional `curvature` is a positive semi-definite matrix that approximates the Hessian, or
    the negative Hessian if the objective is to be maximised.
    """

    value: np.floating
    gradient: np.ndarray
    curvature: np.ndarray | None = None


Evaluate = Callable[[np.ndarray], Evaluation]


class CannotBeTraced(Exception):
    """This exception signals that an optimiser called the loss function while being compiled."""


def refuse_to_be_traced(point: Array) -> Array:
    """Raise `CannotBeTraced`. This stands in for a loss, to see if an optimiser calls it."""
    raise CannotBeTraced


def as_differentiable(evaluate: Evaluate) -> Callable[[Array], Array]:
    """Wrap `evaluate` as a function that returns its value, and that `jax.grad` accepts.

    The derivative is the gradient that `evaluate` returns. The function works only outside `jit`.
    """

    def at(point: Array) -> tuple[Array, Array]:
        with jax.disable_jit(False):
            return jax.device_put(evaluate(np.asarray(point))[:2])

    def with_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = at(*primals)
        return value, gradient @ tangents[0]

    loss = jax.custom_jvp(lambda point: at(point)[0])
    loss.defjvp(with_slope)
    return loss


def remembering_last(evaluate: Callable[[np.ndarray], T]) -> Callable[[np.ndarray], T]:
    """Wrap `evaluate` so that a second call in a row at one point reuses the first result.

    That saves an evaluation at the point where a line search has just ended.
    """
    last: dict[bytes, T] = {}

    def remembered(point: np.ndarray) -> T:
        if (key := point.tobytes()) not in last:
            last.clear()
            last[key] = evaluate(point)
        return last[key]

    return remembered
