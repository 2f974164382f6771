"""Anderson's (1965) acceleration of an iteration that creeps towards its fixed point."""

import numpy as np

from jaxpoisson.parameters import Domain

_LONGEST = 1.0  # the most that is added to a plain step, in any coordinate
_MOST_STRETCH = 30.0  # a step is at most this many times as long as the plain one
_CUTOFF = 1e-2  # singular values below this share of the largest are dropped in the least squares


class Anderson:
    """An `Anderson` accelerator proposes the next point of a fixed-point iteration x ← F(x).

    It remembers the last few points and their images under F (Anderson 1965). The points are values
    of parameters with the ranges `domains`. A parameter whose range is (0, ∞) or has lower > 0 is
    worked on as its log, and any other with a finite range is divided by the range's width.
    """

    def __init__(self, domains: list[Domain]) -> None:
        """Start with no record of past steps."""
        self._domains = domains
        self._points: list[np.ndarray] = []
        self._images: list[np.ndarray] = []
        self._stretch = 1.0

    def propose(self, point: np.ndarray, image: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Record that F took `point` to `image`, and return the point at which to apply F next.

        That is the fixed point of the linear map that fits the recent steps by least squares, where
        a step d has the length ‖metric @ d‖. If that fixed point lies against the plain step,
        `image − point`, the plain step is lengthened instead. What is added to the plain step is at
        most 30 times as long, and at most 1 in any scaled parameter. The result is clipped to the
        parameters' ranges.
        """
        point, image = self._in_units(point), self._in_units(image)
        self._points = [*self._points[-len(point) :], point]
        self._images = [*self._images[-len(point) :], image]
        images = np.transpose(self._images)
        steps, plain = metric @ (images - np.transpose(self._points)), image - point
        changes = np.diff(steps)
        sizes = np.maximum(np.linalg.norm(changes, axis=0), 1e-12)
        shares = np.linalg.lstsq(changes / sizes, steps[:, -1], _CUTOFF)[0] / sizes
        extra = -np.diff(images) @ shares
        if (metric @ (plain + extra)) @ steps[:, -1] > 0:
            self._stretch = 1.0
        else:
            # That fixed point repels the iteration, which is gathering speed away from it.
            self._stretch = min(2 * self._stretch, _MOST_STRETCH)
            extra = (self._stretch - 1) * plain
            del self._points[:-1], self._images[:-1]
        length = np.linalg.norm(metric @ extra) / max(float(np.linalg.norm(steps[:, -1])), 1e-12)
        shortening = max(1, length / _MOST_STRETCH, np.abs(extra).max() / _LONGEST)
        return self._from_units(image + extra / shortening)

    def distance(self, first: np.ndarray, second: np.ndarray, metric: np.ndarray) -> float:
        """Return ‖metric @ (first − second)‖, after both points are scaled.

        A positive parameter is taken as its log, and one with a finite range that reaches 0 is
        divided by the range's width.
        """
        return float(np.linalg.norm(metric @ (self._in_units(first) - self._in_units(second))))

    def _in_units(self, values: np.ndarray) -> np.ndarray:
        """Return the parameters on a scale where 1 is a substantial change.

        That is the log if the range is (0, ∞) or lower > 0. Any other parameter is divided by the
        width of its range if that is finite, and otherwise left as it is.
        """
        each = zip(self._domains, values, strict=True)
        return np.array([np.log(x) if d.logarithmic else x / d.unit(x) for d, x in each])

    def _from_units(self, point: np.ndarray) -> np.ndarray:
        """Return the parameter values that `_in_units` maps to `point`, clipped to their ranges."""
        each = zip(self._domains, point, strict=True)
        values = [np.exp(x) if d.logarithmic else x * d.unit(x) for d, x in each]
        return np.clip(values, [d.lower for d in self._domains], [d.upper for d in self._domains])
