"""What all plots share."""

from itertools import cycle
from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.45"
_COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "black")


def colours(skip: int = 0) -> Any:
    """The colours in turn, without the first few."""
    skip %= len(_COLOURS)
    return cycle(_COLOURS[skip:] + _COLOURS[:skip])


def axes_or_new(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plain(text: Any) -> str:
    """A column's name as a label, in which a dollar sign does not start a formula."""
    return str(text).replace("$", r"\$")
