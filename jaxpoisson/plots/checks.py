"""Plots that check a fit."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from jaxpoisson.geometry.graph import Graph
from jaxpoisson.plots.drawing import Scale, draw
from jaxpoisson.plots.maps import places_of
from jaxpoisson.plots.style import BLUE, GREY, ORANGE, axes_or_new, colours, plain
from jaxpoisson.survey.interface.fitted_model import Fit, state_of

_MOST_POINTS = 2000  # a normal quantile plot is thinned to about this many, except in its tails
_WIDE = 10  # an envelope whose ends are as a rule this many times apart gets a log scale


def variogram(source: Fit | pd.DataFrame, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot an empirical semivariogram. Each direction and time lag gets a colour.

    For a fit it is that of the counts, or of the `residuals`. A band shows the pointwise envelope
    of data simulated from the fit, and a dashed line their mean. The axis is logarithmic if the
    band spans a factor of over ten, as it does for very skewed counts. `residuals="quantile"` then
    gives a much sharper check.

    Args:
        source: A `Fit`, or a table that `jaxpoisson.variogram` or `Fit.variogram` returned. A table
            gets a band only if it holds an envelope.
        options: The keyword arguments of `Fit.variogram`, if `source` is a fit.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> jp.plots.variogram(fit, residuals=True).get_xlabel()
        'distance'
    """
    unit, what = "", ""
    if isinstance(source, Fit):
        unit = state_of(source).setup.schema.metric.unit
        subject = "residuals" if options.get("residuals") else plain(state_of(source).response)
        what = f" of {subject}"
        source = source.variogram(**options)
    elif options:
        raise TypeError(f"{next(iter(options))}= applies to a fit, not to a finished variogram.")
    ax = axes_or_new(ax)
    # Rows come curve by curve, with the distance rising along each.
    starts = source["distance"].diff().fillna(-1) <= 0
    if "direction" in source:
        starts |= source["direction"].diff() != 0
    for colour, (_, rows) in zip(colours(), source.groupby(starts.cumsum()), strict=False):
        forms = (("direction", "{:.0f}°"), ("lag", "mean time lag {:.3g}"))
        parts = [form.format(rows[name].mean()) for name, form in forms if name in rows]
        x, is_only_curve = rows["distance"], not parts
        ax.plot(
            x,
            rows["semivariance"],
            "o-",
            color=colour,
            markersize=4,
            label=", ".join(parts) or "observed",
        )
        if "lower" in rows:
            band = "envelope of simulations" if is_only_curve else None
            ax.fill_between(
                x, rows["lower"], rows["upper"], color=colour, alpha=0.15, linewidth=0, label=band
            )
            ax.plot(
                x,
                rows["expected"],
                "--",
                color=colour,
                linewidth=1,
                label="their mean" if is_only_curve else None,
            )
    ax.set(xlabel="distance" + f" ({unit})" * bool(unit), ylabel=f"semivariance{what}")
    if "lower" in source and (source.upper / source.lower).median() > _WIDE and source.lower.all():
        ax.set_yscale("log")
        ax.set_xlim(left=0)
    else:  # the axis starts at zero, but stays free to grow for other curves that share it
        ax.update_datalim([(0, 0)])
        ax.lines[-1].sticky_edges.y.append(0)
    ax.autoscale_view()
    ax.legend(frameon=False)
    return ax


def residuals(fit: Fit, kind: str = "quantile", *, seed: int = 0, ax: Axes | None = None) -> Axes:
    """Plot a fit's sorted residuals against standard normal quantiles, as a Q-Q plot.

    Args:
        fit: A `Fit`.
        kind: "quantile" for randomised quantile residuals from the marginal distributions,
            "left_out" for those from the leave-one-out predictive distributions, "pearson", or
            "response" for count − mean.
        seed: The seed of the randomisation.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> jp.plots.residuals(fit).get_xlabel()
        'standard normal quantile'
    """
    values, ax = np.sort(fit.residuals(kind, seed=seed)), axes_or_new(ax)
    normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
    stride = ceil(len(values) / _MOST_POINTS)
    shown = (np.arange(len(values)) % stride == 0) | (np.abs(normal) > 2.5)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=1)
    ax.plot(normal[shown], values[shown], ".", color=BLUE)
    ax.set(xlabel="standard normal quantile", ylabel=f"{kind.replace('_', '-')} residual")
    return ax


def rootogram(fit: Fit, *, simulations: int = 0, seed: int = 0, ax: Axes | None = None) -> Axes:
    """Plot a hanging rootogram, which compares each count's observed and expected frequency.

    The bar of the observed frequency hangs from the curve of the expected one, both as square
    roots. The expected frequency sums the sites' fitted marginal probabilities. A bar that ends
    below zero marks counts that are more common than the model expects.

    Args:
        fit: A `Fit`.
        simulations: The number of surveys to simulate from the fit. A band then shows where each
            bar ends in 95% of them.
        seed: The seed of the simulations.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> jp.plots.rootogram(fit).get_xlabel()
        'blackoak (the last bar: any more)'

    References:
        Kleiber and Zeileis (2016), Visualizing count data regressions using rootograms.
    """
    table, ax = fit.rootogram(simulations=simulations, seed=seed), axes_or_new(ax)
    ax.use_sticky_edges = False  # so that the lowest bar ends within the axes
    x = np.arange(len(table))
    observed, expected = np.sqrt(table["observed"]), np.sqrt(table["expected"].clip(lower=0))
    ax.bar(x, observed, 0.85, expected - observed, color=BLUE, alpha=0.45, label="observed")
    ax.plot(x, expected, "o-", color=ORANGE, markersize=3, label="expected")
    if simulations:
        ends = (expected - np.sqrt(table[name]) for name in ("lower", "upper"))
        ax.fill_between(x, *ends, color=GREY, alpha=0.3, linewidth=0, label="ends by chance")
    ax.axhline(0, color=GREY, linewidth=1)
    is_single = (table["first"] == table["last"])[:-1].all()
    if is_single:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        spans = zip(table["first"], table["last"], strict=True)
        names = [f"{a:,}" + "+" * (b == np.inf) + f"–{b:,.0f}" * (a < b < np.inf) for a, b in spans]
        ax.set_xticks(x, names, rotation=90, fontsize="small")
    response = plain(state_of(fit).response)
    ax.set(xlabel=response + " (the last bar: any more)" * int(is_single), ylabel="√frequency")
    ax.legend(frameon=False)
    return ax


def diagnostics(
    fit: Fit, *, seed: int = 0, ax: Sequence[Axes] | np.ndarray | None = None
) -> np.ndarray:
    """Plot four checks of a fit in one panel.

    They are a map of the quantile residuals, their semivariogram, a normal
    Q-Q plot of the leave-one-out quantile residuals, and a rootogram of the counts' observed and
    expected frequencies. For areas on a graph, the residuals are plotted by area in place of the
    map.

    Args:
        fit: A `Fit`.
        seed: The seed of the residuals' randomisation, and of the simulations for the
            bands of the semivariogram and the rootogram.
        ax: Four axes, or None for a new figure.

    Returns:
        The four axes.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> jp.plots.diagnostics(fit).shape
        (2, 2)
    """
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(2, 2, figsize=(11, 8.5), layout="constrained")[1]
    panel = np.asarray(ax)
    if panel.size != 4:
        raise ValueError(f"the panel needs four axes; got {panel.size}.")
    first, second, third, fourth = panel.flat
    values, setup = fit.residuals(seed=seed).to_numpy(), state_of(fit).setup
    if isinstance(setup.schema.metric, Graph):
        first.plot(setup.in_table_order(setup.arrays.sites.axes[0]), values, ".", color=BLUE)
        first.set(xlabel="area, in the graph's order", ylabel="quantile residual")
    else:
        scale = Scale("quantile residual", "RdBu_r", centre=0.0)
        draw(places_of(setup, setup.frame.table), values, scale, None, first)
        first.set_facecolor("0.85")
    variogram(fit, residuals="quantile", seed=seed, ax=second)
    residuals(fit, "left_out", seed=seed, ax=third)
    rootogram(fit, simulations=200, seed=seed, ax=fourth)
    titles = "Residuals by place", "Dependence", "Each count given the others", "Frequencies"
    for axes, title in zip(panel.flat, titles, strict=True):
        axes.set_title(title)
    return panel
