"""Maps of counts, predictions and their errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.spatial import cKDTree

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.metrics import Chordal
from jaxpoisson.plots.style import BLUE, axes_or_new, plain
from jaxpoisson.survey.data.columns import numbers
from jaxpoisson.survey.data.model_frame import ModelFrame
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.interface.fitted_model import Fit, state_of
from jaxpoisson.survey.results.new_rows import read_columns

_CELLS = 4000  # of a grid over the survey


def data(
    source: Fit | Any,
    column: str = "count",
    *,
    coords: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the counts of a fit, or a `column` of a table. Visits to one place are averaged.

    Args:
        source: A `Fit`, or a table.
        column: The column of a table to map.
        coords: The coordinates of a table, as for `fit`.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> jp.plots.data(jp.datasets.lansing(), "maple").get_xlabel()
        'x'
    """
    if isinstance(source, Fit):
        state = state_of(source)
        counts = state.setup.in_table_order(state.counts)
        return draw(state.setup, state.setup.frame.table, counts, state.response, "viridis", ax)
    read = ModelFrame.learn(source, coords, {"the map": column}, ())
    where = pd.DataFrame({name: numbers(read.table[name]) for name in read.coords})
    return _draw(where, numbers(read.table[column]), column, "viridis", read.in_degrees, ax)


def prediction(
    fit: Fit, table: Any = None, *, exceed: float | None = None, ax: Axes | None = None
) -> Axes:
    """Map the predicted mean, or the probability of exceeding a count.

    Args:
        fit: A `Fit`.
        table: Rows with the coordinates and covariates. A model with no covariates needs none,
            and is mapped on a grid over the survey. Without a group's column, the map is that of
            the population of its levels.
        exceed: Map the probability of more than this count.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> trees = jp.datasets.lansing()
        >>> fit = jp.fit("blackoak ~ maple", trees)
        >>> jp.plots.prediction(fit, trees.assign(x=trees.x + 20)).get_xlabel()
        'x'
    """
    state = state_of(fit)
    setup, response = state.setup, state.response
    rows = _rows(setup, table)
    if exceed is None:
        values, label = fit.predict(rows)["mean"], f"predicted {response}"
    else:
        values = fit.predict(rows, exceed=exceed).iloc[:, -1]
        label = f"probability that {response} > {exceed:g}"
    return draw(setup, rows, values.to_numpy(float), label, "viridis", ax)


def uncertainty(fit: Fit, table: Any = None, *, ax: Axes | None = None) -> Axes:
    """Map the root mean squared error of the predictions.

    Args:
        fit, table: As for `prediction`.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> trees = jp.datasets.lansing()
        >>> fit = jp.fit("blackoak ~ maple", trees)
        >>> jp.plots.uncertainty(fit, trees.assign(x=trees.x + 20)).get_xlabel()
        'x'
    """
    setup = state_of(fit).setup
    rows = _rows(setup, table)
    error = np.sqrt(fit.predict(rows)["mse"].to_numpy())
    return draw(setup, rows, error, "root mean squared error", "cividis", ax)


def draw(
    setup: FitSetup, rows: pd.DataFrame, values: np.ndarray, label: str, scale: str,
    ax: Axes | None, **style: Any,
) -> Axes:  # fmt: skip
    """Map values at rows that have the fit's coordinates."""
    schema = setup.schema
    _require_map(setup)
    where = pd.DataFrame({name: numbers(rows[name]) for name in schema.coords})
    return _draw(where, values, label, scale, isinstance(schema.metric, Chordal), ax, **style)


def _require_map(setup: FitSetup) -> None:
    if isinstance(setup.schema.metric, Graph):
        raise ValueError("areas on a graph have no coordinates; join the values to your own map.")


def _rows(setup: FitSetup, table: Any) -> pd.DataFrame:
    _require_map(setup)
    if table is not None:
        rows = read_columns(setup, table)[0]
        if not len(rows):
            raise ValueError("every row has a missing value, so there is nothing to map.")
        return rows
    schema, coords = setup.schema, setup.schema.coords
    needed = {*schema.mean_columns} - schema.group_columns | {*schema.site_columns}
    others = [name for name in setup.frame.table if name in needed and name not in coords]
    if others or len(coords) > 2:
        needs = ", ".join(map(repr, others or coords))
        raise ValueError(f"a map of this model needs {needs} at each place: pass a table of them.")
    points = np.column_stack([numbers(setup.frame.table[name]) for name in coords])
    extent = np.ptp(points, axis=0)
    step = (extent[extent > 0].prod() / _CELLS) ** (1 / max(int(np.count_nonzero(extent)), 1))
    axes = (np.linspace(x.min(), x.max(), int(np.ptp(x) / step) + 1) for x in points.T)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(coords))
    return pd.DataFrame(grid, columns=list(coords))


def _draw(
    where: pd.DataFrame, values: np.ndarray, label: str, scale: str, degrees: bool, ax: Axes | None,
    **style: Any,
) -> Axes:  # fmt: skip
    ax, names = axes_or_new(ax), list(where.columns[:2])
    means = pd.Series(values).groupby([where[name] for name in names]).mean()
    label = plain(label) + " (mean by place)" * (len(means) < len(values))
    if len(names) == 1:
        ax.plot(means.index, means, ".", color=BLUE)
        ax.set(xlabel=plain(names[0]), ylabel=label)
        return ax

    points, (xs, ys) = means.index.to_frame().to_numpy(), means.index.levels
    image: Any
    if len(means) > len(xs) * len(ys) / 3 and all(map(_is_even, (xs, ys))):
        image = ax.pcolormesh(xs, ys, means.unstack().T, cmap=scale, rasterized=True, **style)
    else:
        gap = np.median(cKDTree(points).query(points, [2])[0]) / (np.ptp(points, axis=0).max() or 1)
        size = np.clip((300 * gap) ** 2, min(14, 3e4 / len(points)), 70)
        order = np.argsort(np.abs(means.to_numpy()))  # the large values end up on top
        image = ax.scatter(
            points[order, 0],
            points[order, 1],
            s=size,
            c=means.iloc[order],
            cmap=scale,
            linewidths=0,
            **style,
        )
    # A degree of longitude is shorter than one of latitude.
    aspect = 1 / np.cos(np.radians(min(abs(np.mean(ys[[0, -1]])), 80))) if degrees else 1.0
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]), aspect=aspect)
    height = np.clip(0.9 * ax.get_data_ratio() * aspect, 0.5, 0.9)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=height)
    return ax


def _is_even(levels: pd.Index) -> bool:
    steps = np.diff(levels)
    return len(steps) > 1 and steps.max() < 1.05 * steps.min()
