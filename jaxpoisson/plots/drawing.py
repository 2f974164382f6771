"""Drawing values on a map: as cells, points or polygons, in one panel or in several."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, sqrt
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.spatial import cKDTree

from jaxpoisson.plots.style import BLUE, axes_or_new, plain

_MOST_CELLS = 4e6  # a grid whose bounding box has more cells than this is drawn as points
_SIDE = 4.8  # the longer side of a map in a figure of its own, in inches
_WIDTH = 11.0  # the most that a row of panels takes, in inches
_MARGINS = np.array([1.7, 0.6])  # the inches that the labels and colour bar add, across and upwards
_DECADES = 4  # a log scale gives one colour to all that is this far below its largest value
_MOST_PANELS = 48

AxesOrPanels = Axes | Sequence[Axes] | np.ndarray


@dataclass(frozen=True)
class Places:
    """The places of a map's rows.

    Attributes:
        coordinates: A column for each coordinate, of which the first two are used. For polygons
            they are those of a point within each.
        in_degrees: Whether they are longitude and latitude.
        polygons: The outline of each row as a GeoSeries, or None for points.
    """

    coordinates: pd.DataFrame
    in_degrees: bool
    polygons: Any = None

    @staticmethod
    def of_polygons(polygons: Any) -> "Places":
        """Return the places that a GeoSeries of polygons outlines."""
        if (lacking := polygons.isna() | polygons.is_empty).any():
            raise ValueError(f"row {lacking.idxmax()} has no polygon to draw; drop that row.")
        in_degrees = bool(polygons.crs and polygons.crs.is_geographic)
        inside = polygons.representative_point()
        names = ("longitude", "latitude") if in_degrees else ("x", "y")
        points = pd.DataFrame(np.column_stack([inside.x, inside.y]), columns=names)
        return Places(points, in_degrees, polygons)

    @property
    def aspect(self) -> float:
        """The length of a unit upwards, over that of one across: a degree of longitude is short."""
        if not self.in_degrees:
            return 1.0
        latitude = self.coordinates.iloc[:, 1]
        return 1 / np.cos(np.radians(min(abs(latitude.min() + latitude.max()) / 2, 80)))

    @cached_property
    def dot_size(self) -> float:
        """The area of a dot that suits the gaps between the places, in square points."""
        points = np.unique(self.coordinates.iloc[:, :2], axis=0)
        gap = np.median(cKDTree(points).query(points, [2])[0]) / (np.ptp(points, axis=0).max() or 1)
        return np.clip((300 * gap) ** 2, min(14, 3e4 / len(points)), 70)

    def means(self, values: np.ndarray, rows: np.ndarray) -> pd.DataFrame:
        """Return the mean `value` at each distinct place among some `rows`, and a `row` of each."""
        keys = [x.to_numpy()[rows] for _, x in self.coordinates.iloc[:, :2].items()]
        grouped = pd.DataFrame({"value": values[rows], "row": rows}).groupby(keys)
        return grouped.agg({"value": "mean", "row": "first"})


@dataclass(frozen=True)
class Scale:
    """The colour scale of a map.

    Attributes:
        label: The title of the colour bar.
        cmap: The name of matplotlib's colour map.
        log: Whether equal ratios get equal changes of colour.
        centre: A value that is to have the middle colour, or None.
    """

    label: str
    cmap: str = "viridis"
    log: bool = False
    centre: float | None = None

    def norm(self, values: np.ndarray) -> Normalize:
        """Return matplotlib's map from these `values` to the colours.

        A log scale that has zeros is linear from 0 to its least positive value.
        """
        values = values[np.isfinite(values)]
        if not self.log:
            if self.centre is None or not len(values):
                return Normalize(*([values.min(), values.max()] if len(values) else []))
            reach = np.abs(values - self.centre).max()
            return Normalize(self.centre - reach, self.centre + reach)
        if (values < 0).any() or not values.any():
            raise ValueError(
                f"log=True needs values from 0 up, and some above; {self.label} has not."
            )
        low, high = max(values[values > 0].min(), values.max() / 10**_DECADES), values.max()
        if self.centre is not None:
            factor = max(high / self.centre, self.centre / low)
            return LogNorm(self.centre / factor, self.centre * factor, clip=True)
        if values.all():
            return LogNorm(low, high)
        return SymLogNorm(10 ** np.floor(np.log10(low)), 0.5, 0, high)


def draw(
    places: Places, values: np.ndarray, scale: Scale, by: pd.Series | None, ax: AxesOrPanels | None
) -> Any:
    """Map the mean of `values` at each distinct place, and return the axes.

    With `by`, which has a value for each row, there is a panel for each of its values, and an array
    of their axes is returned. All share one colour scale.
    """
    groups = {None: np.arange(len(values))} if by is None else by.groupby(by, observed=True).indices
    parts = {label: places.means(values, rows) for label, rows in groups.items()}
    is_averaged = sum(map(len, parts.values())) < len(values)
    label, names = plain(scale.label) + " (mean by place)" * is_averaged, places.coordinates.columns
    drawn = np.concatenate([part.value for part in parts.values()])
    axes, norm = _panels(places, len(parts), by is not None, ax), scale.norm(drawn)
    for panel, (title, part) in zip(axes, parts.items(), strict=True):
        if len(names) == 1:
            panel.plot(part.index, part.value, ".", color=BLUE)
            panel.set(xlabel=plain(names[0]), ylabel=label, yscale="log" if scale.log else "linear")
        else:
            _fill(panel, places, part, len(parts), cmap=scale.cmap, norm=norm)
            panel.set(xlabel=plain(names[0]), ylabel=plain(names[1]), aspect=places.aspect)
        if by is not None:
            panel.set_title(plain(f"{by.name} = {title}"), fontsize="medium")
    if len(names) > 1:
        _finish(axes, places, ScalarMappable(norm, scale.cmap), label, drawn, is_new=ax is None)
    return axes[0] if by is None else axes


def _panels(places: Places, n: int, is_several: bool, ax: Any) -> np.ndarray:
    """Return the axes of `n` panels: those of `ax`, or new ones in rows that suit the region."""
    if not is_several:
        return np.array([axes_or_new(ax)])
    if ax is not None:
        if np.size(ax) != n:
            raise ValueError(f"by= makes {n} panels, so ax= needs that many; got {np.size(ax)}.")
        return np.ravel(ax)
    if n > _MOST_PANELS:
        raise ValueError(f"by= would make {n:,} panels; map at most {_MOST_PANELS} at a time.")
    import matplotlib.pyplot as plt

    extent = np.ptp(places.coordinates.to_numpy(), axis=0)
    height = extent[1] * places.aspect / extent[0] if len(extent) > 1 and extent[0] else 1
    columns = ceil(n / ceil(n / np.clip(round(sqrt(1.5 * n * height) + 0.3), 1, 6)))
    shape = ceil(n / columns), columns
    axes = plt.subplots(*shape, sharex=True, sharey=True, squeeze=False, layout="constrained")[1]
    for unused in axes.flat[n:]:
        unused.remove()
    return axes.ravel()[:n]


def _fill(ax: Axes, places: Places, means: pd.DataFrame, n_panels: int, **style: Any) -> None:
    """Colour polygons, or the cells of a regular grid, or else points, by `Places.means`."""
    points, values = means.index.to_frame().to_numpy(), means.value.to_numpy()
    if places.polygons is not None:
        areas = places.polygons.iloc[means.row].to_frame().assign(value=values)
        areas.plot("value", ax=ax, edgecolor="0.4", linewidth=0.2, aspect=None, **style)
    elif cells := _as_cells(points, values):
        ax.pcolormesh(*cells, rasterized=True, **style)
    else:
        size = places.dot_size / n_panels**0.5
        order = np.argsort(np.abs(values))  # the large values end up on top
        ax.scatter(
            points[order, 0], points[order, 1], s=size, c=values[order], linewidths=0, **style
        )


def _finish(
    axes: np.ndarray,
    places: Places,
    colours: ScalarMappable,
    label: str,
    drawn: np.ndarray,
    is_new: bool,
) -> None:
    """Add the colour bar for the values `drawn`, and fit a new figure's size to its maps."""
    first, norm = axes[0], colours.norm
    height = first.get_data_ratio() * places.aspect  # as a multiple of the width
    rows, columns = first.get_subplotspec().get_geometry()[:2] if is_new else (1, 1)
    bar = first.figure.colorbar(
        colours if places.polygons is not None else first.collections[-1],
        ax=axes if len(axes) > 1 else first,
        label=label,
        pad=0.05 / columns,
        shrink=np.clip(0.9 * height * rows, 0.5 if places.polygons is None else 0.8, 0.9),
        extend="min" if (drawn < norm.vmin).any() else "neither",
    )
    if isinstance(norm, LogNorm) and norm.vmax and norm.vmin and norm.vmax < 300 * norm.vmin:
        bar.set_ticks(LogLocator(subs=(1, 2, 5) if norm.vmax > 3 * norm.vmin else "all"))
    if isinstance(norm, LogNorm | SymLogNorm):
        bar.formatter, bar.minorformatter = FuncFormatter(lambda x, _: f"{x:g}"), NullFormatter()
    for panel in axes:  # long labels need the room
        panel.locator_params(
            axis="x", nbins=int(np.clip(5 / height, 2, 6 if len(axes) == 1 else 3))
        )
    if is_new and isinstance(first.figure, Figure):
        size = _SIDE * np.clip([1 / height, height], 0.3, 1) * np.clip(0.5 / height, 1, 1.5)
        size = size * min(1, _WIDTH / (size[0] * columns), _WIDTH / (size[1] * rows))
        titles = np.array([0, 0.35 * rows * (len(axes) > 1)])
        first.figure.set_layout_engine("compressed" if len(axes) == 1 else "constrained")
        first.figure.set_size_inches(_MARGINS + size * [columns, rows] + titles)
        for panel in axes:
            panel.label_outer()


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
