"""Plots of estimates with their intervals: a covariate's effect, and totals by group."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpoisson.arrays import double_precision
from jaxpoisson.messages import brief, listing
from jaxpoisson.plots.style import GREY, axes_or_new, colours, plain
from jaxpoisson.survey.interface.fitted_model import Fit, state_of
from jaxpoisson.survey.results.expected import expected

_POINTS = 200  # the number of points on a curve
_MOST_BARS = 40  # a numeric factor with more levels than this is drawn as a curve
_MOST_TICKS = 2000  # the most ticks in a rug


def effect(
    fit: Fit,
    column: str,
    *,
    at: Mapping[str, object] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot the expected count against a covariate, with a confidence band and a rug of the data.

    The expected count is the marginal mean from the formula, whatever was counted nearby. A factor,
    or a covariate with two values, gets a point and a bar for each level.

    Args:
        fit: A `Fit`.
        column: A column that the formulas use.
        at: Values of other columns. By default each covariate and any exposure is at its median in
            the fitted table, each factor is at its commonest level, and the mean is averaged over
            the normal distribution of any random intercepts.
        level: The confidence level of the band or the bars.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> jp.plots.effect(fit, "maple").get_ylabel()
        'expected blackoak'
    """
    state, at = state_of(fit), dict(at or {})
    schema, survey = state.setup.schema, state.setup.frame.table
    for name in (column, *at):
        if name not in schema.mean_columns:
            raise ValueError(
                f"the mean of this fit does not depend on a column {brief(name)}; it uses "
                f"{listing(schema.mean_columns) or 'none'}."
            )
    factors = {name for design in schema.designs.values() for name in design.factor_columns}
    factors |= {name for name in schema.mean_columns if survey[name].dtype.kind not in "iufMm"}
    seen = survey[column]
    values = seen.drop_duplicates().sort_values()
    is_curve = column not in factors or (seen.dtype.kind in "iufMm" and len(values) > _MOST_BARS)
    if column not in factors and len(values) > 2:
        values = pd.Series(values.iloc[[0, -1]].quantile(np.linspace(0, 1, _POINTS)).array)
    typical = {name: _typical(survey[name], name in factors) for name in schema.mean_columns}
    rows = pd.DataFrame(typical | at | {column: values.array})
    # A nested term such as (1 | river:reach) is drawn for a level only if its reach is asked for.
    groups = [code for code in schema.designs[""].side.penalised if code.is_group]
    population = [x.label for x in groups if [*x.columns.values()][-1] not in (column, *at)]
    with double_precision():
        found, ax = expected(state, rows, level, population), axes_or_new(ax)

    colour = next(
        colours(len(ax.containers) + sum(line.get_gid() == "effect" for line in ax.lines))
    )
    label = plain(", ".join(f"{name} = {value}" for name, value in at.items())) or None
    if is_curve and len(values) > 2:
        ax.fill_between(values, found.lower, found.upper, color=colour, alpha=0.2, linewidth=0)
        ax.plot(values, found["mean"], color=colour, label=label, gid="effect")
        rug = seen.sort_values()[:: -(-len(seen) // _MOST_TICKS)]
        bottom = ax.get_xaxis_transform()
        ax.plot(rug, np.full(len(rug), 0.015), "|", color=GREY, alpha=0.5, transform=bottom)
    else:
        _error_bars(ax, [plain(x) for x in values], found, fmt="o", color=colour, label=label)
    ax.set(xlabel=plain(column), ylabel=f"expected {plain(state.response)}")
    _include_zero(ax)
    if label:
        ax.legend(frameon=False)
    return ax


def index(totals: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot predicted sums of counts by group, such as an index of abundance by year.

    Each point is the predicted mean of a sum, and its bar is the prediction interval.

    Args:
        totals: The result of `Fit.predict_total` with `by=`. If that names several columns, the
            first is the axis, and the others tell the lines apart.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> trees = jp.datasets.lansing()
        >>> fit = jp.fit("blackoak ~ maple", trees[::2])
        >>> jp.plots.index(fit.predict_total(trees[1::2], by="y")).get_xlabel()
        'y'
    """
    if not isinstance(totals, pd.DataFrame) or not {"mean", "lower", "upper"} <= set(totals):
        raise ValueError("this plot takes the data frame of fit.predict_total(table, by=...).")
    ax, groups = axes_or_new(ax), totals.index
    lines: list[tuple[str | None, pd.DataFrame]] = [(None, totals)]
    if groups.nlevels > 1:
        others = [groups.get_level_values(k) for k in range(1, groups.nlevels)]
        lines = [(plain(", ".join(map(str, key))), x) for key, x in totals.groupby(others)]
    for colour, (label, part) in zip(colours(len(ax.containers)), lines, strict=False):
        x = part.index.get_level_values(0)
        if x.dtype.kind in "iufM":
            _error_bars(ax, x, part, fmt="o-", color=colour, label=label)
        else:
            _error_bars(ax, [plain(name) for name in x], part, fmt="o", color=colour, label=label)
    if groups.get_level_values(0).dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=plain(groups.names[0] or ""), ylabel="total")
    _include_zero(ax)
    if groups.nlevels > 1:
        ax.legend(title=plain(", ".join(map(str, groups.names[1:]))), frameon=False)
    return ax


def _typical(values: pd.Series, is_factor: bool) -> object:
    """Return a factor's commonest level, or another column's median (the upper of two)."""
    return values.mode().iloc[0] if is_factor else values.sort_values().iloc[len(values) // 2]


def _error_bars(ax: Axes, x: pd.Index | list[str], found: pd.DataFrame, **style: Any) -> None:
    """Draw the column `mean` of `found` against `x`, with bars from its `lower` to its `upper`."""
    # A very skewed interval need not hold its mean.
    lengths = np.maximum([found["mean"] - found.lower, found.upper - found["mean"]], 0)
    ax.errorbar(x, found["mean"], lengths, capsize=3, linewidth=1.2, **style)


def _include_zero(ax: Axes) -> None:
    """Extend the y axis to zero without fixing its limits, so that more can still be drawn."""
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
