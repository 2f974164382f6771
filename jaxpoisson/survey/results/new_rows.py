"""A table to predict at, and the fitted model there."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.messages import listing
from jaxpoisson.survey.data.columns import MOST_COUNT
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.plausibility import check_new_covariates, check_new_sites
from jaxpoisson.survey.fitting.state import FitState


def predictive_values(state: FitState) -> dict[str, float]:
    """The estimates, except that a level with only zeros has a small rate instead of none."""
    return state.zero_levels.for_prediction(state.values)[0]


def field_at(
    state: FitState, arrays: ModelArrays, values: Mapping[str, float] | None = None
) -> FieldAtSites:
    """The fitted model, or the one with other `values`, at the sites of any survey."""
    field, rate = state.setup.parameters.field_and_rate(values or predictive_values(state), arrays)
    return FieldAtSites(field, rate, arrays.sites)


def read_new(state: FitState, rows: pd.DataFrame, placed: bool = True) -> ModelArrays:
    """The arrays of complete rows. Unless they are `placed`, they need no coordinates."""
    setup = state.setup
    anywhere = None if placed else setup.arrays.sites.select(np.zeros(len(rows), int))
    new = setup.schema.read(rows, anywhere)
    rate = np.broadcast_to(field_at(state, new).rate, len(rows))
    if not rate.max() <= MOST_COUNT:
        raise ValueError(
            f"the rate in row {rows.index[np.argmax(rate)]} is {rate.max():.3g}, beyond the limit "
            f"of {MOST_COUNT:,}. Check that the covariates have the units they had in the fit."
        )
    check_new_covariates(setup, setup.schema.conform(rows))
    if placed:
        check_new_sites(setup, new)
    if (inside := state.zero_levels.contain(new)).any():
        warnings.warn(
            f"the survey counted only zeros at {listing(state.zero_levels.names)}, where "
            f"{inside.sum():,} of these rows lie. Their predictions allow half a count for all of "
            "the survey's rows there, and are only a rough bound.",
            stacklevel=4,
        )
    return new


def require_every_row(purpose: str, complete: np.ndarray, index: pd.Index) -> None:
    """Raise if a row has a missing value."""
    if not complete.all():
        raise ValueError(
            f"{purpose} needs every row, but row {index[np.argmin(complete)]} has a missing value. "
            "Fill in or drop such rows."
        )


def for_all_rows(
    columns: Mapping[str, np.ndarray], complete: np.ndarray, index: pd.Index
) -> pd.DataFrame:
    """Results for the complete rows, with missing values in the others."""
    result = pd.DataFrame(columns, np.flatnonzero(complete))
    if not complete.all():
        whole = dict.fromkeys(result.select_dtypes("integer"), "Int64")
        result = result.astype(whole).reindex(range(len(index)))
    return result.set_axis(index)
