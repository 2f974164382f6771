"""Ever shorter steps for a fixed-point iteration, and the test of whether they found its limit."""

import numpy as np

_FULL_STEPS = 7  # the steps are shortened only after this many
_SHORTENING = 0.7  # the factor on each later one
_SWING = 3  # steps that swing about a limit turn back at least once in this many
_SLACK = 5  # at a limit, a full update is at most this many times the tolerance of the steps


class Damping:
    """A `Damping` shortens an iteration's steps, so that it comes to rest whatever happens.

    That settles an iteration which swings, and halts one which has no limit and would run off. So a
    short step does not show that a limit was reached, and `is_at_limit` must be asked.

    Attributes:
        share: The fraction of its full update that the iteration should take next.
    """

    def __init__(self) -> None:
        self.share, self._done = 1.0, 0
        self._last: np.ndarray | None = None
        self._since_turn = _SWING
        self._left = np.inf  # the distance to the limit that the last step showed

    def record(self, move: np.ndarray, information: np.ndarray) -> float:
        """Record a step's `move` δ, and return its length, √(δᵀ `information` δ)."""
        length = float(np.sqrt(abs(move @ information @ move)))
        has_turned = self._last is not None and move @ information @ self._last < 0
        self._since_turn = 0 if has_turned else self._since_turn + 1
        self._left = length if self._since_turn < _SWING else length / self.share
        self._last, self._done = move, self._done + 1
        self.share = _SHORTENING ** max(self._done + 1 - _FULL_STEPS, 0)
        return length

    def is_at_limit(self, tolerance: float) -> bool:
        """Return whether an iteration whose last step was within `tolerance` has found a limit.

        It has if its last few steps turned back, or if the full update would have been short too.
        """
        return self._left < _SLACK * tolerance
