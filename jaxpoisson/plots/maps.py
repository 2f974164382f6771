"""Maps of counts, predictions and their errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpoisson.arrays import choose
from jaxpoisson.geometry.graph import Graph, polygons_of
from jaxpoisson.geometry.metrics import Chordal
from jaxpoisson.plots.drawing import AxesOrPanels, Places, Scale, draw
from jaxpoisson.survey.data.columns import find_column, numbers, require_complete
from jaxpoisson.survey.data.model_frame import ModelFrame, Table, as_table
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.interface.fitted_model import Fit, state_of
from jaxpoisson.survey.results.kinds import LABELS
from jaxpoisson.survey.results.new_rows import read_columns

_CELLS = 4000  # the rough number of cells in the default grid over the survey


def data(
    source: Fit | Table,
    column: str = "count",
    *,
    coords: Sequence[str] | None = None,
    log: bool = False,
    by: str | None = None,
    ax: AxesOrPanels | None = None,
) -> Any:
    """Map the counts of a fit, or a `column` of a table. Rows at one location are averaged.

    Args:
        source: A `Fit`, or a table.
        column: The column of a table to map.
        coords: The names of a table's coordinate columns. The default is a GeoDataFrame's points or
            polygons, or else "x" and "y".
        log: Whether the colours have a log scale, which spans four powers of ten at most.
        by: A column, such as the year, each of whose values gets a panel. All the panels share one
            colour scale.
        ax: The matplotlib axes to draw on, with `by` one for each panel, or None for new ones.

    Returns:
        The axes, or with `by` an array of them.

    Example:
        >>> jp.plots.data(jp.datasets.lansing(), "maple").get_xlabel()
        'x'
    """
    if isinstance(source, Fit):
        state = state_of(source)
        rows, counts = state.setup.frame.table, state.setup.in_table_order(state.counts)
        scale = Scale(state.response, log=log)
        return draw(places_of(state.setup, rows), counts, scale, _panel_labels(rows, by), ax)
    table = as_table(source)
    if coords is None and (polygons := polygons_of(table)) is not None:
        values = find_column(table, column, "the map")
        kept = values.notna().to_numpy()
        places, values = Places.of_polygons(polygons[kept]), values[kept]
    else:
        read = ModelFrame.learn(table, coords, {"the map": column}, ())
        kept, values = read.complete, read.table[column]
        where = pd.DataFrame({name: numbers(read.table[name]) for name in read.coords})
        places = Places(where, read.in_degrees)
    return draw(places, numbers(values), Scale(column, log=log), _panel_labels(table[kept], by), ax)


def prediction(
    fit: Fit,
    table: Table | None = None,
    *,
    exceed: float | None = None,
    kind: str | None = None,
    log: bool = False,
    by: str | None = None,
    ax: AxesOrPanels | None = None,
) -> Any:
    """Map the mean of a new count given the observed ones, or its chance of passing `exceed`.

    Args:
        fit: A `Fit`.
        table: Rows with the coordinates and covariates. The polygons of a GeoDataFrame are filled
            in. A model that needs only one or two coordinates can do without, and is mapped on a
            grid over the fitted sites' bounding box. Without the column of a random intercept, the
            map averages over that intercept's distribution.
        exceed: Map the probability of more than this.
        kind: Map the local mean of `Fit.predict_mean` in place of a new count: "mean", "presence",
            "positive", "rate" or "relative_risk".
        log, by, ax: As for `data`.

    Returns:
        The axes, or with `by` an array of them.

    Example:
        >>> trees = jp.datasets.lansing()
        >>> fit = jp.fit("blackoak ~ maple", trees)
        >>> jp.plots.prediction(fit, trees.assign(x=trees.x + 20)).get_xlabel()
        'x'
    """
    state = state_of(fit)
    rows, places, panels = _to_map(state.setup, table, by)
    name = state.response if kind is None else choose("kind", kind, LABELS).format(state.response)
    thresholds = () if exceed is None else exceed
    if kind is None:
        found = fit.predict(rows, exceed=thresholds)
    else:
        found = fit.predict_mean(rows, exceed=thresholds, kind=kind)
    values, scale = found["mean"], Scale(name if kind else f"predicted {name}", log=log)
    if exceed is not None:
        values, scale = found.iloc[:, -1], Scale(f"probability that\n{name} > {exceed:g}", log=log)
    elif kind == "relative_risk":
        scale = Scale(name, "RdBu_r", log=True, centre=1.0)
    return draw(places, values.to_numpy(float), scale, panels, ax)


def uncertainty(
    fit: Fit,
    table: Table | None = None,
    *,
    kind: str | None = None,
    relative: bool = False,
    log: bool = False,
    by: str | None = None,
    ax: AxesOrPanels | None = None,
) -> Any:
    """Map the error of a prediction at each location.

    By default that is the root mean squared error of a new count, given the observed counts and
    with the parameters taken as known. Most of it is the noise of one sample.

    Args:
        fit, table: As for `prediction`.
        kind: Map instead the standard error of the local mean of this kind, such as "mean". That
            has none of the noise, and it includes the error of the estimates.
        relative: Whether to divide the error by the prediction, which shows where the survey says
            least, and not where the counts are highest.
        log, by, ax: As for `data`.

    Returns:
        The axes, or with `by` an array of them.

    Example:
        >>> trees = jp.datasets.lansing()
        >>> fit = jp.fit("blackoak ~ maple", trees)
        >>> jp.plots.uncertainty(fit, trees.assign(x=trees.x + 20)).get_xlabel()
        'x'
    """
    state = state_of(fit)
    rows, places, panels = _to_map(state.setup, table, by)
    if kind is None:
        found = fit.predict(rows)
        error, label = found["mse"] ** 0.5, "root mean squared error"
    else:
        found = fit.predict_mean(rows, kind=kind)
        error, label = found["std_error"], f"error of {LABELS[kind].format(state.response)}"
    if relative:
        error, label = error / found["mean"], f"relative {label}"
    return draw(places, error.to_numpy(float), Scale(label, "cividis", log), panels, ax)


def places_of(setup: FitSetup, rows: pd.DataFrame) -> Places:
    """Return the places of `rows`, by the fit's coordinates. Areas on a graph raise an error."""
    schema = setup.schema
    if isinstance(schema.metric, Graph):
        raise ValueError(
            "areas on a graph have no coordinates; to map them, pass a GeoDataFrame of their "
            "polygons as the table."
        )
    where = pd.DataFrame({name: numbers(rows[name]) for name in schema.coords})
    return Places(where, isinstance(schema.metric, Chordal))


def _panel_labels(rows: pd.DataFrame, by: str | None) -> pd.Series | None:
    """Return the column `by`, which must have no missing value, or None if there are no panels."""
    if by is None:
        return None
    require_complete(labels := find_column(rows, by, "by="))
    return labels.reset_index(drop=True)


def _to_map(
    setup: FitSetup, table: Table | None, by: str | None
) -> tuple[pd.DataFrame, Places, pd.Series | None]:
    """Return the rows at which to predict, their places, and the labels of their panels.

    They are the complete rows of `table`, or else a regular grid.
    """
    if table is None:
        places_of(setup, setup.frame.table)  # raises on a graph
    whole = _grid(setup) if table is None else as_table(table)
    rows, kept, _ = read_columns(setup, whole)
    if not len(rows):
        raise ValueError("every row has a missing value, so there is nothing to map.")
    polygons = polygons_of(whole)
    places = places_of(setup, rows) if polygons is None else Places.of_polygons(polygons[kept])
    return rows, places, _panel_labels(whole[kept], by)


def _grid(setup: FitSetup) -> pd.DataFrame:
    """Return a regular grid of about 4,000 points that covers the fitted sites' bounding box.

    It serves only a model that needs nothing but one or two coordinates, and any other raises
    `ValueError`.
    """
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
