"""Sums of the predicted counts over a table, or over groups of its rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtri

from jaxpoisson.arrays import require_level
from jaxpoisson.prediction.predictive.total import Totals, require_total_size
from jaxpoisson.survey.data.columns import column, label_for, numbers, require_complete
from jaxpoisson.survey.data.model_frame import as_table
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.new_rows import field_at, read_new
from jaxpoisson.survey.results.prediction import posterior_of
from jaxpoisson.survey.results.unseen_levels import UnseenLevels
from jaxpoisson.survey.results.variations import Variations, warn_without_errors

_STEP = 0.02  # of the parameters: large beside the tolerance of expectation propagation


def predict_total(
    state: FitState, table: Any, level: float, by: Any, units: Any, method: str, neighbors: int
) -> Any:
    """See `Fit.predict_total`."""
    require_level(level)
    table = as_table(table)
    new = read_new(state, table, whole_for="a total").arrays
    assert new is not None
    groups, labels = groups_of(table, by)
    require_total_size(np.bincount(groups).max())
    plots = np.ones(len(table))
    if units is not None:
        rule, remedy = "numbers from 0 up", "It is a cell's area over that of a sample."
        plots = numbers(column(table, label_for(table, units), "units="), _is_size, rule, remedy)
    warn_without_errors(state, "the total's error leaves out that of the estimates")

    if unseen := UnseenLevels(state, new):  # such rows take their mean rate over all levels
        offset = new.offsets.get("", 0.0) + unseen.variance / 2
        new = replace(new, offsets={**new.offsets, "": offset})
    totals = Totals(posterior_of(state, method, neighbors), field_at(state, new), groups, plots)
    variations = Variations(state, _STEP)
    changes = [
        totals.change(field_at(state, state.setup.arrays, values), field_at(state, new, values))
        for values in variations.values
    ]
    mean = totals.mean
    mse = totals.mse + variations.variance(np.reshape(changes, (len(changes), len(mean))))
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
    """The two ends of each total's interval, from a gamma distribution with these moments.

    A total that unknown group effects make very uncertain is log-normal instead. A gamma
    distribution of that spread would have nearly all of its probability at 0.
    """
    ends, varies = np.array([mean, mean]), (mse > 0) & (mean > 0)
    mean, tails = mean[varies], np.array([[1 - level], [1 + level]]) / 2
    scale = mse[varies] / mean
    log_variance = np.log1p(scale / mean)
    lognormal = mean * np.exp(ndtri(tails) * np.sqrt(log_variance) - log_variance / 2)
    gamma = gammaincinv(mean / scale, tails) * scale
    ends[:, varies] = np.where(is_lognormal[varies], lognormal, gamma)
    return ends


def groups_of(table: pd.DataFrame, by: Any) -> tuple[np.ndarray, pd.Index | None]:
    """The number of each row's group, and the groups' labels in their order."""
    if by is None:
        return np.zeros(len(table), int), None
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        raise ValueError("by= takes the name of a column, or a list of at least one.")
    keys = [column(table, label_for(table, name), "by=") for name in names]
    for key in keys:
        require_complete(key)
    keys = [key.reset_index(drop=True) for key in keys]
    grouped = keys[0].groupby(keys, observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def _is_size(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values >= 0)
