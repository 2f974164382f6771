"""The maximum of a log-likelihood that can only be simulated, by Newton steps on fitted quadratics.

Each round evaluates it at points a little over a standard error from the present estimate. A
quadratic is fitted to all the points so far that are near, and gives the next estimate and its
standard errors (Box and Wilson 1951). Cubic terms are fitted beside it, so that a skewed likelihood
does not pull the estimate towards its longer tail. The residuals give the Monte Carlo error of the
result, and rounds are added until that is small.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_LEAST_POINTS = 24  # in a round, which has at least twice as many as a quadratic has terms
_SPREAD = 1.25  # the standard deviation of the points, in standard errors
_SETTLED = 0.5  # the search ends at a step below this many standard errors for each parameter
_PRECISE = 0.15  # and once the Monte Carlo error is below this share of the standard errors
_LONGEST = 2.5  # the longest step, in standard errors for each parameter
_FLATTEST = 0.25  # a smaller curvature, over the spread of the points, is taken as this and as flat
_NEAR = 2.0  # the points that are fitted lie within this many times their usual distance
_RESAMPLES = 100  # of the quadratic's coefficients, which carry their error over to the result


class Peak(NamedTuple):
    """The maximum of a fitted quadratic."""

    point: np.ndarray
    axes: np.ndarray  # times its transpose, the inverse of minus the Hessian
    is_flat: np.ndarray  # for each of those axes, whether the function hardly bends along it
    point_error: float  # the largest Monte Carlo error of an estimate or of its error, over that
    rounds: int
    has_settled: bool


def noisy_maximum(
    evaluate: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    axes: np.ndarray,
    bounds: np.ndarray,
    widest: np.ndarray,
    rng: np.random.Generator,
    most_rounds: int,
) -> Peak:
    """Maximise a function of p parameters whose evaluations have independent errors.

    Args:
        evaluate: Gives a value for each row of an array of points.
        start, axes: A first estimate, and a square root of its rough covariance.
        bounds: The lower and the upper limit of each parameter, with shape (2, p).
        widest: The most that the points may spread in each parameter, as a standard deviation.
        rng: The generator of the points.
        most_rounds: The most rounds, of which there are at least two.
    """
    p, centre = len(start), start
    points, values = np.zeros((0, p)), np.zeros(0)
    for rounds in range(1, max(most_rounds, 2) + 1):
        spread = _narrowed(_SPREAD * axes, widest)
        fresh = _reflected(centre + _design(p, rng) @ spread.T, bounds)
        points, values = np.vstack([points, fresh]), np.append(values, evaluate(fresh))
        z = np.linalg.solve(spread, (points - centre).T).T
        is_near = ((z**2).sum(axis=1) < _NEAR**2 * p) & np.isfinite(values)
        peak = _peak(z[is_near], values[is_near], spread, bounds - centre, rng)
        step = np.linalg.solve(peak.axes, peak.point)[~peak.is_flat]
        has_settled = rounds > 1 and step @ step < _SETTLED**2 * p
        point = (centre + peak.point).clip(*bounds)
        peak = peak._replace(point=point, rounds=rounds, has_settled=bool(has_settled))
        if has_settled and peak.point_error < _PRECISE:
            break
        centre, axes = peak.point, peak.axes

    # A quadratic fits worst at the edge of its points. So the others are found again with any
    # parameter that has reached a bound held there, though the errors stay those of all together.
    free = ~np.isclose(peak.point, bounds, rtol=0, atol=1e-12).any(axis=0)
    if free.all() or not free.any() or not peak.has_settled:
        return peak

    def whole(some: np.ndarray) -> np.ndarray:
        return some @ np.eye(p)[free] + np.where(free, 0, peak.point)

    root = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(peak.axes @ peak.axes.T)[free][:, free]))
    given = peak.point[free], root, bounds[:, free], widest[free], rng, most_rounds
    held = noisy_maximum(lambda some: evaluate(whole(some)), *given)
    held = held._replace(point=whole(held.point), rounds=held.rounds + peak.rounds)
    error = max(held.point_error, peak.point_error)
    return held._replace(axes=peak.axes, is_flat=peak.is_flat, point_error=error)


def _design(p: int, rng: np.random.Generator) -> np.ndarray:
    """Return points in opposite pairs, with mean 0 and the identity as their covariance."""
    half = rng.standard_normal((max(_LEAST_POINTS, (p + 1) * (p + 2)) // 2, p))
    half = np.linalg.qr(half)[0] * np.sqrt(len(half))
    return np.vstack([half, -half])


def _narrowed(axes: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """Return the axes, shortened until no direction spreads more than `widest` allows."""
    _, sizes, directions = np.linalg.svd(axes / widest[:, None])
    return axes @ directions.T / np.maximum(sizes, 1)


def _reflected(points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return the points, with any coordinate that passes a bound mirrored in it."""
    return (2 * points.clip(*bounds) - points).clip(*bounds)


def _terms(z: np.ndarray) -> np.ndarray:
    """Return the columns 1, z, z |z|² and zᵢ zⱼ for i ≤ j, for the rows of `z`.

    Over points that spread alike in all directions, any cubic is a combination of z |z|² and a part
    that is uncorrelated with these columns. So those p columns keep all skewness out of the slopes.
    """
    i, j = np.triu_indices(z.shape[1])
    cubic = z * (z**2).sum(axis=1, keepdims=True)
    return np.column_stack([np.ones(len(z)), z, cubic, z[:, i] * z[:, j]])


def _peak(
    z: np.ndarray,
    values: np.ndarray,
    spread: np.ndarray,
    bounds: np.ndarray,
    rng: np.random.Generator,
) -> Peak:
    """Fit a quadratic to `values` at the points `spread` z, and find its maximum within bounds."""
    terms = _terms(z)
    inverse = np.linalg.pinv(terms)
    coefficients = inverse @ values
    noise = np.linalg.norm(values - terms @ coefficients) / np.sqrt(len(z) - terms.shape[1])
    point, axes, curvatures = _maximum(coefficients, spread, bounds)

    others = coefficients + noise * rng.standard_normal((_RESAMPLES, len(z))) @ inverse.T
    points, roots, _ = map(
        np.array, zip(*(_maximum(x, spread, bounds) for x in others), strict=True)
    )
    errors = np.linalg.norm(axes, axis=1)
    worst = (np.array([points, np.linalg.norm(roots, axis=2)]).std(axis=1) / errors).max()
    return Peak(point, axes, curvatures < _FLATTEST, worst, 0, False)


def _maximum(
    coefficients: np.ndarray, spread: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the step to a quadratic's maximum, the axes of its errors, and their curvatures."""
    from scipy.optimize import lsq_linear

    p = len(spread)
    upper = np.zeros((p, p))
    upper[np.triu_indices(p)] = coefficients[1 + 2 * p :]
    curvatures, directions = np.linalg.eigh(-upper - upper.T)
    root = directions / np.sqrt(np.maximum(curvatures, _FLATTEST))
    score = root.T @ coefficients[1 : 1 + p]
    step = lsq_linear(np.linalg.inv(spread @ root), score, tuple(bounds), "bvls").x
    length = _SPREAD * np.linalg.norm(np.linalg.solve(spread, step)) / np.sqrt(p)
    return step / max(length / _LONGEST, 1), spread @ root, curvatures
