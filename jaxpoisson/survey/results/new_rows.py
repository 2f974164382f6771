"""Reading and checking a table to predict at, and evaluating the fitted model at its rows."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.messages import listing, name_rows, warn
from jaxpoisson.survey.data.columns import MOST_COUNT
from jaxpoisson.survey.data.model_frame import Table
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.plausibility import check_new_covariates, check_new_sites
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

_MOST_ODDS = 1e150  # so that their square is finite


def predictive_values(state: FitState) -> dict[str, float]:
    """Return the parameters that predictions use, by name.

    They are the estimates, except that a factor level with only zeros gets the rate at which its
    rows together expect half a count, in place of its estimated rate of 0.
    """
    return state.zero_levels.for_prediction(state.values)[0]


def field_at(
    state: FitState, arrays: ModelArrays, values: Mapping[str, float] | None = None
) -> FieldAtSites:
    """Return the fitted field, with its rates and sites, at the rows that `arrays` describes.

    The parameters are `values`, or by default the estimates, adjusted so that a factor level with
    only zeros expects half a count in all. If unseen levels of a group add the variance v to the
    probit η of an excess zero, the probability is its mean over them, Φ(η / √(1 + v)).
    """
    field, rate = state.setup.parameters.field_and_rate(values or predictive_values(state), arrays)
    if unseen := UnseenLevels(state, arrays, "zero_"):
        name = field.regressors["zero_"]
        field = replace(field, **{name: getattr(field, name) / np.sqrt(1 + unseen.variance)})
    return FieldAtSites(field, rate, arrays.sites)


def calibrated_at(
    state: FitState, arrays: ModelArrays, values: Mapping[str, float] | None = None
) -> FieldAtSites:
    """Return the field from which counts are predicted, at the rows that `arrays` describes.

    It is the field that `field_at` gives, with any calibrated parameters in place of their values.
    """
    return field_at(state, arrays, {**(values or predictive_values(state)), **state.calibrated})


class NewRows(NamedTuple):
    """A `NewRows` holds the rows of a table that can be predicted, and their place in it."""

    arrays: ModelArrays | None  # their sites and covariates, or None if there is no such row
    used: np.ndarray  # a Boolean mask that picks them from the table
    index: pd.Index  # the labels of all the table's rows

    def results(
        self, columns: Mapping[str, np.ndarray], kept: np.ndarray | slice = np.s_[:]
    ) -> pd.DataFrame:
        """Return a data frame with the whole table's index, from `columns` for the used rows.

        The other rows get missing values, as do used rows where the mask `kept` is false.
        """
        result = pd.DataFrame(columns, np.flatnonzero(self.used))[kept]
        return with_missing_rows(result, np.arange(len(self.index))).set_axis(self.index)


def read_columns(
    setup: FitSetup, table: Table | None, needs_coordinates: bool = True
) -> tuple[pd.DataFrame, np.ndarray, pd.Index]:
    """Pick the columns that the model needs from a table, and drop rows with a missing value.

    Args:
        setup: The set-up of the fit.
        table: The table, or None for the rows that were fitted. It may lack a group's column.
        needs_coordinates: Whether the coordinates and any time are among the columns needed.

    Returns:
        The complete rows, a Boolean mask that picks them from the table, and the table's index.
    """
    schema, table = setup.schema, setup.frame.table if table is None else table
    coordinates = schema.site_columns if needs_coordinates else []
    optional = schema.group_columns.difference(coordinates)
    return setup.frame.read(table, [*schema.mean_columns, *coordinates], optional)


def read_new(
    state: FitState,
    table: Table | None,
    *,
    needs_coordinates: bool = True,
    population: Collection[str] = (),
    all_rows_for: str | None = None,
) -> NewRows:
    """Read and check a table to predict at, and return the rows that can be predicted.

    A row with a missing value, or with a rate above 10⁹, is left out with a warning. If no complete
    row has a rate within that limit, a ValueError is raised. There are also warnings of implausible
    covariates or sites, and of levels that had only zeros.

    Args:
        state: The fit.
        table: The table, or None for the rows that were fitted.
        needs_coordinates: If false, the table needs no coordinates or time, and every row is put at
            one of the survey's sites.
        population: The labels of group terms whose levels are ignored, even if the table has them.
        all_rows_for: A purpose that needs every row, such as "a simulation". A row that would be
            left out then raises a ValueError.
    """
    setup = state.setup
    rows, used, index = read_columns(setup, table, needs_coordinates)
    if all_rows_for and not used.all():
        raise ValueError(
            f"{all_rows_for} needs every row, but row {index[np.argmin(used)]} has a missing "
            "value. Fill in or drop such rows."
        )
    if not used.any():
        return NewRows(None, used, index)
    anywhere = None if needs_coordinates else setup.arrays.sites.select(np.zeros(len(rows), int))
    new = setup.schema.read(rows, anywhere)
    if population:
        new = setup.schema.for_population(new, population)
    within, cause = rates_within_limit(state, new, rows.index)
    if cause:
        if all_rows_for or not within.any():
            raise ValueError(f"{cause}.")
        warn(f"{cause}. Such rows get no prediction.")
        used[used], rows, new = within, rows[within], new.select(np.flatnonzero(within))
    check_new_covariates(setup, setup.schema.conform(rows))
    if needs_coordinates:
        check_new_sites(setup, new)
    if (inside := state.zero_levels.contain(new)).any():
        warn(
            f"the survey counted only zeros at {listing(state.zero_levels.names)}, where "
            f"{inside.sum():,} of these rows lie. {state.zero_levels.in_predictions} They are only "
            "a rough guide."
        )
    return NewRows(new, used, index)


def rates_within_limit(
    state: FitState, new: ModelArrays, labels: pd.Index
) -> tuple[np.ndarray, str | None]:
    """Check that each new row's rate is at most 10⁹, the largest count that the package handles.

    The rate is first averaged over the random effects of any group levels that the fit has not
    seen. Return a Boolean mask of the rows that pass, and a message that names the others by their
    `labels`, or None if all pass.
    """
    rate = np.broadcast_to(field_at(state, new).rate, len(labels))
    unseen = UnseenLevels(state, new)
    with np.errstate(over="ignore", invalid="ignore"):
        mean_rate = rate * np.exp(unseen.variance / 2)
    # The rate of a binomial count is its odds, which may have any size.
    if (within := mean_rate <= (_MOST_ODDS if "trials_" in new.offsets else MOST_COUNT)).all():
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
    """Return `result` with a row of missing values for each of the `labels` that it lacks.

    Integer columns then become nullable integers, and not floats.
    """
    if len(result) == len(labels):
        return result
    return result.astype(dict.fromkeys(result.select_dtypes("integer"), "Int64")).reindex(labels)
