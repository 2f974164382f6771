"""The plot of a covariate's effect with its uncertainty: a curve, a line a level, or a surface."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from scipy.spatial import cKDTree

from jaxpoisson.arrays import choose
from jaxpoisson.messages import brief, listing
from jaxpoisson.plots.style import GREY, axes_or_new, colours, error_bars, include_zero, plain
from jaxpoisson.runtime.devices import working_on
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.interface.fitted_model import Fit, state_of
from jaxpoisson.survey.results import expected
from jaxpoisson.survey.results.kinds import LABELS

_POINTS = 200  # the number of points on a curve
_POINTS_A_LINE = 30  # that number for each of many levels' lines
_SIDE = 50  # the number of cells along each side of a surface
_TOO_FAR = 0.1  # a surface is blank this far from the data, as a share of the covariates' ranges
_MOST_BARS = 40  # a numeric factor with more levels than this is drawn as a curve
_MOST_NAMED = 7  # with more levels than this, their lines share one colour and have no legend
_MOST_TICKS = 2000  # the most ticks in a rug


def effect(
    fit: Fit,
    column: str | Sequence[str],
    *,
    by: str | None = None,
    slope: str | None = None,
    at: Mapping[str, object] | None = None,
    kind: str = "mean",
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot the expected count against a covariate, with a confidence band and a rug of the data.

    The expected count is the marginal mean from the formula, whatever was counted nearby. A factor,
    or a covariate with two values, gets a point and a bar for each level.

    Args:
        fit: A `Fit`.
        column: A column that the formulas use. A pair of columns gives a coloured surface, with
            contours of its standard error, which is blank far from the data.
        by: A factor or a group, each of whose levels gets its own line and band.
        slope: A numeric covariate whose coefficient is drawn in place of the expected count, as for
            the term s(x, y, by=trend). A map of it is hatched where its interval includes 0.
        at: Values of other columns. By default each covariate and any exposure is at its median in
            the fitted table, each factor is at its commonest level, and the mean is averaged over
            the normal distribution of any group effects.
        kind: As for `Fit.predict_mean`. "presence" and "positive" show the two parts of a hurdle
            or of a zero-inflated family: the chance of presence, and the mean where present.
        level: The confidence level of the band or the bars.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> jp.plots.effect(fit, "maple").get_ylabel()
        'expected blackoak'
    """
    columns: list[Any] = list(column) if isinstance(column, list | tuple) else [column]
    if len(columns) not in (1, 2) or (len(columns) == 2 and by is not None):
        raise ValueError("this plot takes one column, with or without by=, or a pair of columns.")
    if by in columns or columns[:1] == columns[1:]:
        raise ValueError(f"this plot needs two different columns, and got {columns[0]!r} twice.")
    found = _Effect(state_of(fit), columns, by, slope, dict(at or {}), kind, level)
    if len(columns) == 2:
        return _surface(found, columns[0], columns[1], ax)
    return _lines(found, columns[0], by, ax)


class _Effect:
    """The quantity that `effect` draws, as a function of some columns while the rest are held.

    The arguments are those of `effect`, and are checked here.

    Attributes:
        survey: The table that was fitted.
        factors: The names of its columns that the model treats as factors.
        label: The name of the quantity, for an axis.
        held: A description of the values in `at`, for a legend.
        is_slope: Whether the quantity is a coefficient, and not the expected count.
    """

    def __init__(
        self,
        state: FitState,
        columns: list[str],
        by: str | None,
        slope: str | None,
        at: dict[str, object],
        kind: str,
        level: float,
    ) -> None:
        schema, self.survey = state.setup.schema, state.setup.frame.table
        for name in (*columns, *at, *(x for x in (by, slope) if x is not None)):
            if name not in schema.mean_columns:
                raise ValueError(
                    f"the mean of this fit does not depend on a column {brief(name)}; it uses "
                    f"{listing(schema.mean_columns) or 'none'}."
                )
        self.factors = {x for design in schema.designs.values() for x in design.factor_columns}
        self.factors |= {x for x in schema.mean_columns if self.survey[x].dtype.kind not in "iufMm"}
        if by is not None and by not in self.factors:
            raise ValueError(f"by= takes a factor or a group, and {by!r} is numeric; use at=.")
        for name in columns * (len(columns) == 2) + ([] if slope is None else [slope]):
            if self.survey[name].dtype.kind not in "iuf" or name in self.factors:
                raise ValueError(f"a surface or a slope needs numeric covariates, unlike {name!r}.")
        self._state, self._slope, self._level, self._at = state, slope, level, at
        self.is_slope, self._kind = slope is not None, kind
        name = "expected {}" if kind == "mean" else choose("kind", kind, LABELS)
        self.label = plain(f"coefficient of {slope}" if slope else name.format(state.response))
        self.held = ", ".join(f"{name} = {value}" for name, value in at.items())

    def __call__(self, values: Mapping[str, object]) -> pd.DataFrame:
        """Return the quantity as `mean`, with its error and interval, at the given `values`."""
        schema, given = self._state.setup.schema, {**self._at, **values}
        typical = {x: _typical(self.survey[x], x in self.factors) for x in schema.mean_columns}
        rows = pd.DataFrame(typical | given)
        # A nested term such as (1 | river:reach) is drawn for a level only if its reach is given.
        population = [
            prefix + code.label
            for prefix, design in schema.designs.items()
            for code in design.side.penalised
            if code.is_group and [*code.columns.values()][-1] not in given
        ]
        with working_on(self._state.setup.options.devices):
            if self._slope is None:
                return expected.expected(self._state, rows, self._level, self._kind, population)
            return expected.slope(
                self._state, rows, self._slope, self._level, self._kind, population
            )


def _lines(effect: _Effect, column: str, by: str | None, ax: Axes | None) -> Axes:
    """Draw the effect against one column, once or for each level of the factor `by`."""
    seen = effect.survey[column]
    values, is_factor = seen.drop_duplicates().sort_values(), column in effect.factors
    is_curve = len(values) > (_MOST_BARS if is_factor else 2) and seen.dtype.kind in "iufMm"
    levels = pd.Series([None]) if by is None else effect.survey[by].drop_duplicates().sort_values()
    is_crowd = len(levels) > _MOST_NAMED
    if is_curve and not is_factor:
        shares = np.linspace(0, 1, _POINTS_A_LINE if is_crowd else _POINTS)
        values = pd.Series(values.iloc[[0, -1]].quantile(shares).array)
    rows = {column: pd.concat([values] * len(levels)).array}
    found = effect(rows | ({} if by is None else {by: levels.repeat(len(values)).array}))

    ax = axes_or_new(ax)
    palette = colours(len(ax.containers) + sum(line.get_gid() == "effect" for line in ax.lines))
    shared = next(palette) if is_crowd else None
    for k, level in enumerate(levels):
        own, colour = found.iloc[k * len(values) : (k + 1) * len(values)], shared or next(palette)
        names = [effect.held, "" if by is None or is_crowd else f"{by} = {level}"]
        style: dict[str, Any] = {
            "color": colour,
            "label": plain(", ".join(filter(None, names))) or None,
        }
        if is_crowd and k:
            style["label"] = None
        if is_curve:
            faint = 0.2 * min(1, 4 / len(levels))
            ax.fill_between(values, own.lower, own.upper, color=colour, alpha=faint, linewidth=0)
            ax.plot(values, own["mean"], gid="effect", linewidth=0.8 if is_crowd else None, **style)
        else:
            error_bars(ax, [plain(x) for x in values], own, fmt="o", **style)
    if is_curve:
        rug, bottom = seen.sort_values()[:: -(-len(seen) // _MOST_TICKS)], ax.get_xaxis_transform()
        ax.plot(rug, np.full(len(rug), 0.015), "|", color=GREY, alpha=0.5, transform=bottom)
    ax.set(xlabel=plain(column), ylabel=effect.label)
    include_zero(ax)
    if effect.is_slope:
        ax.axhline(0, color=GREY, linewidth=0.8)
    if effect.held or (by is not None and not is_crowd):
        ax.legend(frameon=False)
    return ax


def _surface(effect: _Effect, first: str, second: str, ax: Axes | None) -> Axes:
    """Draw the effect in colour over two columns, with contours of its standard error.

    The contours of an expected count give its error in percent.
    """
    seen = effect.survey[[first, second]].to_numpy(float)
    low, span = seen.min(axis=0), np.ptp(seen, axis=0)
    unit = np.stack(np.meshgrid(*[np.linspace(0, 1, _SIDE)] * 2), axis=-1)
    is_near = cKDTree((seen - low) / span).query(unit)[0] < _TOO_FAR
    a, b = np.moveaxis(low + span * unit, -1, 0)
    found = effect({first: a[is_near], second: b[is_near]})

    def on_grid(values: pd.Series) -> np.ma.MaskedArray:
        grid = np.full(a.shape, np.nan)
        grid[is_near] = values
        return np.ma.masked_invalid(grid)

    ax = axes_or_new(ax)
    palette, norm = ("RdBu_r", CenteredNorm()) if effect.is_slope else ("viridis", None)
    image = ax.pcolormesh(a, b, on_grid(found["mean"]), cmap=palette, norm=norm, shading="nearest")
    ax.figure.colorbar(image, ax=ax, label=effect.label)
    ink, notes = "black" if effect.is_slope else "white", [effect.held]
    error = on_grid(found.std_error if effect.is_slope else 100 * found.std_error / found["mean"])
    if error.count() and np.ptp(error.compressed()) > 1e-3 * error.max():
        lines = ax.contour(a, b, error, levels=4, colors=ink, linewidths=0.7)
        ax.clabel(lines, fmt="±%.2g" if effect.is_slope else "±%.3g%%", fontsize=8)
        notes.append("contours: standard error")
    if effect.is_slope and (is_unsure := (found.lower < 0) & (found.upper > 0)).any():
        ax.contourf(a, b, on_grid(is_unsure), levels=[0.5, 1.5], colors="none", hatches=["//"])
        notes.append("hatched: may be 0")
    points = seen[:: -(-len(seen) // _MOST_TICKS)].T
    ax.plot(*points, ".", color=ink, markersize=1.5, alpha=0.4)
    ax.set(xlabel=plain(first), ylabel=plain(second))
    ax.set_title(plain("; ".join(filter(None, notes))), fontsize="small")
    return ax


def _typical(values: pd.Series, is_factor: bool) -> object:
    """Return a factor's commonest level, or another column's median (the upper of two)."""
    return values.mode().iloc[0] if is_factor else values.sort_values().iloc[len(values) // 2]
