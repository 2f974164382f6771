"""Maps of counts, predictions and their errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from scipy.spatial import cKDTree

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.metrics import Chordal
from jaxpoisson.plots.style import BLUE, axes_or_new, plain
from jaxpoisson.survey.data.columns import numbers
from jaxpoisson.survey.data.model_frame import ModelFrame, Table
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.interface.fitted_model import Fit, state_of
from jaxpoisson.survey.results.new_rows import read_columns

_CELLS = 4000  # the rough number of cells in the default grid over the survey
_MOST_CELLS = 4e6  # a grid whose bounding box has more cells than this is drawn as points
_SIDE = 4.8  # the longer side of a map in a figure of its own, in inches
_MARGINS = np.array([1.7, 0.6])  # the inches that its labels and colour bar add, across and upwards


def data(
    source: Fit | Table,
    column: str = "count",
    *,
    coords: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the counts of a fit, or a `column` of a table. Rows at one location are averaged.

    Args:
        source: A `Fit`, or a table.
        column: The column of a table to map.
        coords: The names of a table's coordinate columns. The default is a GeoDataFrame's points,
            or else "x" and "y".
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
    return _draw_at(where, numbers(read.table[column]), column, "viridis", read.in_degrees, ax)


def prediction(
    fit: Fit, table: Table | None = None, *, exceed: float | None = None, ax: Axes | None = None
) -> Axes:
    """Map the mean of a new count given the observed ones, or its chance of passing `exceed`.

    Args:
        fit: A `Fit`.
        table: Rows with the coordinates and covariates. A model that needs only one or two
            coordinates can do without, and is mapped on a grid over the fitted sites' bounding box.
            Without the column of a random intercept, the map averages over that intercept's
            distribution.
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
    rows = _rows_to_map(setup, table)
    if exceed is None:
        values, label = fit.predict(rows)["mean"], f"predicted {response}"
    else:
        values = fit.predict(rows, exceed=exceed).iloc[:, -1]
        label = f"probability that {response} > {exceed:g}"
    return draw(setup, rows, values.to_numpy(float), label, "viridis", ax)


def uncertainty(fit: Fit, table: Table | None = None, *, ax: Axes | None = None) -> Axes:
    """Map the root mean squared prediction error of a new count at each location.

    That is the standard deviation of its predictive distribution, given the observed counts and
    with the parameters taken as known. It is not a comparison with any observed value.

    Args:
        fit: A `Fit`.
        table: Rows with the coordinates and covariates. A model that needs only one or two
            coordinates can do without, and is mapped on a grid over the fitted sites' bounding box.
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
    rows = _rows_to_map(setup, table)
    error = np.sqrt(fit.predict(rows)["mse"].to_numpy())
    return draw(setup, rows, error, "root mean squared error", "cividis", ax)


def draw(
    setup: FitSetup,
    rows: pd.DataFrame,
    values: np.ndarray,
    label: str,
    cmap: str,
    ax: Axes | None,
    **style: Any,
) -> Axes:
    """Map `values` at the coordinates in `rows`, and return the axes.

    `setup` names the coordinate columns. `label` titles the colour bar, `cmap` names matplotlib's
    colour map, and `style` goes to its drawing call. A fit on a graph raises `ValueError`.
    """
    schema = setup.schema
    _require_map(setup)
    where = pd.DataFrame({name: numbers(rows[name]) for name in schema.coords})
    return _draw_at(where, values, label, cmap, isinstance(schema.metric, Chordal), ax, **style)


def _require_map(setup: FitSetup) -> None:
    """Raise if the fit's sites are areas on a graph, which have no coordinates to map."""
    if isinstance(setup.schema.metric, Graph):
        raise ValueError("areas on a graph have no coordinates; join the values to your own map.")


def _rows_to_map(setup: FitSetup, table: Table | None) -> pd.DataFrame:
    """Return the rows at which to predict: the complete rows of `table`, or else a regular grid.

    The grid has about 4,000 points, and covers the fitted sites' bounding box. It serves only a
    model that needs nothing but one or two coordinates, and any other raises `ValueError`.
    """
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


def _draw_at(
    where: pd.DataFrame,
    values: np.ndarray,
    label: str,
    cmap: str,
    in_degrees: bool,
    ax: Axes | None,
    **style: Any,
) -> Axes:
    """Map the mean of `values` at each distinct location in `where`, and return the axes.

    The first two columns of `where` are the coordinates, and `in_degrees` says that they are
    longitude and latitude. The cells of a regular grid are filled in, and other locations are
    drawn as coloured points. With one coordinate, the values are plotted against it.
    """
    is_new, ax, names = ax is None, axes_or_new(ax), list(where.columns[:2])
    means = pd.Series(values).groupby([where[name] for name in names]).mean()
    label = plain(label) + " (mean by place)" * (len(means) < len(values))
    if len(names) == 1:
        ax.plot(means.index, means, ".", color=BLUE)
        ax.set(xlabel=plain(names[0]), ylabel=label)
        return ax

    points, ys = means.index.to_frame().to_numpy(), means.index.levels[1]
    image: Collection
    if cells := _as_cells(points, means.to_numpy()):
        image = ax.pcolormesh(*cells, cmap=cmap, rasterized=True, **style)
    else:
        gap = np.median(cKDTree(points).query(points, [2])[0]) / (np.ptp(points, axis=0).max() or 1)
        size = np.clip((300 * gap) ** 2, min(14, 3e4 / len(points)), 70)
        order = np.argsort(np.abs(means.to_numpy()))  # the large values end up on top
        x, y = points[order].T
        image = ax.scatter(x, y, s=size, c=means.iloc[order], cmap=cmap, linewidths=0, **style)
    # A degree of longitude is shorter than one of latitude.
    aspect = 1 / np.cos(np.radians(min(abs(np.mean(ys[[0, -1]])), 80))) if in_degrees else 1.0
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]), aspect=aspect)
    height = ax.get_data_ratio() * aspect  # as a multiple of the width
    ax.figure.colorbar(image, ax=ax, label=label, shrink=np.clip(0.9 * height, 0.5, 0.9))
    ax.locator_params(axis="x", nbins=int(np.clip(5 / height, 2, 6)))  # long labels need the room
    if is_new and isinstance(ax.figure, Figure):
        ax.figure.set_layout_engine("compressed")
        ax.figure.set_size_inches(_MARGINS + _SIDE * np.clip([1 / height, height], 0.4, 1))
    return ax


def _as_cells(
    points: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the x values, y values and image of the regular grid that `points` lie on, or None.

    The grid may be trimmed to any outline, and its missing cells are NaN. Scattered sites with
    rounded coordinates lie on a grid too, so in each direction at least half of the points must
    be next to another.
    """
    axes, cells = [], []
    for x in points.T:
        levels, level_of = np.unique(x, return_inverse=True)
        if len(levels) < 3:
            return None
        gaps = np.diff(levels)
        steps = np.round(gaps / np.median(gaps))  # over 1 where rows or columns are missing
        if not np.allclose(gaps, steps * np.median(gaps), rtol=0.05, atol=0):
            return None
        axes.append((levels[0], levels[-1], int(steps.sum()) + 1))
        cells.append(np.append(0, steps.cumsum())[level_of].astype(int))
    if axes[0][2] * axes[1][2] > max(_MOST_CELLS, 3 * len(points)):
        return None
    image = np.full((axes[1][2], axes[0][2]), np.nan)
    image[cells[1], cells[0]] = values
    filled = np.isfinite(image)
    touching = (filled[1:] & filled[:-1]).sum(), (filled[:, 1:] & filled[:, :-1]).sum()
    if min(touching) < filled.sum() / 2:
        return None
    return np.linspace(*axes[0]), np.linspace(*axes[1]), image
