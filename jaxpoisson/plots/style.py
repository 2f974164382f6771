"""The colours, axes and labels that all plots share."""

from collections.abc import Iterator
from itertools import cycle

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
