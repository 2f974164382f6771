"""The colours, axes, labels and error bars that plots share."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE = "#0072B2"
ORANGE = "#D55E00"
_COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "black")
GREY = "0.45"  # for reference lines and rugs


def colours(skip: int = 0) -> Iterator[str]:
    """Return an endless cycle of the palette's colours, starting after the first `skip`."""
    skip %= len(_COLOURS)
    return cycle(_COLOURS[skip:] + _COLOURS[:skip])


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plain(text: object) -> str:
    """Return `text` as a label, with dollar signs escaped so that they start no formula."""
    return str(text).replace("$", r"\$")


def error_bars(ax: Axes, x: pd.Index | list[str], found: pd.DataFrame, **style: Any) -> None:
    """Draw the column `mean` of `found` against `x`, with bars from its `lower` to its `upper`."""
    # A very skewed interval need not hold its mean.
    lengths = np.maximum([found["mean"] - found.lower, found.upper - found["mean"]], 0)
    ax.errorbar(x, found["mean"], lengths, capsize=3, linewidth=1.2, **style)


def include_zero(ax: Axes) -> None:
    """Extend the y axis to zero without fixing its limits, so that more can still be drawn."""
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
