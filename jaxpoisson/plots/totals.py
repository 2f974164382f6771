"""The plot of predicted totals with their intervals."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpoisson.plots.style import axes_or_new, colours, error_bars, include_zero, plain
from jaxpoisson.survey.results.derived import Derived


def index(totals: pd.DataFrame | Derived, *, ax: Axes | None = None) -> Axes:
    """Plot predicted sums of counts by group, such as an index of abundance by year.

    Each point is the predicted mean of a sum, and its bar is the prediction interval. Ratios from
    `relative_to=` also get a line at 1.

    Args:
        totals: The result of `Fit.predict_total` with `by=`. If that names several columns, the
            first is the axis, and the others tell the lines apart. Or it is that of `Fit.derive`
            with `by=`, which has a line for each quantity.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> trees = jp.datasets.lansing()
        >>> fit = jp.fit("blackoak ~ maple", trees[::2])
        >>> jp.plots.index(fit.predict_total(trees[1::2], by="y")).get_xlabel()
        'y'
    """
    is_total = not isinstance(totals, Derived)
    if isinstance(totals, Derived):
        totals = totals.table.rename(columns={"estimate": "mean"})
        if totals.index.nlevels > 1 and len(names := totals.index.unique(-1)) == 1:
            totals = totals.droplevel(-1).rename_axis(columns=str(names[0]).replace("_", " "))
        else:
            totals = totals.rename_axis(columns="estimate")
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
            error_bars(ax, x, part, fmt="o-", color=colour, label=label)
        else:
            error_bars(ax, [plain(name) for name in x], part, fmt="o", color=colour, label=label)
    if groups.get_level_values(0).dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=plain(groups.names[0] or ""), ylabel=plain(totals.columns.name or "total"))
    if str(totals.columns.name).startswith("relative to "):
        ax.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    if is_total:
        include_zero(ax)
    if groups.nlevels > 1:
        ax.legend(title=plain(", ".join(map(str, groups.names[1:]))), frameon=False)
    return ax
