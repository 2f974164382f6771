"""Shorter steps for a fixed-point iteration that swings about its limit."""

import numpy as np

_FULL_STEPS = 6  # the steps are shortened only after this many
_SHORTENING = 0.7  # the factor on them at each later turn


class Damping:
    """A `Damping` shortens an iteration's steps each time that they turn back.

    Steps that shrank whatever happened would always end by being short, and so could never show
    that the limit had not been reached.

    Attributes:
        share: The fraction of its full update that the iteration should take next.
    """

    def __init__(self) -> None:
        self.share, self._done = 1.0, 0
        self._last: np.ndarray | None = None

    def record(self, move: np.ndarray, information: np.ndarray) -> float:
        """Record a step's `move`, and return the distance that it shows to be left.

        That is the move's length if it turned back, since the limit then lies within it. Otherwise
        it is the length of the full update. A move δ has the length √(δᵀ `information` δ).
        """
        length = float(np.sqrt(abs(move @ information @ move)))
        has_turned = self._last is not None and move @ information @ self._last < 0
        self._last, self._done = move, self._done + 1
        if not has_turned:
            return length / self.share
        if self._done > _FULL_STEPS:
            self.share *= _SHORTENING
        return length
