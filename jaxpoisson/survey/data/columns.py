"""Functions that read one column of a table, with errors that name the column and the bad row."""

import datetime
import unicodedata
from collections.abc import Callable
from difflib import get_close_matches

import numpy as np
import pandas as pd

from jaxpoisson.arrays import is_count
from jaxpoisson.messages import brief, listing
from jaxpoisson.survey.data.dates import in_days, parse_dates, season_years

_DAY = pd.Timedelta(days=1)
MOST_COUNT = 10**9  # the largest count, and the largest rate that can be simulated
_MISSING = "Fill in or drop those rows."  # the remedy that an error gives for missing values


def column(table: pd.DataFrame, name: object, role: str) -> pd.Series:
    """Return the table's column called `name`, and raise unless there is exactly one.

    `role` tells the error who asked for the column, such as "exposure=" or "the formula".
    """
    if not isinstance(name, str | int):
        raise ValueError(f"{role} takes the name of a column; got {type(name).__name__}.")
    if name not in table.columns:
        raise no_such_column(table, name, role)
    values = table[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(
            f"the table has {values.shape[1]} columns named {name!r}; rename or drop one."
        )
    return values


def find_column(table: pd.DataFrame, name: object, role: str) -> pd.Series:
    """Return the column that `name` refers to, ignoring case and spaces around its label.

    `role` tells the error who asked for the column, if the table has none or several such.
    """
    return column(table, label_for(table, name), role)


def label_for(table: pd.DataFrame, name: object) -> object:
    """Return the column label that `name` refers to, ignoring case and spaces around the label.

    An exact match comes first. If no label matches, or several do, `name` is returned unchanged.
    """
    labels = list(table.columns)
    if name in labels:
        return name
    alike = [x for x in labels if str(x).strip().casefold() == str(name).casefold()]
    return alike[0] if len(alike) == 1 else name


def no_such_column(table: pd.DataFrame, name: object, role: str) -> ValueError:
    """Return the error for a missing column, which lists the columns and suggests the closest.

    `role` says who asked for the column, such as "exposure=" or "the formula".
    """
    labels = table.attrs.get("all_columns", list(table.columns))
    names = {str(label).strip().lower(): label for label in labels}
    close = get_close_matches(str(name).lower(), names, 1)
    hint = f"Did you mean {brief(names[close[0]])}?" if close else "Add it, or name another."
    return ValueError(
        f"{role} needs the column {brief(name)}, but the table has only {listing(labels)}. {hint}"
    )


def require_rows(values: pd.Series, good: np.ndarray, rule: str, remedy: str) -> None:
    """Raise unless the boolean array `good` is true for every row of the column `values`.

    The error reads "column ... must hold `rule`", shows the first bad row with its value, and ends
    with the sentence `remedy`.
    """
    if not good.all():
        bad = np.flatnonzero(~good)
        value = values.iloc[bad[0]]
        shown = brief(value) if isinstance(value, str) else "no value" if pd.isna(value) else value
        many = f" ({len(bad):,} such rows)" if len(bad) > 1 else ""
        raise ValueError(
            f"column {brief(values.name)} must hold {rule}; row {values.index[bad[0]]} has "
            f"{shown}{many}.\n{remedy}"
        )


def require_complete(values: pd.Series) -> None:
    """Raise if a column has a missing value, and name the first such row."""
    require_rows(values, values.notna().to_numpy(), "a value in every row", _MISSING)


def numbers(
    values: pd.Series,
    good: Callable[[np.ndarray], np.ndarray] = np.isfinite,
    rule: str = "finite numbers",
    remedy: str = "Correct or drop those rows.",
) -> np.ndarray:
    """Return a column as an array of floats, and raise if any value is not acceptable.

    Text such as "2.5" is converted. Dates, durations and complex numbers are refused.

    Args:
        values: The column.
        good: A function that marks the acceptable elements of the array, in which missing values
            and unreadable text are NaN.
        rule: What the error says that the column must hold.
        remedy: The sentence that ends the error.
    """
    if values.dtype.kind in "mMc":
        raise ValueError(f"column {values.name!r} must hold {rule}; it holds {values.dtype}.")
    numeric = values
    if values.dtype.kind not in "biuf":
        numeric = pd.to_numeric(values.astype(object), errors="coerce")
    array = numeric.to_numpy(float)
    accepted = good(array)
    if not accepted.all():
        require_complete(values)
        require_rows(values, accepted, rule, remedy)
    return array


def is_text(values: pd.Series) -> bool:
    """Return whether a column holds strings or Python objects, and is not declared categorical."""
    return values.dtype.kind in "OT" and values.dtype != "category"


def alike_levels(values: pd.Series) -> list[str]:
    """Return one set of values in a text column that look like spellings of the same level.

    Such values differ only in case, spacing, Unicode form or final punctuation, as "Reef" and
    "reef." do. The list is empty if there are none. It is also empty for a categorical column,
    whose levels are taken to be intended.
    """
    groups: dict[str, list[str]] = {}
    if is_text(values):
        for level in map(str, values.unique()):
            plain = " ".join(unicodedata.normalize("NFKC", level).casefold().split())
            groups.setdefault(plain.rstrip(" .,;"), []).append(level)
    return next((sorted(group) for group in groups.values() if len(group) > 1), [])


def require_one_kind(values: pd.Series) -> None:
    """Raise if a text column, which would become a factor, seems to be meant as numbers.

    That is so if more than half of its values look like numbers, as in ["1.5", "2.0", "3.o"]. A
    column in which every value is only digits, such as the station codes "01" and "02", passes.
    """
    text = values.astype(str).str.strip()
    numeric = text.str.fullmatch(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?").to_numpy(bool)
    if numeric.mean() > 0.5 and not text.str.fullmatch(r"\d+").all():
        remedy = f"If it is a factor, write C({values.name}) in the formula."
        require_rows(values, numeric, "numbers, as most of its rows do", f"Correct that. {remedy}")
        raise ValueError(f"column {values.name!r} holds numbers as text; convert it. {remedy}")


def read_counts(values: pd.Series) -> np.ndarray:
    """Return a column of counts as floats.

    Raises:
        ValueError: Unless all are whole numbers from 0 to 10⁹, and at least one is above 0.
    """
    rule = "whole numbers from 0 up"
    remedy = "If that is a code for a missing or uncountable value, drop those rows."
    counts = numbers(values, lambda x: np.isfinite(x) & (x >= 0), rule, remedy)
    remedy = "If these are densities, pass the raw counts and the area as exposure=."
    require_rows(values, is_count(counts), rule, remedy)
    limit = f"counts up to {MOST_COUNT:,}"
    require_rows(values, counts <= MOST_COUNT, limit, "Check whether that is a count at all.")
    if not counts.any():
        raise ValueError(
            f"column {values.name!r} is zero in all {len(counts):,} rows, which tells nothing "
            "about a rate or its dependence. Check the column, or pool it with other counts."
        )
    return counts


def read_trials(values: pd.Series) -> np.ndarray:
    """Return a column of binomial trials as floats, and raise unless all are whole and positive."""
    rule, remedy = f"whole numbers from 1 to {MOST_COUNT:,}", "Drop rows that had no trials."
    return numbers(values, lambda x: is_count(x - 1) & (x <= MOST_COUNT), rule, remedy)


def read_exposure(values: pd.Series) -> np.ndarray:
    """Return a column of exposures as floats, and raise unless all are positive and finite."""
    remedy = "Exposure is the area, time or effort itself, not its log. Drop rows that had none."
    return numbers(values, lambda x: np.isfinite(x) & (x > 0), "positive numbers", remedy)


def read_time(values: pd.Series, seasons: bool = False) -> tuple[np.ndarray, bool]:
    """Return a time column as floats, and whether it held dates or durations.

    Dates become days since 1970 and durations become days. Numbers stay as they are, unless all of
    them read as dates such as 20240630, in which case they count as dates. If `seasons` is true,
    text such as "2003-04" becomes its first year, 2003, and the column may also give that year as a
    number.
    """
    require_complete(values)
    if seasons and values.dtype.kind not in "iuf":
        years = season_years(values)
        remedy = "Correct those rows. If these are months, convert them with pandas.to_datetime."
        require_rows(values, years.notna().to_numpy(), "seasons such as 2003-04", remedy)
        return years.to_numpy(float), False
    if values.dtype.kind == "m":
        return in_days(values).to_numpy(float), True
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype.kind != "M" and pd.to_numeric(values, errors="coerce").notna().all():
        times = numbers(values)
        if not ((times > 19000000) & (times < 21010000) & (times % 1 == 0)).all():
            return times, False
        compact = pd.to_datetime(times.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        if compact.hasnans:
            return times, False
        values = pd.Series(compact, values.index, name=values.name)
    dates = parse_dates(values, dayfirst=None)
    remedy = "Write all dates in one way, or convert them with pandas.to_datetime first."
    require_rows(values, dates.notna().to_numpy(), "numbers, or dates like 2024-06-30", remedy)
    return in_days(dates).to_numpy(float), True


def lag_as_number(
    lag: float | str | datetime.timedelta | np.timedelta64 | None, dates: bool
) -> float | None:
    """Return a time lag as a number. A duration such as "14D" becomes days, here 14.0.

    A number or None is returned unchanged. `dates` says whether the fitted table's times are dates
    or durations; if they are not, a duration is an error.
    """
    if not isinstance(lag, str | datetime.timedelta | np.timedelta64):
        return lag
    if not dates:
        raise ValueError(f"max_lag={lag!r} needs a time column of dates; give a plain number.")
    return pd.Timedelta(lag) / _DAY
