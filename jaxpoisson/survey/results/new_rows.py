"""A table to predict at, and the fitted model there."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.messages import listing, name_rows
from jaxpoisson.survey.data.columns import MOST_COUNT
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.plausibility import check_new_covariates, check_new_sites
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.unseen_levels import UnseenLevels


def predictive_values(state: FitState) -> dict[str, float]:
    """The estimates, except that a level with only zeros has a small rate instead of none."""
    return state.zero_levels.for_prediction(state.values)[0]


def field_at(
    state: FitState, arrays: ModelArrays, values: Mapping[str, float] | None = None
) -> FieldAtSites:
    """The fitted model, or the one with other `values`, at the sites of any survey."""
    field, rate = state.setup.parameters.field_and_rate(values or predictive_values(state), arrays)
    return FieldAtSites(field, rate, arrays.sites)


class NewRows(NamedTuple):
    """The rows of a table at which the fit can predict."""

    arrays: ModelArrays | None  # None if there is no such row
    used: np.ndarray  # which of the table's rows they are
    index: pd.Index  # of the whole table

    def results(self, columns: Mapping[str, np.ndarray], kept: Any = np.s_[:]) -> pd.DataFrame:
        """Lay out results for these rows, with missing values in all others and any not `kept`."""
        result = pd.DataFrame(columns, np.flatnonzero(self.used))[kept]
        return with_missing_rows(result, np.arange(len(self.index))).set_axis(self.index)


def read_columns(
    setup: FitSetup, table: Any, placed: bool = True
) -> tuple[pd.DataFrame, np.ndarray, pd.Index]:
    """The complete rows of a table, which of its rows those are, and its whole index.

    The table is the survey by default. Unless its rows are `placed`, they need no coordinates.
    """
    schema, table = setup.schema, setup.frame.table if table is None else table
    places = schema.site_columns if placed else []
    optional = schema.group_columns.difference(places)
    return setup.frame.read(table, [*schema.mean_columns, *places], optional)


def read_new(
    state: FitState,
    table: Any,
    *,
    placed: bool = True,
    population: Collection[str] = (),
    whole_for: str | None = None,
) -> NewRows:
    """Read a table to predict at. Rows that cannot be predicted are left out, with a warning.

    Args:
        state: The fit.
        table, placed: As for `read_columns`.
        population: Group terms whose levels are to be ignored, even if the table has them.
        whole_for: A purpose that needs every row, such as "a total". Such a row is then an error.
    """
    setup = state.setup
    rows, used, index = read_columns(setup, table, placed)
    if whole_for and not used.all():
        raise ValueError(
            f"{whole_for} needs every row, but row {index[np.argmin(used)]} has a missing value. "
            "Fill in or drop such rows."
        )
    if not used.any():
        return NewRows(None, used, index)
    anywhere = None if placed else setup.arrays.sites.select(np.zeros(len(rows), int))
    new = setup.schema.read(rows, anywhere)
    if population:
        new = setup.schema.for_population(new, population)
    within, cause = rates_within_limit(state, new, rows.index)
    if cause:
        if whole_for or not within.any():
            raise ValueError(f"{cause}.")
        warnings.warn(f"{cause}. Such rows get no prediction.", stacklevel=4)
        used[used], rows, new = within, rows[within], new.select(np.flatnonzero(within))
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
    return NewRows(new, used, index)


def rates_within_limit(
    state: FitState, new: ModelArrays, labels: pd.Index
) -> tuple[np.ndarray, str | None]:
    """Which rows have a mean rate that can be worked with, and a sentence that names any others."""
    rate = np.broadcast_to(field_at(state, new).rate, len(labels))
    unseen = UnseenLevels(state, new)
    with np.errstate(over="ignore", invalid="ignore"):
        mean_rate = rate * np.exp(unseen.variance / 2)
    if (within := mean_rate <= MOST_COUNT).all():
        return within, None
    first = int(np.argmin(within))
    remedy = "Check that the covariates have the units they had in the fit"
    if rate[first] <= MOST_COUNT:
        remedy = f"That is the mean over unknown levels of a group, with {unseen.describe(first)}"
    others = f" So it is in {name_rows(labels[~within][1:])}." * int((~within).sum() > 1)
    return within, (
        f"the rate in row {labels[first]} is {mean_rate[first]:.3g}, beyond the limit of "
        f"{MOST_COUNT:,}.{others} {remedy}"
    )


def with_missing_rows(result: pd.DataFrame, labels: np.ndarray) -> pd.DataFrame:
    """A table with all of these row labels. Whole numbers stay whole beside missing values."""
    if len(result) == len(labels):
        return result
    return result.astype(dict.fromkeys(result.select_dtypes("integer"), "Int64")).reindex(labels)
