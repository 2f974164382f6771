"""Cubic regression splines, in a basis whose roughness is the sum of the squared coefficients."""

import numpy as np
from formulaic.transforms import cyclic_cubic_spline, natural_cubic_spline


class PenalisedSpline:
    """The curves through `k` knots that are straight beyond the data, or that repeat each `period`.

    The roughness is the integral of the squared second derivative. Every column sums to 0 over the
    survey, and the penalised ones hold nothing of the straight line.
    """

    def __init__(self, x: np.ndarray, k: int, period: float | None) -> None:
        self._period, self._low, self._span = period, x.min(), np.ptp(x)
        unit = self._in_units(x)
        self._knots = np.linspace(0, 1, k + 1)
        if period is None:
            self._knots = np.quantile(np.unique(unit), np.linspace(0, 1, k))

        # The second derivative is linear between knots, so two points give its square's integral.
        width = np.diff(self._knots)
        middles = self._knots[:-1] + width / 2
        points = np.concatenate([middles - width / 12**0.5, middles + width / 12**0.5])
        step = np.tile(width, 2) / 5
        bends = self._curves(points - step) - 2 * self._curves(points) + self._curves(points + step)
        bends *= (np.sqrt(np.tile(width, 2) / 2) / step**2)[:, None]
        triangle = np.asarray(np.linalg.qr(bends, mode="r"))
        self._whitening = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])

        self._centre, rough = unit.mean(), self._curves(unit) @ self._whitening
        self._trend = np.linalg.lstsq(self._plain(unit), rough)[0]
        self._size = np.sqrt(((rough - self._plain(unit) @ self._trend) ** 2).sum(axis=1).mean())

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The column of the straight line, unless the curves repeat, and the penalised columns."""
        unit = self._in_units(x)
        plain = self._plain(unit)
        return plain[:, 1:], (
            self._curves(unit) @ self._whitening - plain @ self._trend
        ) / self._size

    def _in_units(self, x: np.ndarray) -> np.ndarray:
        return (x - self._low) / self._span if self._period is None else x / self._period % 1

    def _plain(self, unit: np.ndarray) -> np.ndarray:
        """The curves that have no roughness."""
        line = [unit - self._centre] if self._period is None else []
        return np.column_stack([np.ones(len(unit)), *line])

    def _curves(self, unit: np.ndarray) -> np.ndarray:
        """A basis of the curves that are 0 at the two end knots."""
        basis = natural_cubic_spline if self._period is None else cyclic_cubic_spline
        found = basis(unit, knots=self._knots[1:-1], lower_bound=0, upper_bound=1, _state={})
        return np.column_stack(list(found.values()))[:, 1 : len(self._knots) - 1]
