"""A spatial scale that has run far beyond the extent of the survey.

Near pairs cannot tell a trend that the formula lacks from a dependence that never fades. Their
objective then rises towards an infinite scale, and flattens there, so the search stops as it would
at a maximum. Such a field predicts no local pattern, and its coefficients have taken up the trend.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxpoisson.fields.covariance_tiles import covariance_curve
from jaxpoisson.fields.parts import at_sites, margin_moments
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations
from jaxpoisson.parameters import named_parameters
from jaxpoisson.survey.fitting.setup import FitSetup

_UNFADED = 0.9  # a kernel that is still above this across the whole survey has run away
_MATTERS = 0.05  # a correlation of the counts below which the scale has no bearing on the fit
_MOST_RATE = 10.0  # beyond which the field's correlation hardly changes, and can be costly


def scale_ran_away(setup: FitSetup, counts: np.ndarray, values: Mapping[str, float]) -> bool:
    """Whether an estimated scale is far beyond the survey's extent, where that does harm.

    It does none if the field is next to independent anyway, or if the `counts`, which are in the
    set-up's order, have no local pattern for the field to miss.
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
    typical, level = at_sites(field, np.argsort(rate)[len(rate) // 2]), min(rate.mean(), _MOST_RATE)
    covariance = covariance_curve(typical, level, correlations(field.kernel, _at_one_time(across)))
    if covariance.max() < _MATTERS * margin_moments(typical, level)[1]:
        return False
    mean, variance = margin_moments(field, rate)
    residuals = (counts - mean) / np.sqrt(np.where(variance > 0, variance, 1))
    return _near_correlation(setup, residuals) > _MATTERS


def _near_correlation(setup: FitSetup, residuals: np.ndarray) -> float:
    """Spearman's correlation of the residuals in the fit's pairs of different places."""
    ranks = pd.Series(residuals).rank().to_numpy() - (len(residuals) + 1) / 2
    pairs, apart = setup.ordering.pairs, setup.ordering.distance > 0
    products = ranks[pairs.i[apart]] @ ranks[pairs.j[apart]]
    return float(products / max(apart.sum() * np.mean(ranks**2), 1))


def _at_one_time(pairs: Pairs) -> Lag:
    """The lags of these pairs in space alone."""
    start, end = pairs.sites.select(pairs.i), pairs.sites.select(pairs.j)
    return Lag(start, Sites.join((end.axes, start.time, None), start.metric))
