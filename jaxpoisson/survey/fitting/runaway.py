"""The check for an estimated spatial scale that has run far beyond the extent of the survey.

Near pairs cannot tell a trend that the formula lacks from a dependence that never fades. Their
objective then rises towards an infinite scale, and flattens there, so the search stops as it would
at a maximum. Such a field predicts no local pattern, and its coefficients have taken up the trend.

The check needs three things: a kernel that has not faded across the whole survey, counts that are
still correlated that far apart, and correlated residuals in near pairs. Without the last two there
is no pattern to miss. Its thresholds are choices, and it changes no estimate.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.parameters import named_parameters
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.small_sample import typical_correlations

_UNFADED = 0.9  # a kernel that is still above this across the whole survey has run away
_MATTERS = 0.05  # a correlation of the counts below which the scale has no bearing on the fit


def scale_ran_away(setup: FitSetup, counts: np.ndarray, values: Mapping[str, float]) -> bool:
    """Return whether an estimated scale is so far beyond the survey's extent that it does harm.

    Three things must hold. The kernel is still above 0.9 across the whole survey. The fitted
    correlation of two typical counts that far apart is at least 0.05. And the Pearson residuals of
    the fit's pairs have a rank correlation above 0.05, so there is a pattern for the field to miss.

    Args:
        setup: The sites, pairs and model of the fit.
        counts: The counts, in the set-up's order.
        values: The value of every parameter, by name.
    """
    field, rate = setup.parameters.field_and_rate(values, setup.arrays)
    reaches = [
        found.owner.practical_range_of(found.attribute, _UNFADED, precise=False) or 0
        for name, found in named_parameters(field, setup.schema.metric.name).items()
        if isinstance(found.owner, Kernel) and not found.temporal and name in setup.parameters.free
    ]
    points = setup.arrays.sites.points()
    across = Pairs(setup.arrays.sites, points.argmin(axis=0), points.argmax(axis=0))
    if not 0 < across.distance.max() < max(reaches, default=0):
        return False
    rate = np.broadcast_to(rate, setup.n_sites)
    mean, variance = margin_moments(field, rate)
    kernel = correlations(field.kernel, _at_one_time(across))
    if typical_correlations(field, rate, mean, kernel).max() < _MATTERS:
        return False
    residuals = (counts - mean) / np.sqrt(np.where(variance > 0, variance, 1))
    return _near_correlation(setup, residuals) > _MATTERS


def _near_correlation(setup: FitSetup, residuals: np.ndarray) -> float:
    """Return Spearman's correlation between the residuals at the two ends of the fit's pairs.

    `residuals` has a value for each site, in the set-up's order. Pairs at distance 0 are left out.
    """
    ranks = pd.Series(residuals).rank().to_numpy() - (len(residuals) + 1) / 2
    pairs, apart = setup.ordering.pairs, setup.ordering.distance > 0
    products = ranks[pairs.i[apart]] @ ranks[pairs.j[apart]]
    return float(products / max(apart.sum() * np.mean(ranks**2), 1))


def _at_one_time(pairs: Pairs) -> Lag:
    """Return the lags of the pairs in space alone, as if both ends had the time of the first."""
    start, end = pairs.sites.select(pairs.i), pairs.sites.select(pairs.j)
    return Lag(start, Sites.join((end.axes, start.time, None), start.metric))
