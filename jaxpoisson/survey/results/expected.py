"""The mean count from the formula alone, ignoring the counts nearby, with its uncertainty."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from jaxpoisson.arrays import require_level
from jaxpoisson.fields.expectations import marginal_expectation
from jaxpoisson.survey.data.model_frame import Table
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.delta_method import DeltaMethod
from jaxpoisson.survey.results.kinds import Kind
from jaxpoisson.survey.results.new_rows import field_at, read_new
from jaxpoisson.survey.results.unseen_levels import UnseenLevels, averaged

_SLOPE_STEP = 1e-4  # the share of its range by which a covariate is moved, to find its slope
COLUMNS = ("mean", "std_error", "lower", "upper")


class Curve:
    """An expected value at the rows `new` from the formula alone, with the error of its estimate.

    The error is normal on the scale of a link, which is the logit of the value's share of its upper
    bound if it has one, and else the log. The mean of a new level of a group is also as uncertain
    as that level's effect. The mean over a whole population of levels is not, but it rests on their
    estimated standard deviation.

    Attributes:
        mean: The expected value, averaged over the effects of any levels that are new or not given.
        centre: That value if the effects of new levels are 0.
        gradients: The gradient of its link, with shape (rows, free parameters).
    """

    def __init__(self, state: FitState, new: ModelArrays, kind: Kind) -> None:
        self._delta, self._unseen = DeltaMethod(state), UnseenLevels(state, new)
        model, unseen, unit = kind.model(field_at(state, new)), self._unseen, kind.unit(new)
        typical = averaged(model, unseen.variance - unseen.of_new_levels, kind.part)
        found = overall = marginal_expectation(typical, kind.part)
        if unseen.of_new_levels.any():
            overall = marginal_expectation(averaged(model, unseen.variance, kind.part), kind.part)
        self.mean, self.centre = overall.value / unit, found.value / unit
        self._share, self._largest = found.value / found.largest, found.largest / unit
        self.gradients = self._delta.loadings(new).gradient(found.of_link)
        self._by_log_rate = found.of_link[0]
        if kind.part == "mean" and np.isinf(found.largest).all():
            # Such a mean is taken to move with the rate, which is cautious for a hurdle's.
            self._by_log_rate = np.ones(len(unit))
            self.centre = self.mean * np.exp(-unseen.of_new_levels / 2)

    def columns(self, level: float, exceedances: Mapping[str, float]) -> dict[str, np.ndarray]:
        """Return the mean, its standard error, Student's interval, and the chances of exceeding.

        `exceedances` has a threshold under the name of each such column.
        """
        variance = self._delta.variance(self.gradients)
        variance += self._by_log_rate**2 * self._unseen.error_of_population
        of_levels = self._by_log_rate**2 * self._unseen.of_new_levels
        sd, dof = np.sqrt(variance + of_levels), self._degrees_of_freedom
        half_width = sd * stdtrit(dof, (1 + level) / 2)
        with np.errstate(all="ignore"):
            slope = self.mean * (1 - self.mean / self._largest)
            error = slope * np.sqrt(variance + np.expm1(of_levels))
            figures = self.mean, error, self._moved(-half_width), self._moved(half_width)
            columns = dict(zip(COLUMNS, figures, strict=True))
            for name, threshold in exceedances.items():
                ratio = self.centre / threshold * (1 - threshold / self._largest)
                chance = stdtr(dof, np.log(ratio / (1 - self._share)) / sd)
                columns[name] = np.where(np.isnan(chance), self.centre > threshold, chance)
        return columns

    def draws(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return joint draws of the expected value, with shape (size, rows)."""
        loadings, unseen = self.gradients @ self._delta.root, self._unseen
        change = rng.standard_normal((size, loadings.shape[1])) @ loadings.T
        of_sds = np.outer(rng.standard_normal(size), np.sqrt(unseen.error_of_population))
        return self._moved(change + self._by_log_rate * (of_sds + unseen.of_named(rng, size)))

    @cached_property
    def _degrees_of_freedom(self) -> np.ndarray | float:
        """Satterthwaite's degrees of freedom for each row, or infinity if nothing is estimated."""
        return self._delta.degrees_of_freedom(self.gradients) if self.gradients.size else np.inf

    def _moved(self, change: np.ndarray) -> np.ndarray:
        """Return the value whose link is that of `centre` plus `change`."""
        with np.errstate(over="ignore", divide="ignore"):
            return self.centre / (self._share + (1 - self._share) * np.exp(-change))


def expected(
    state: FitState,
    table: Table | None,
    level: float,
    kind: str = "mean",
    population: Collection[str] = (),
    exceedances: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Return the marginal mean count at each row of a table, with its confidence interval.

    If a row's level of a group is new or not given, the mean is averaged over that level's normal
    random effect. With variance v, that multiplies it by exp(v / 2) in most families.

    Args:
        state: The fit.
        table: The covariates and exposure, or None for the rows that were fitted.
        level: The confidence level.
        kind: The kind of expected value, as for `Fit.expected`.
        population: The labels of group terms to average over, even if the table names their levels.
        exceedances: Thresholds, each under the name of a column for the chance of exceeding it.

    Returns:
        The columns `mean`, `std_error`, `lower` and `upper`, with the table's index.
    """
    require_level(level)
    chosen, exceedances = Kind(state, kind), exceedances or {}
    rows = read_new(state, table, needs_coordinates=False, population=population)
    columns = dict.fromkeys([*COLUMNS, *exceedances], np.full(rows.used.sum(), np.nan))
    if rows.arrays is not None:
        state.warn_without_errors("std_error, lower and upper are missing")
        curve = Curve(state, rows.arrays, chosen)
        is_known = state.errors is not None or not state.setup.parameters.free
        columns |= curve.columns(level, exceedances) if is_known else {"mean": curve.mean}
    return rows.results(columns)


def slope(
    state: FitState,
    table: pd.DataFrame,
    column: str,
    level: float,
    kind: str,
    population: Collection[str],
) -> pd.DataFrame:
    """Return the coefficient of a covariate at each row: the derivative in it of the mean's link.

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
    chosen, delta = Kind(state, kind), DeltaMethod(state)
    found = marginal_expectation(chosen.model(field_at(state, new)), chosen.part)
    slopes, gradients = (
        (x[len(table) :] - x[: len(table)]) / step
        for x in (found.link, delta.loadings(new).gradient(found.of_link))
    )
    error = quantile = np.full(len(table), np.nan)
    state.warn_without_errors("std_error, lower and upper are missing")
    if state.errors is not None:
        error = np.sqrt(delta.variance(gradients))
        quantile = stdtrit(delta.degrees_of_freedom(gradients), (1 + level) / 2)
    figures = slopes, error, slopes - quantile * error, slopes + quantile * error
    return pd.DataFrame(dict(zip(COLUMNS, figures, strict=True)), table.index)
