"""Conversions that make a column's meaning independent of the type in which it is stored.

A column's kind is one of numbers, booleans, dates, durations and factor levels. A new table's
columns are converted to the kinds that they had in the survey.
"""

import datetime
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from jaxpoisson.messages import listing
from jaxpoisson.survey.data.columns import numbers, require_rows
from jaxpoisson.survey.data.dates import has_time_zone, parse_dates

Level = str | float | Decimal | datetime.date | np.bool_  # the usual types of a factor's level

_BOOLEAN_LEVELS = pd.Index([False, True], object)


def widened(values: pd.Series) -> pd.Series:
    """Return a column in a standard type, with numbers as int64 or float64.

    The column must have no missing values. Nullable, sparse and decimal types become ordinary ones,
    and a categorical column loses its unused categories. Python integers in a column of objects are
    left as they are. If nothing needs converting, the same object is returned.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if getattr(dtype, "na_value", None) is pd.NA or isinstance(dtype, pd.SparseDtype):
        values = pd.Series(values.tolist(), values.index, name=values.name)
    if values.dtype == object:
        inferred = pd.api.types.infer_dtype(values)
        if inferred in ("decimal", "floating", "mixed-integer-float"):
            values = values.astype(float)
            return (
                values.astype(np.int64) if inferred == "decimal" and _is_whole(values) else values
            )
    elif values.dtype.kind == "f" and values.dtype != np.float64:
        return values.astype(np.float64)
    elif values.dtype.kind in "iu" and values.dtype != np.int64:
        return values.astype(np.int64 if values.max() < 2**63 else np.float64)
    return values


def conform_column(values: pd.Series, fitted: pd.Series) -> pd.Series:
    """Convert a new table's column to the kind of `fitted`, the same column in the fit.

    The kinds are dates, durations, booleans, numbers and factor levels. For example, the text
    ["1", "2"] becomes integers if `fitted` has integers. Values that cannot be converted raise a
    `ValueError`.
    """
    kind = fitted.dtype.kind
    if kind == "M" or isinstance(fitted.dtype, pd.PeriodDtype):
        return _as_dates(values, fitted.dtype)
    if kind == "m":
        if values.dtype.kind != "m":
            raise ValueError(f"column {values.name!r} must hold durations, as it did in the fit.")
        return values
    if kind == "b":
        codes = level_codes(values, _BOOLEAN_LEVELS)
        require_rows(values, codes >= 0, "true or false, as in the fit", "Recode those rows.")
        return pd.Series(codes == 1, values.index, name=values.name)
    if kind in "iuf":
        read = pd.Series(numbers(values, _is_number, "numbers, as in the fit"), values.index)
        if kind == "f" or not _is_whole(read):
            return read.rename(values.name)
        return values if values.dtype.kind == "i" else read.astype(np.int64).rename(values.name)
    return _as_levels(values, fitted)


def level_codes(values: pd.Series, levels: pd.Index) -> np.ndarray:
    """Return the position of each value among `levels`, or −1 if it is missing or matches none.

    A value with no exact match may match in another type, so 2.0, "2" and "02" all find the level
    2. With the levels [2, 5], the values ["5", 2.0, 7] give [1, 0, −1]. An inexact match that fits
    two levels gives −1.
    """
    exact = {level: k for k, level in enumerate(levels)}
    inexact: dict[object, int] = {}
    for k, level in enumerate(levels):
        for key in _equivalent_forms(level):
            inexact[key] = k if inexact.get(key, k) == k else -1  # '1' and '01' may be two levels

    def code(value: Level) -> int:
        if value in exact:
            return exact[value]
        return next((inexact[key] for key in _equivalent_forms(value) if key in inexact), -1)

    positions, distinct = pd.factorize(values.to_numpy(object))
    return np.array([*map(code, distinct), -1], np.int64)[positions]


def _equivalent_forms(value: Level) -> list[object]:
    """Return the forms under which a value may match a factor level of another type.

    The text "02" gives ["02", 2], and True gives [1, "True", "TRUE", "true"]. A date gives its
    timestamp and its text.
    """
    if isinstance(value, datetime.date):
        return [pd.Timestamp(value), str(pd.Timestamp(value)).removesuffix(" 00:00:00")]
    if isinstance(value, bool | np.bool_):
        return [int(value), str(value), str(value).upper(), str(value).lower()]
    if isinstance(value, Real | Decimal):
        return [value]
    try:
        return [str(value), int(value) if str(value).strip().isdecimal() else float(value)]
    except (TypeError, ValueError):
        return [str(value)]


def _as_levels(values: pd.Series, fitted: pd.Series) -> pd.Series:
    """Recode a new table's column to the levels of `fitted`, the same column in the fit.

    A value matches a level that equals it, or else one that it spells in another type: 2.0, "2" and
    "02" all become the level 2, and "true" becomes True. A value that matches none is an error,
    except for new text in an unordered column of text. That is kept, because the formula may only
    compare it, as in `I(gear == "trawl")`. If the formula uses the column as a factor, `Variable`
    refuses the new level.
    """
    is_categorical = isinstance(fitted.dtype, pd.CategoricalDtype)
    levels = fitted.cat.categories if is_categorical else pd.Index(fitted.unique(), object)
    codes, given = level_codes(values, levels), values.to_numpy(object)
    known = codes >= 0
    if not known.all():
        allows_new_text = pd.api.types.is_string_dtype(levels) and not (
            is_categorical and fitted.cat.ordered
        )
        good = known | [allows_new_text and isinstance(value, str) for value in given]
        remedy = f"Drop such rows, or recode them to one of {listing(levels)}."
        require_rows(values, good, "a factor level that the fit has seen", remedy)
    elif is_categorical:
        categories = pd.Categorical.from_codes(codes, dtype=fitted.dtype)
        return pd.Series(categories, values.index, name=values.name)
    matched = np.where(known, levels.to_numpy(object)[codes], given)
    return pd.Series(matched, values.index, object if is_categorical else fitted.dtype, values.name)


def _as_dates(
    values: pd.Series, dtype: np.dtype | pd.DatetimeTZDtype | pd.PeriodDtype
) -> pd.Series:
    """Convert a new table's column to `dtype`, the type of the dates or periods in the fit.

    If `dtype` has a time zone, each date with a zone of its own is converted to it, and any other
    is taken to be in it. If `dtype` has none, dates with a zone are converted to UTC.
    """
    if values.dtype == dtype:
        return values
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype.kind in "biufm":
        raise ValueError(f"column {values.name!r} must hold dates, as it did in the fit.")
    dates, zone = parse_dates(values, dayfirst=None), getattr(dtype, "tz", None)
    require_rows(values, dates.notna().to_numpy(), "dates, as in the fit", "Write 2024-06-30.")
    if isinstance(dtype, pd.PeriodDtype):
        return dates.dt.to_period(dtype.freq)
    if zone is not None:
        converted = dates.dt.tz_localize("UTC").dt.tz_convert(zone)
        local = dates.dt.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        dates = converted.where(has_time_zone(values), local)
    return dates.dt.as_unit(getattr(dtype, "unit", None) or np.datetime_data(dtype)[0])


def _is_number(values: np.ndarray) -> np.ndarray:
    """Return which elements are not NaN. Infinities count as numbers."""
    return ~np.isnan(values)


def _is_whole(values: pd.Series) -> bool:
    """Return whether all values are whole numbers below 2⁵³ in size, which floats hold exactly."""
    return bool(((values.abs() < 2**53) & (values == values.round())).all())
