"""The mean count from the formula alone, ignoring the counts nearby, with its uncertainty."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jaxpoisson.arrays import require_level
from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.survey.data.model_frame import Table
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.delta_method import DeltaMethod, warn_without_errors
from jaxpoisson.survey.results.new_rows import field_at, read_new
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

_STEP = 1e-6  # the step of the delta method's finite differences
_SLOPE_STEP = 1e-4  # that step for a slope, and the share of its range by which a covariate moves
_NODES = 24  # of the quadrature over the effects of unseen levels
_COLUMNS = ("mean", "std_error", "lower", "upper")


def expected(
    state: FitState, table: Table | None, level: float, population: Collection[str] = ()
) -> pd.DataFrame:
    """Return the marginal mean count at each row of a table, with its confidence interval.

    If a row's level of a group is new or not given, the mean is averaged over that level's normal
    random effect. With variance v, that multiplies it by exp(v / 2) in most families.

    Args:
        state: The fit.
        table: The covariates and exposure, or None for the rows that were fitted.
        level: The confidence level.
        population: The labels of group terms to average over, even if the table names their levels.

    Returns:
        The columns `mean`, `std_error`, `lower` and `upper`, with the table's index.
    """
    require_level(level)
    rows = read_new(state, table, needs_coordinates=False, population=population)
    figures = np.full((len(_COLUMNS), rows.used.sum()), np.nan)
    if (new := rows.arrays) is not None:
        warn_without_errors(state, "std_error, lower and upper are missing")
        mean, unseen = _mean(state, new), UnseenLevels(state, new)
        figures[0] = _over_levels(state, new, unseen.variance) if unseen else mean
        if state.errors is not None or not state.setup.parameters.free:
            figures[1:] = figures[0] * _relative_errors(state, new, mean, unseen, level)
    return rows.results(dict(zip(_COLUMNS, figures, strict=True)))


def slope(
    state: FitState, table: pd.DataFrame, column: str, level: float, population: Collection[str]
) -> pd.DataFrame:
    """Return the coefficient of a covariate at each row: the derivative in it of the log mean.

    It varies between rows if the covariate is the by= of a smooth, or has an interaction or a
    random slope. Any effects of unseen groups are taken as 0. The arguments and the result are as
    for `expected`, with the coefficient as `mean`, and `column` names the covariate.
    """
    require_level(level)
    step = _SLOPE_STEP * float(np.ptp(state.setup.frame.table[column].to_numpy(float)))
    both = pd.concat([table, table.assign(**{column: table[column] + step})], ignore_index=True)
    new = read_new(
        state, both, needs_coordinates=False, population=population, all_rows_for="a slope"
    ).arrays
    assert new is not None

    def slopes(values: Mapping[str, float] | None = None) -> np.ndarray:
        before, after = np.split(np.log(_mean(state, new, values)), 2)
        return (after - before) / step

    found = slopes()
    error = quantile = np.full(len(found), np.nan)
    warn_without_errors(state, "std_error, lower and upper are missing")
    if state.errors is not None:
        delta = DeltaMethod(state, _SLOPE_STEP)
        changes = np.reshape([slopes(x) - found for x in delta.perturbed], (-1, len(found)))
        error = np.sqrt(delta.variance(changes))
        quantile = stdtrit(delta.degrees_of_freedom(changes), (1 + level) / 2)
    figures = found, error, found - quantile * error, found + quantile * error
    return pd.DataFrame(dict(zip(_COLUMNS, figures, strict=True)), table.index)


def _mean(
    state: FitState, new: ModelArrays, values: Mapping[str, float] | None = None
) -> np.ndarray:
    """Return the marginal mean count at each row of `new`, with unseen levels' effects at 0.

    The parameters are the fit's, unless other `values` are given.
    """
    model = field_at(state, new, values)
    return np.broadcast_to(margin_moments(model.field, model.rate)[0], len(new.sites))


def _over_levels(state: FitState, new: ModelArrays, variance: np.ndarray) -> np.ndarray:
    """Return the mean count at each row, averaged over a normal error u of the log rate.

    With μ(λ) the mean at the rate λ, and v the error's `variance`, E μ(λ eᵘ) is found as
    exp(v / 2) E[μ(λ exp(u + v)) / exp(u + v)] by Gauss–Hermite quadrature. That is exact if the
    mean is in proportion to the rate.
    """
    model, (nodes, weights) = field_at(state, new), np.polynomial.hermite_e.hermegauss(_NODES)
    factors = np.exp(np.outer(nodes, variance**0.5) + variance)
    means = margin_moments(model.field, model.rate * factors)[0]
    return np.exp(variance / 2) * np.average(means / factors, axis=0, weights=weights)


def _relative_errors(
    state: FitState, new: ModelArrays, mean: np.ndarray, unseen: UnseenLevels, level: float
) -> np.ndarray:
    """Return the standard error and the confidence limits of each expected count, divided by it.

    Let v be the variance of the log of `mean` by the delta method, and w the variance of the random
    effects of the row's new levels, which the table names but the survey did not have. The mean of
    a new level is as uncertain as that level's effect. The mean over a whole population of levels
    is not, but it rests on their estimated standard deviation, whose error is added to v. With t
    the quantile of Student's distribution at (1 + level) / 2, the three rows of the result, of
    shape (3, rows), are

        √(v + exp(w) − 1),    exp(−t √(v + w) − w / 2),    exp(t √(v + w) − w / 2).
    """
    delta, least = DeltaMethod(state, _STEP), np.finfo(float).tiny
    moved = np.reshape([_mean(state, new, x) for x in delta.perturbed], (-1, len(mean)))
    changes = np.log(np.maximum(moved, least) / np.maximum(mean, least))
    variance = delta.variance(changes) + unseen.error_of_population
    extra = unseen.of_new_levels
    dof = delta.degrees_of_freedom(changes) if len(changes) else np.inf
    half_width = np.sqrt(variance + extra) * stdtrit(dof, (1 + level) / 2)
    with np.errstate(over="ignore"):
        error = np.sqrt(variance + np.expm1(extra))
        return np.array([error, np.exp(-half_width - extra / 2), np.exp(half_width - extra / 2)])
