"""The mean count that the formula alone gives."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jaxpoisson.arrays import require_level
from jaxpoisson.fields.parts import margin_moments
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.new_rows import field_at, read_new
from jaxpoisson.survey.results.unseen_levels import UnseenLevels
from jaxpoisson.survey.results.variations import Variations, warn_without_errors

_STEP = 1e-6  # of the parameters
_COLUMNS = ("mean", "std_error", "lower", "upper")


def expected(
    state: FitState, table: Any, level: float, population: Collection[str] = ()
) -> pd.DataFrame:
    """See `Fit.expected`. The levels of the group terms in `population` are ignored."""
    require_level(level)
    rows = read_new(state, table, placed=False, population=population)
    figures = np.full((len(_COLUMNS), rows.used.sum()), np.nan)
    if (new := rows.arrays) is not None:
        warn_without_errors(state, "std_error, lower and upper are missing")
        mean, unseen = _mean(state, new), UnseenLevels(state, new)
        figures[0] = mean * np.exp(unseen.variance / 2)
        if state.errors is not None or not state.setup.parameters.free:
            figures[1:] = figures[0] * _relative_errors(state, new, mean, unseen, level)
    return rows.results(dict(zip(_COLUMNS, figures, strict=True)))


def _mean(state: FitState, new: ModelArrays, values: Any = None) -> np.ndarray:
    model = field_at(state, new, values)
    return np.broadcast_to(margin_moments(model.field, model.rate)[0], len(new.sites))


def _relative_errors(
    state: FitState, new: ModelArrays, mean: np.ndarray, unseen: UnseenLevels, level: float
) -> np.ndarray:
    """The standard error and the two ends of the interval, each over the expected count.

    The mean of a new level is as uncertain as that level's effect. That of a whole population of
    levels is not, but it rests on their estimated standard deviation.
    """
    variations, least = Variations(state, _STEP), np.finfo(float).tiny
    moved = np.reshape([_mean(state, new, x) for x in variations.values], (-1, len(mean)))
    changes = np.log(np.maximum(moved, least) / np.maximum(mean, least))
    variance, extra = (
        variations.variance(changes) + unseen.error_of_population,
        unseen.of_new_levels,
    )
    dof = variations.degrees_of_freedom(changes) if len(changes) else np.inf
    reach = np.sqrt(variance + extra) * stdtrit(dof, (1 + level) / 2)
    with np.errstate(over="ignore"):
        error = np.sqrt(variance + np.expm1(extra))
        return np.array([error, np.exp(-reach - extra / 2), np.exp(reach - extra / 2)])
