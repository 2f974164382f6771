"""When an optimiser stops, and what it reports."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import HostOrDevice, PyTree, require_whole
from jaxpoisson.messages import brief

Optimizer: TypeAlias = optax.GradientTransformation | None  # None stands for the default
_MOST_IDLE = 3  # a search has stalled once this many directions in a row have failed


class Status(IntEnum):
    """A `Status` says why a search stopped, and `message` gives the reason in words.

    The optimiser gives the first four. A fit with smooths or group effects alternates between
    estimating them and their variances, and gives `UNSETTLED` if that does not converge. It gives
    `RUNAWAY` if the search converged, but with a kernel's scale far larger than the surveyed
    region. A run of mini-batches has no test of convergence, and ends as `COMPLETED`.
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3
    UNSETTLED = 4
    RUNAWAY = 5
    COMPLETED = 6

    @property
    def is_maximum(self) -> bool:
        """Whether the search ended with a small gradient, so that standard errors exist."""
        return self in (Status.CONVERGED, Status.RUNAWAY)

    @property
    def message(self) -> str:
        """The reason why the search stopped, in words, with a remedy if it failed."""
        return (
            "the gradient is below the tolerance",
            "the step limit was reached before the gradient was small; raise max_steps",
            "no step lowers the objective, yet the gradient is not small; try other start values",
            "the objective or its gradient is not finite; try other start values, or a nugget",
            "the field, the group effects or the smooths kept trading variation; hold an sd or the "
            "nugget with fixed=, or simplify the model",
            "the scale ran far beyond the survey's extent, which makes the coefficients and "
            "predictions unreliable; add a trend in the coordinates, use method='vecchia', or "
            "hold the scale with fixed=",
            "all the planned mini-batches were taken; to test for a maximum, estimate again from "
            "this result without batch_size=",
        )[self]


class Solution(NamedTuple):
    """A `Solution` holds the parameters where an optimiser ended, and the objective's value there.

    It also has the number of `steps` taken, and the `status`, a `Status` held as a number.
    """

    params: PyTree
    value: HostOrDevice | float
    steps: HostOrDevice | int
    status: Any  # an int on the host, and an array under JAX


def require_search(optimizer: Optimizer, max_steps: int | None) -> None:
    """Raise `ValueError` unless `optimizer` is optax's and `max_steps` is a whole number from 0 up.

    Either may be None, for the default.
    """
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must come from optax, as optax.adam(0.05) does; got {brief(optimizer)}."
        )
    if max_steps is not None:
        require_whole("max_steps", max_steps, 0)


def step_limit(optimizer: Optimizer, max_steps: int | None) -> int:
    """Return `max_steps`, or if that is None, 500 for the default optimiser and 10,000 for others.

    A user's optimiser may be of first order, and so need many more steps.
    """
    if max_steps is None:
        return 500 if optimizer is None else 10_000
    return int(max_steps)


class StoppingRule(Protocol):
    """A stopping rule says when a search is close enough to a minimum, and when it gives up."""

    @property
    def max_steps(self) -> ArrayLike:
        """The number of steps after which the search gives up."""

    def is_close(self, value: Array, gradient: Array) -> Array:
        """Return whether the search may stop at a point with this `value` and `gradient`."""


class GradientLimits(NamedTuple):
    """The stopping rule for parameters that have been scaled to about unit curvature."""

    tolerance: ArrayLike
    max_steps: ArrayLike

    def is_close(self, value: Array, gradient: Array) -> Array:
        """Return whether no entry of `gradient` exceeds the tolerance times max(|value|, 0.01)."""
        return abs(gradient).max(initial=0) / jnp.maximum(abs(value), 0.01) <= self.tolerance


def status_of(value: Array, gradient: Array, rule: StoppingRule, idle: Array) -> Array:
    """Return the `Status`, as a number, that a search would have if it ended at this point.

    It has converged if the `rule` says that it is close. Otherwise it has stalled if `idle`, the
    number of directions in a row that have failed, is 3 or more. `NOT_FINITE` overrides both.
    `STEP_LIMIT` means that none of these holds, so the search could go on.
    """
    code = jnp.where(idle >= _MOST_IDLE, int(Status.STALLED), int(Status.STEP_LIMIT))
    code = jnp.where(rule.is_close(value, gradient), int(Status.CONVERGED), code)
    is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return jnp.where(is_finite, code, int(Status.NOT_FINITE)).astype(jnp.int32)
