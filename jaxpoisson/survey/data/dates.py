"""Parsers for dates and seasons, in the many ways that people write them."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

# Formats that leave no doubt which part is the month, once all separators have become spaces.
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d", "%Y %m %d")
_SEASON = r"^\s*(\d{4})\s*[-/_–—−]\s*(\d\d|\d{4})\s*$"  # such as 2003-04 or 2003/2004
_OFFSET = r"\d[T ]\d[\d:.]*\s*(?:Z|[-+]\d\d(?::?\d\d)?)\s*$"  # a time of day with its zone
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")  # times of day after a date


def season_years(values: pd.Series) -> pd.Series:
    """Return the first year of each season in a column, and NaN for any other value.

    A season names two consecutive years: ["2003-04", "2003/2004", "2003-07"] gives
    [2003, 2003, NaN].
    """
    parts = values.astype("string").str.extract(_SEASON).astype(float)
    first, second = parts[0], parts[1]
    return first.where((second == first + 1) | (second == (first + 1) % 100))


def are_seasons(values: pd.Series) -> bool:
    """Return whether a column is text whose distinct values are mostly seasons, such as 2003-04.

    A season names two consecutive years, and more than half of the distinct values must do so.
    2003-04 alone could be April, but a column of months has at most one such value in each year.
    """
    if values.dtype.kind not in "OUT" or isinstance(values.dtype, pd.PeriodDtype):
        return False
    return bool(season_years(values.drop_duplicates()).notna().mean() > 0.5)


def in_days(values: pd.Series | np.ndarray | pd.Timestamp | pd.Timedelta) -> Any:
    """Convert dates to days since 1 January 1970 in UTC, or durations to days.

    A column or an array gives a column of floats, and a single value gives a float. A period, such
    as a month, counts as its start.
    """
    if not np.ndim(values):
        return in_days(pd.Series([values]).infer_objects()).iloc[0]
    times = pd.Series(values)
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.to_timestamp()
    if times.dtype.kind != "m":
        times = parse_dates(times, dayfirst=None) - pd.Timestamp(0).as_unit("s")
    return times / pd.Timedelta(days=1)


def parse_dates(values: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Return a column as dates in UTC with no time zone, and NaT where a value is no date.

    "2024-06-30", "30th June 2024" and "30/06/24" all give 30 June 2024. A time of day may follow.

    Args:
        values: Text, or dates.
        dayfirst: Whether 01/02/2024 is in February. If None, the order that reads more of the
            column is used.

    Raises:
        ValueError: If `dayfirst` is None, and the two orders read equally many values but give
            different dates.
    """
    if values.dtype.kind == "M":
        return pd.to_datetime(values, utc=True).dt.tz_localize(None)
    text = values.astype("string").str.strip()
    year_first = text.str.match(r"\d{4}-\d\d?(-|$)").fillna(False)
    # Among values with an offset, pandas 2 gives one without it the offset of the value before.
    zoned = has_time_zone(text)
    dates = _parse_iso(text.where(year_first & ~zoned))
    if zoned.any():
        dates = dates.fillna(_parse_iso(text.where(year_first & zoned)))
    rest = text.where(dates.isna()).str.replace(r"(?<=\d)(st|nd|rd|th)\b", "", regex=True)
    rest = rest.str.replace(r"[-/.,\s]+", " ", regex=True).str.strip()
    if rest.isna().all():
        return dates
    dates = dates.fillna(_parse_with_formats(rest, _NAMED_MONTHS))
    rest = rest.where(dates.isna())
    by_day, by_month = (
        _parse_with_formats(rest, (f"{start} %Y", f"{start} %y")) for start in ("%d %m", "%m %d")
    )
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


def has_time_zone(values: pd.Series) -> pd.Series:
    """Return which dates state their offset from UTC, as "2024-06-30 12:00+02:00" does."""
    return values.astype("string").str.contains(_OFFSET).fillna(False).astype(bool)


def _parse_iso(text: pd.Series) -> pd.Series:
    """Parse ISO 8601 text as dates in UTC with no time zone, and give NaT for any other text."""
    dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    return dates.dt.tz_localize(None).dt.as_unit("us")


def _parse_with_formats(text: pd.Series, date_formats: tuple[str, ...]) -> pd.Series:
    """Parse each text with the first `strptime` format that fits, and give NaT if none does.

    Each of `date_formats` is tried alone, and followed by each way of writing a time of day.
    """
    dates = pd.Series(pd.NaT, text.index, "datetime64[us]")
    for day, clock in product(date_formats, _CLOCKS):
        unread = dates.isna() & text.notna()
        if not unread.any():
            break
        found = pd.to_datetime(text.where(unread), format=day + clock, errors="coerce")
        dates = dates.fillna(found.dt.as_unit("us"))
    return dates
