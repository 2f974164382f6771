"""Ready-made quantities for `Fit.derive`. Each call returns a function of the local means.

Such a function takes the draws, with shape (draws, rows), and those rows of the table. Throughout,
`units` names a column with the number of plots in each row's cell, as for `Fit.predict_total`.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxpoisson.arrays import require
from jaxpoisson.messages import brief, listing
from jaxpoisson.survey.data.columns import find_column, numbers
from jaxpoisson.survey.results.derived import Quantity
from jaxpoisson.survey.results.totals import matches, plots_of

__all__ = [
    "area_occupied",
    "center_of_gravity",
    "difference",
    "peak",
    "range_edge",
    "ratio",
    "total",
    "trend",
]


def total(units: str | None = None) -> Quantity:
    """Return the sum of the local means, which with `by="year"` is an index with its covariance.

    Args:
        units: A column with the number of plots in each row's cell.

    Returns:
        A function for `Fit.derive`.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> fit.derive(jp.quantities.total()).table.index.tolist()
        ['total']
    """

    def total(means: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        return means @ plots_of(rows, units)

    return total


def center_of_gravity(
    columns: str | Sequence[str] = ("x", "y"), units: str | None = None
) -> Quantity:
    """Return the average position of an individual: the mean of each column, weighted by abundance.

    Args:
        columns: The coordinates, or any other numeric columns, such as the depth.
        units: A column with the number of plots in each row's cell.

    Returns:
        A function for `Fit.derive`, which gives a quantity for each column.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> fit.derive(jp.quantities.center_of_gravity()).table.index.tolist()
        ['x', 'y']
    """

    def center_of_gravity(means: np.ndarray, rows: pd.DataFrame) -> dict[Hashable, np.ndarray]:
        plots, names = plots_of(rows, units), [columns] if isinstance(columns, str) else columns
        return {x: _divided(means @ (plots * _numbers(rows, x)), means @ plots) for x in names}

    return center_of_gravity


def area_occupied(area: str | None = None, above: float | None = None) -> Quantity:
    """Return the area in which a sample would find any individuals.

    That is the sum of the cells' areas, each times its chance of presence.

    Args:
        area: A column with the area of each row's cell. By default each counts as 1.
        above: Gives instead the area in which the local mean exceeds this value. That rests on how
            much of the variation is put down to the nugget, so its interval is less reliable.

    Returns:
        A function for `Fit.derive`.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> fit.derive(jp.quantities.area_occupied()).table.index.tolist()
        ['area_occupied']
    """

    def area_occupied(means: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        return (means if above is None else means > above) @ plots_of(rows, area)

    vars(area_occupied)["kind"] = "presence" if above is None else "mean"
    return area_occupied


def range_edge(column: str, share: float = 0.95, units: str | None = None) -> Quantity:
    """Return the value of a column, such as the latitude, below which a share of individuals lie.

    Args:
        column: A coordinate, or any other numeric column. Each of its values stands for a band that
            reaches halfway to the next, over which the individuals are spread evenly.
        share: That share, such as 0.95 for the upper edge of the range and 0.05 for the lower.
        units: A column with the number of plots in each row's cell.

    Returns:
        A function for `Fit.derive`.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> print(fit.derive(jp.quantities.range_edge("y")).table.estimate.round(-2).item())
        900.0
    """
    require("share", share, lambda x: (x > 0) & (x < 1), "between 0 and 1")

    def range_edge(means: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        values, sums = _sums_by_value(means * plots_of(rows, units), rows, column)
        middles = (values[1:] + values[:-1]) / 2
        ends = np.r_[2 * values[0] - middles[0], middles, 2 * values[-1] - middles[-1]]
        below = _divided(sums.cumsum(axis=1), sums.sum(axis=1, keepdims=True))
        return np.array([np.interp(share, np.append(0, x), ends) for x in below])

    return range_edge


def trend(time: str, units: str | None = None) -> Quantity:
    """Return the proportional change of the total in a unit of time, such as −0.05 for a 5% fall.

    It is exp(b) − 1, where b is the least-squares slope of the log totals against the time. Its
    error is that of these totals, and does not say whether the trend will go on.

    Args:
        time: A numeric column, such as the year. The table needs the same cells at each time.
        units: A column with the number of plots in each row's cell.

    Returns:
        A function for `Fit.derive`.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> print(fit.derive(jp.quantities.trend("y")).table.lower.item() > 0)
        True
    """

    def trend(means: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        times, totals = _sums_by_value(means * plots_of(rows, units), rows, time)
        centred = times - times.mean()
        with np.errstate(all="ignore"):
            return np.expm1(np.log(totals) @ centred / (centred @ centred))

    return trend


def peak(column: str) -> Quantity:
    """Return the value of a column at which the mean is highest, as for a curve with `field=False`.

    Args:
        column: A numeric column. The result is one of its values, so give it many. An interval that
            reaches the first or the last says that the curve may have no peak in that range.

    Returns:
        A function for `Fit.derive`.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> curve = {"maple": range(10)}
        >>> print(fit.derive(jp.quantities.peak("maple"), curve, field=False).table.upper.item())
        0.0
    """

    def peak(means: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        return _numbers(rows, column)[means.argmax(axis=1)]

    return peak


def difference(
    column: str, value: Hashable, reference: Hashable, units: str | None = None
) -> Quantity:
    """Return the total of the rows in one setting, less that of the rows in another.

    Args:
        column: The column that tells the settings apart, such as the year or a treatment.
        value, reference: Its values in the first setting and in the second.
        units: A column with the number of plots in each row's cell.

    Returns:
        A function for `Fit.derive`.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> effect = jp.quantities.difference("maple", 2, 0)
        >>> print(fit.derive(effect, {"maple": [0, 2]}, field=False).table.upper.item() < 0)
        True
    """

    def difference(means: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        return np.subtract(*(means @ _setting(rows, column, x, units) for x in (value, reference)))

    return difference


def ratio(column: str, value: Hashable, reference: Hashable, units: str | None = None) -> Quantity:
    """Return the total of the rows in one setting, divided by that of the rows in another.

    Args:
        column, value, reference, units: As for `difference`.

    Returns:
        A function for `Fit.derive`.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> effect = jp.quantities.ratio("maple", 2, 0)
        >>> print(fit.derive(effect, {"maple": [0, 2]}, field=False).table.estimate.round(1).item())
        0.5
    """

    def ratio(means: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        return _divided(*(means @ _setting(rows, column, x, units) for x in (value, reference)))

    return ratio


def _numbers(rows: pd.DataFrame, name: str) -> np.ndarray:
    """Return the column of this name as floats, or raise unless it holds finite numbers."""
    return numbers(find_column(rows, name, "the quantity"))


def _divided(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide with no warning, since `Fit.derive` reports a result that is not finite."""
    with np.errstate(all="ignore"):
        return numerator / denominator


def _sums_by_value(
    means: np.ndarray, rows: pd.DataFrame, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's distinct values, of which it needs two, and each draw's sum at each."""
    values = _numbers(rows, name)
    order = np.argsort(values, kind="stable")
    distinct, first = np.unique(values[order], return_index=True)
    if len(distinct) < 2:
        raise ValueError(f"column {name!r} needs at least two values here; leave it out of by=.")
    return distinct, np.add.reduceat(means[:, order], first, axis=1)


def _setting(rows: pd.DataFrame, name: str, value: Hashable, units: str | None) -> np.ndarray:
    """Return the number of plots in each row that has this `value` of a column, and 0 in others."""
    values = pd.Index(find_column(rows, name, "the quantity"))
    if not (inside := matches(values, value)).any():
        raise ValueError(f"no row has {name} = {brief(value)}; it has {listing(values.unique())}.")
    return inside * plots_of(rows, units)
