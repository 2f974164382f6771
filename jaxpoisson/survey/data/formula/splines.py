"""Cubic regression splines, in a basis that turns the roughness penalty into a ridge penalty."""

import numpy as np
from formulaic.transforms import cyclic_cubic_spline, natural_cubic_spline


class PenalisedSpline:
    """A penalised spline is a cubic spline basis, split into a linear part and a penalised part.

    With line(x) a centred linear function of x, and Z the penalised columns, a curve is

        f(x) = β · line(x) + Z(x) b.

    Its roughness, the integral of f″², is proportional to ‖b‖², so the smoothing penalty is that of
    independent normal coefficients b.

    The cubic basis B is replaced by B R⁻¹, where RᵀR = ∫ B″ᵀ B″. Its least-squares fit on the
    constant and the line is then subtracted, so over the survey every column sums to 0, and Z is
    orthogonal to the line. Last, Z is scaled so that the mean squared norm of its rows in the
    survey is 1.

    Args:
        x: The covariate in the survey, the table being fitted, with shape (rows,).
        k: The number of knots.
        period: None for a natural spline, which is straight beyond the data, and has its knots at
            quantiles of the distinct x. Otherwise the curve repeats with this period, has evenly
            spaced knots, and has no linear part.
    """

    def __init__(self, x: np.ndarray, k: int, period: float | None) -> None:
        self._period, self._low, self._span = period, x.min(), np.ptp(x)
        unit = self._rescale(x)
        self._knots = quantile_knots(unit, k) if period is None else np.linspace(0, 1, k + 1)
        curvature = curvature_rows(self._knots, period is not None)[:, 1 : len(self._knots) - 1]
        r_factor = np.asarray(np.linalg.qr(curvature, mode="r"))
        self._whitening = np.linalg.inv(r_factor * np.sign(r_factor.diagonal())[:, None])

        self._centre, whitened = unit.mean(), self._basis(unit) @ self._whitening
        self._trend = np.linalg.lstsq(self._null_space(unit), whitened)[0]
        detrended = whitened - self._null_space(unit) @ self._trend
        self._scale = np.sqrt((detrended**2).sum(axis=1).mean())
        self.weights = np.ones((detrended.shape[1], 1))  # of each coefficient in the one penalty

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the linear column and the penalised columns of the basis at the values `x`.

        With k knots their shapes are (rows, 1) and (rows, k − 2). For a periodic spline they are
        (rows, 0) and (rows, k − 1).
        """
        unit = self._rescale(x)
        null_space = self._null_space(unit)
        detrended = self._basis(unit) @ self._whitening - null_space @ self._trend
        return null_space[:, 1:], detrended / self._scale

    def _rescale(self, x: np.ndarray) -> np.ndarray:
        """Rescale x so that the survey's range is 0 to 1, or to its phase in [0, 1) if periodic."""
        return (x - self._low) / self._span if self._period is None else x / self._period % 1

    def _null_space(self, unit: np.ndarray) -> np.ndarray:
        """Return the curves with no roughness at `unit`: a constant and a centred line.

        `unit` is x rescaled so that its fitted range, or one period, is 0 to 1. The shape is
        (rows, 2). A periodic spline has only the constant, with shape (rows, 1).
        """
        line = [unit - self._centre] if self._period is None else []
        return np.column_stack([np.ones(len(unit)), *line])

    def _basis(self, unit: np.ndarray) -> np.ndarray:
        """Return a basis of the cubic splines that are 0 at both end knots, at `unit`.

        `unit` is x rescaled so that the end knots are 0 and 1. There is one column for each
        interior knot, which is 1 at that knot and 0 at the others.
        """
        found = cardinal_basis(unit, self._knots, self._period is not None)
        return found[:, 1 : len(self._knots) - 1]


def quantile_knots(x: np.ndarray, k: int) -> np.ndarray:
    """Return `k` knots at evenly spaced quantiles of the distinct values of `x`."""
    return np.quantile(np.unique(x), np.linspace(0, 1, k))


def cardinal_basis(x: np.ndarray, knots: np.ndarray, periodic: bool = False) -> np.ndarray:
    """Return the cubic splines that are 1 at one of the `knots` and 0 at the others, at `x`.

    The knots run from 0 to 1, and the result has a column for each. A natural spline is straight
    beyond them. If the spline is `periodic`, the last knot is the first again, and has no column.
    """
    basis = cyclic_cubic_spline if periodic else natural_cubic_spline
    found = basis(x, knots=knots[1:-1], lower_bound=0, upper_bound=1, _state={})
    return np.column_stack(list(found.values()))


def curvature_rows(knots: np.ndarray, periodic: bool = False) -> np.ndarray:
    """Return a matrix C for which Cᵀ C is the roughness ∫ B″ᵀ B″ of the `cardinal_basis` B.

    The second derivative is linear between knots, so two-point Gauss–Legendre quadrature integrates
    its square exactly. A central difference gives it exactly for a cubic.
    """
    width = np.diff(knots)
    middles = knots[:-1] + width / 2
    points = np.concatenate([middles - width / 12**0.5, middles + width / 12**0.5])
    step = np.tile(width, 2) / 5
    before, at, after = (cardinal_basis(points + k * step, knots, periodic) for k in (-1, 0, 1))
    return (before - 2 * at + after) * (np.sqrt(np.tile(width, 2) / 2) / step**2)[:, None]
