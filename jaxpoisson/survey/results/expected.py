"""The mean count that the formula alone gives."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jaxpoisson.arrays import require_level
from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.new_rows import field_at, for_all_rows, read_new
from jaxpoisson.survey.results.unseen_levels import UnseenLevels
from jaxpoisson.survey.results.variations import Variations, warn_without_errors

_STEP = 1e-6  # of the parameters
_COLUMNS = ("mean", "std_error", "lower", "upper")


def expected(state: FitState, table: Any, level: float) -> pd.DataFrame:
    """See `Fit.expected`."""
    require_level(level)
    setup = state.setup
    table = setup.frame.table if table is None else table
    rows, complete, index = setup.frame.read(
        table, setup.schema.mean_columns, setup.schema.group_columns
    )
    figures = np.full((len(_COLUMNS), len(rows)), np.nan)
    if len(rows):
        new = read_new(state, rows, placed=False)
        warn_without_errors(state, "std_error, lower and upper are missing")
        mean, extra = _mean(state, new), UnseenLevels(state, new).variance
        figures[0] = mean * np.exp(extra / 2)
        if state.errors is not None or not setup.parameters.free:
            figures[1:] = mean * _relative_errors(state, new, mean, extra, level)
    return for_all_rows(dict(zip(_COLUMNS, figures, strict=True)), complete, index)


def _mean(state: FitState, new: ModelArrays, values: Any = None) -> np.ndarray:
    model = field_at(state, new, values)
    return np.broadcast_to(margin_moments(model.field, model.rate)[0], len(new.sites))


def _relative_errors(
    state: FitState, new: ModelArrays, mean: np.ndarray, extra: np.ndarray, level: float
) -> np.ndarray:
    """The error and the interval, over `mean`. A new group adds `extra` to the log's variance."""
    variations, least = Variations(state, _STEP), np.finfo(float).tiny
    moved = np.reshape([_mean(state, new, x) for x in variations.values], (-1, len(mean)))
    changes = np.log(np.maximum(moved, least) / np.maximum(mean, least))
    variance = variations.variance(changes)
    dof = variations.degrees_of_freedom(changes) if len(changes) else np.inf
    reach = np.sqrt(variance + extra) * stdtrit(dof, (1 + level) / 2)
    error = np.exp(extra / 2) * np.sqrt(variance + np.expm1(extra))
    with np.errstate(over="ignore"):
        return np.array([error, np.exp(-reach), np.exp(reach)])
