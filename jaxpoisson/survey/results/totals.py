"""Prediction of the sum of the counts over a table, or over groups of its rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtri

from jaxpoisson.arrays import require_level
from jaxpoisson.prediction.predictive.total import Totals
from jaxpoisson.survey.data.columns import column, label_for, numbers, require_complete
from jaxpoisson.survey.data.model_frame import Table, as_table
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.delta_method import DeltaMethod, warn_without_errors
from jaxpoisson.survey.results.new_rows import calibrated_at, read_new
from jaxpoisson.survey.results.prediction import posterior_of
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

# The step of the delta method. It is large beside the tolerance of expectation propagation.
_STEP = 0.02


def predict_total(
    state: FitState,
    table: Table,
    level: float,
    by: str | Sequence[str] | None,
    units: str | None,
    method: str,
    neighbors: int,
) -> pd.Series | pd.DataFrame:
    """Predict the sum of new counts over the rows of `table`, or over each group of them.

    The mean squared prediction error, `mse`, has three parts: the variance given the parameters,
    the variance from their estimation by the delta method, and the variance from the effects of
    unseen groups.

    Args:
        state: The fit.
        table: The rows to sum over, all of which must be complete.
        level: The probability of the prediction interval.
        by: The column or columns whose values name the groups, or None for one total.
        units: The column with the number of samples, each of the row's exposure, that each row
            stands for, or None for one each.
        method, neighbors: As for `Fit.predict`.

    Returns:
        The `mean`, `mse`, `lower` and `upper`: a series, or with `by` a row for each group.
    """
    require_level(level)
    table = as_table(table)
    new = read_new(state, table, all_rows_for="a total").arrays
    assert new is not None
    groups, labels = groups_of(table, by)
    plots = np.ones(len(table))
    if units is not None:
        rule, remedy = "numbers from 0 up", "It is a cell's area over that of a sample."
        plots = numbers(column(table, label_for(table, units), "units="), _is_size, rule, remedy)
    warn_without_errors(state, "the total's error leaves out that of the estimates")

    if unseen := UnseenLevels(state, new):  # such rows take their mean rate over all levels
        offset = new.offsets.get("", 0.0) + unseen.variance / 2
        new = replace(new, offsets={**new.offsets, "": offset})
    totals = Totals(
        posterior_of(state, method, neighbors), calibrated_at(state, new), groups, plots
    )
    delta, sensitivity = DeltaMethod(state, _STEP), totals.sensitivity()
    changes = [
        sensitivity.change(
            calibrated_at(state, state.setup.arrays, values), calibrated_at(state, new, values)
        )
        for values in delta.perturbed
    ]
    mean = totals.mean
    mse = totals.mse + delta.variance(np.reshape(changes, (len(changes), len(mean))))
    from_groups = np.zeros(len(mean))
    if unseen:
        from_groups = unseen.variance_of_sums(totals.by_log_rate, groups, plots)
        if state.errors is not None:
            mse += unseen.error_of_population * np.bincount(groups, totals.by_log_rate) ** 2
    is_lognormal = from_groups > np.maximum(mse, mean**2)
    mse += from_groups
    ends = _interval(mean, mse, is_lognormal, level)
    figures = {"mean": mean, "mse": mse, "lower": np.floor(ends[0]), "upper": np.ceil(ends[1])}
    result = pd.DataFrame(figures, labels)
    return result.iloc[0].rename("total") if by is None else result


def _interval(
    mean: np.ndarray, mse: np.ndarray, is_lognormal: np.ndarray, level: float
) -> np.ndarray:
    """Return prediction limits for sums of counts, as an array of shape (2, sums).

    They are the quantiles at (1 ∓ level) / 2 of the gamma distribution with this `mean` and the
    variance `mse`, or of the log-normal one where `is_lognormal`. That is for sums that the random
    effects of unseen groups make so uncertain that a gamma distribution would have nearly all of
    its probability at 0. If `mean` or `mse` is 0, both limits are the mean.
    """
    ends, varies = np.array([mean, mean]), (mse > 0) & (mean > 0)
    mean, tails = mean[varies], np.array([[1 - level], [1 + level]]) / 2
    scale = mse[varies] / mean
    log_variance = np.log1p(scale / mean)
    lognormal = mean * np.exp(ndtri(tails) * np.sqrt(log_variance) - log_variance / 2)
    gamma = gammaincinv(mean / scale, tails) * scale
    ends[:, varies] = np.where(is_lognormal[varies], lognormal, gamma)
    return ends


def groups_of(
    table: pd.DataFrame, by: str | Sequence[str] | None
) -> tuple[np.ndarray, pd.Index | None]:
    """Group a table's rows by the columns `by`. Return each row's group number, and the labels.

    The groups are numbered from 0 in the order of their sorted labels. With `by=None`, every row is
    in group 0 and the labels are None.
    """
    if by is None:
        return np.zeros(len(table), int), None
    names: Sequence[object] = list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        raise ValueError("by= takes the name of a column, or a list of at least one.")
    keys = [column(table, label_for(table, name), "by=") for name in names]
    for key in keys:
        require_complete(key)
    keys = [key.reset_index(drop=True) for key in keys]
    grouped = keys[0].groupby(keys, observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def _is_size(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are finite and at least 0."""
    return np.isfinite(values) & (values >= 0)
