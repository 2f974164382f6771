"""Checks that a survey and its pairs can support the model that `spatiotemporal=` asks for."""

from collections.abc import Collection

import numpy as np

from jaxpoisson.geometry.sites import Sites

_LEAST_ROWS = 3  # the least mean number of rows at one time


def require_repeated(sites: Sites, column: str | None, free: Collection[str]) -> None:
    """Raise unless the sites' times divide them into repeated surveys, and into enough of those.

    `column` is the name of the times, and `free` has the names of the estimated parameters. Each of
    `persistent` and `time_scale` that is estimated needs one more time than the first.
    """
    n_times, names = len(np.unique(sites.time)), _of_time(free)
    if len(sites) < _LEAST_ROWS * n_times:
        raise ValueError(
            f"spatiotemporal= takes each value of {column!r} for one survey of the region, but "
            f"there are {n_times:,} values in {len(sites):,} rows. Give time= a column such as the "
            "year, or leave spatiotemporal= out."
        )
    if n_times <= len(names):
        remedy = "Use spatiotemporal='iid'" if n_times > 1 else "Leave out spatiotemporal="
        raise ValueError(
            f"estimating {' and '.join(names)} takes at least {len(names) + 1} times, and "
            f"{column!r} has {n_times}. {remedy}, or hold a value with fixed=."
        )


def require_time_lags(time_lags: np.ndarray, free: Collection[str]) -> None:
    """Raise if the pairs have too few distinct `time_lags` to show how the field changes.

    `free` has the names of the estimated parameters.
    """
    names = _of_time(free)
    if len(np.unique(time_lags[time_lags > 0])) < len(names):
        raise ValueError(
            f"these pairs span too few differences in time to estimate {' and '.join(names)}. "
            "Raise max_lag, or leave out max_lag, max_distance and neighbors."
        )


def _of_time(free: Collection[str]) -> list[str]:
    """Return those of the names `free` that only pairs of different times can estimate."""
    return [name for name in ("persistent", "time_scale") if name in free]
