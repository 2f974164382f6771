"""Dates in the ways people write them."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d", "%Y %m %d")
_SEASON = r"^\s*(\d{4})\s*[-/_–—−]\s*(\d\d|\d{4})\s*$"
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def season_years(values: pd.Series) -> pd.Series:
    """The first year of each season such as 2003-04 or 2003/2004, and NaN for any other value."""
    parts = values.astype("string").str.extract(_SEASON).astype(float)
    first, second = parts[0], parts[1]
    return first.where((second == first + 1) | (second == (first + 1) % 100))


def are_seasons(values: pd.Series) -> bool:
    """Whether a column is text in which most of the distinct values are seasons.

    2003-04 alone could be April, but a column of months has at most one such value in each year.
    """
    if values.dtype.kind not in "OUT" or isinstance(values.dtype, pd.PeriodDtype):
        return False
    return bool(season_years(values.drop_duplicates()).notna().mean() > 0.5)


def in_days(values: Any) -> Any:
    """Dates as days since 1970 in UTC, or durations as days: a column, or one value."""
    if not np.ndim(values):
        return in_days(pd.Series([values]).infer_objects()).iloc[0]
    values = pd.Series(values)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype.kind != "m":
        values = parse_dates(values, dayfirst=None) - pd.Timestamp(0).as_unit("s")
    return values / pd.Timedelta(days=1)


def parse_dates(values: pd.Series, dayfirst: bool | None) -> pd.Series:
    """The dates in UTC, with no time zone, and missing where a value does not read as one.

    Raises:
        ValueError: If they read both with the day first and with the month first.
    """
    if values.dtype.kind == "M":
        return pd.to_datetime(values, utc=True).dt.tz_localize(None)
    text = values.astype("string").str.strip()
    year_first = text.str.match(r"\d{4}-\d\d?(-|$)").fillna(False)
    dates = pd.to_datetime(text.where(year_first), format="ISO8601", utc=True, errors="coerce")
    dates = dates.dt.tz_localize(None).dt.as_unit("us")
    rest = text.where(dates.isna()).str.replace(r"(?<=\d)(st|nd|rd|th)\b", "", regex=True)
    rest = rest.str.replace(r"[-/.,\s]+", " ", regex=True).str.strip()
    if rest.isna().all():
        return dates
    dates = dates.fillna(_read(rest, _NAMED_MONTHS))
    rest = rest.where(dates.isna())
    by_day, by_month = (_read(rest, (f"{start} %Y", f"{start} %y")) for start in ("%d %m", "%m %d"))
    if dayfirst is None:
        differ = (by_day != by_month) & by_day.notna()
        if by_day.count() == by_month.count() and differ.any():
            raise ValueError(
                f"column {values.name!r} has dates such as {text[differ].iloc[0]!r}, which read "
                "with the day first or with the month first, and none that tells which. Write them "
                "as 2024-06-30, or read the file with dayfirst=True or False (--dayfirst or "
                "--monthfirst in the command)."
            )
        dayfirst = by_day.count() >= by_month.count()
    return dates.fillna(by_day if dayfirst else by_month)


def _read(text: pd.Series, days: tuple[str, ...]) -> pd.Series:
    dates = pd.Series(pd.NaT, text.index, "datetime64[us]")
    for day, clock in product(days, _CLOCKS):
        left = dates.isna() & text.notna()
        if not left.any():
            break
        found = pd.to_datetime(text.where(left), format=day + clock, errors="coerce")
        dates = dates.fillna(found.dt.as_unit("us"))
    return dates
