"""Plots of a field's own properties, which need no data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpoisson.arrays import ArrayInput, double_precision, require, require_rate, require_whole
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.parts import require_count_field
from jaxpoisson.geometry.metrics import Euclidean
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels.ranges import practical_ranges
from jaxpoisson.plots.style import axes_or_new, colours
from jaxpoisson.runtime.programs import program

_MOST_CELLS = 500  # the largest count on either axis of a plot of joint probabilities


def correlation(
    field: CountField,
    rate: ArrayInput,
    *,
    max_distance: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the correlation of the counts against distance, for one rate or several.

    The kernel, which is the correlation of the latent Gaussian fields before any nugget, is drawn
    dashed. Distance is along the first axis, at time lag 0.

    Args:
        field: A count field, such as a `PoissonField`.
        rate: The rate at both sites. It is the mean count before any excess zeros, or for a
            log-normal field the median of the Poisson mean. Several rates give a curve each.
        max_distance: The end of the axis. By default it is 1.2 times the distance at which the
            kernel, or its longest-ranged part, falls to 0.05.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> field = jp.PoissonField(jp.kernels.Exponential(1.0))
        >>> jp.plots.correlation(field, [0.5, 5.0]).get_xlabel()
        'distance'
    """
    rates = np.atleast_1d(np.asarray(rate, float))
    _require_plottable(field, rates)
    if max_distance is None:
        max_distance = 1.2 * max(practical_ranges(field.kernel, "euclidean").space, default=np.nan)
    require("max_distance", max_distance, lambda x: np.isfinite(x) & (x > 0), "given, and above 0")
    distance, ax = np.linspace(0, 1, 201) ** 2 * max_distance, axes_or_new(ax)
    drawn = sum(line.get_label() != "kernel" for line in ax.lines)
    with double_precision():
        for colour, value in zip(colours(drawn), rates, strict=False):
            curve, kernel = _correlation_curves(field, value, distance)
            ax.plot(distance, curve, color=colour, label=f"rate {value:.4g}")
    if not any(np.array_equal(line.get_ydata(), kernel) for line in ax.lines):
        ax.plot(distance, kernel, "--", color="black", linewidth=1, label="kernel")
    ax.set(xlabel="distance", ylabel="correlation", xlim=(0, max_distance), ylim=(0, 1.02))
    ax.legend(frameon=False)
    return ax


def bivariate(
    field: CountField,
    rate: float,
    distance: float,
    *,
    minus: CountField | None = None,
    max_count: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the joint probabilities of two counts, or how they differ from the field `minus`.

    The colour of the cell (n, m) shows P(N₁ = n, N₂ = m) for two sites at one time.

    Args:
        field: A count field.
        rate, distance: The rate at both sites, and the distance between them along the first axis.
            The rate is the mean count before any excess zeros, or for a log-normal field the median
            of the Poisson mean.
        minus: A field whose probabilities are subtracted.
        max_count: The end of both axes, at most 500. By default it is the mean count plus three
            standard deviations, rounded up.
        ax: The matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> field = jp.PoissonField(jp.kernels.Exponential(1.0))
        >>> jp.plots.bivariate(field, 2.0, 0.1).get_xlabel()
        'count at one site'
    """
    _require_plottable(field, rate)
    require("distance", distance, lambda x: np.isfinite(x) & (x >= 0), "finite and at least 0")
    with double_precision():
        if max_count is None:
            margin = field.margin(jnp.asarray(rate, float))
            max_count = int(np.ceil(margin.mean() + 3 * np.sqrt(margin.variance())))
        require_whole("max_count", max_count, 1)
        require("max_count", max_count, lambda x: x <= _MOST_CELLS, f"at most {_MOST_CELLS}")
        args = np.float64(rate), np.float64(distance), np.arange(max_count + 1.0)
        table = np.asarray(_joint_probabilities(field, *args))
        style: dict[str, Any] = {"cmap": "viridis", "vmin": 0}
        if minus is not None:
            _require_plottable(minus, rate)
            table = table - np.asarray(_joint_probabilities(minus, *args))
            style = {"cmap": "RdBu_r", "vmin": -np.abs(table).max(), "vmax": np.abs(table).max()}
    ax = axes_or_new(ax)
    image = ax.imshow(table.T, origin="lower", **style)
    label = "probability" if minus is None else "difference in probability"
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.9)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(7, integer=True))
    ax.set(xlabel="count at one site", ylabel="count at the other")
    return ax


def _require_plottable(field: CountField, rate: np.ndarray | float) -> None:
    """Raise unless the rates are positive, and `field` is a count field that suits these plots.

    Its parameters must not vary by site, and its kernel must accept Euclidean distance.
    """
    require_count_field(field, "this plot")
    require_rate("rate", rate)
    require("rate", rate, lambda x: x > 0, "above 0")
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(field)):
        raise ValueError("this plot needs a field with one zero_probit for all sites.")
    if "euclidean" not in field.kernel.metrics:
        raise ValueError("this plot needs a kernel of distance; that of a graph varies by area.")


def _lag(distance: Array) -> Lag:
    """Return the lags between planar sites `distance` apart along the first axis, at one time."""
    zero = jnp.zeros_like(distance)
    return Lag(*(Sites.join(((x, zero), zero, None), Euclidean()) for x in (zero, distance)))


@program
def _correlation_curves(field: CountField, rate: Array, distance: Array) -> tuple[Array, Array]:
    """Return the correlation of two counts with one rate, and the kernel's, at each distance."""
    margin, lag = field.margin(rate), _lag(distance)
    of_counts = field.pair_covariance(margin, margin, lag) / margin.variance()
    return of_counts, field.kernel.correlation(lag)


@program
def _joint_probabilities(field: CountField, rate: Array, distance: Array, counts: Array) -> Array:
    """Return the matrix of P(N₁ = n, N₂ = m), for all n and m in `counts`.

    The two sites have the same rate, and are `distance` apart.
    """
    n, m = (grid.ravel() for grid in jnp.meshgrid(counts, counts, indexing="ij"))
    a, b = (field.observe(field.margin(rate), count) for count in (n, m))
    return jnp.exp(field.pair_logpmf(a, b, _lag(distance))).reshape(len(counts), -1)
