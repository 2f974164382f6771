"""The giving of warnings, and the cutting down of values and errors to fit in a message."""

import inspect
import re
import traceback
import warnings
from collections.abc import Collection, Sequence
from math import prod

import numpy as np

_MOST_LISTED = 12  # the most values of a list or array that a message shows
_MOST_ROWS = 10  # the most rows of a table that a message names
_WRAPPERS = ("contextlib", "equinox", "jax")  # their frames may stand between the user and us


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points to the line of the user's code that called the package."""
    stack = traceback.walk_stack(inspect.currentframe())
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in stack]
    level = max(k for k, package in enumerate(packages, 1) if package == __package__) + 1
    while level < len(packages) and packages[level - 1] in _WRAPPERS:
        level += 1
    warnings.warn(message, category, stacklevel=level)


def brief(value: object, most: int = 80) -> str:
    """Return the `repr` of a value on one line, cut after `most` characters.

    An array or table of more than 12 elements is described by its type and shape instead.
    """
    if isinstance(value, np.generic):
        value = value.item()
    shape = getattr(value, "shape", ()) if getattr(value, "ndim", 0) else ()
    if prod(shape) > _MOST_LISTED:
        return f"{type(value).__name__} of shape {shape}"
    return one_line(repr(value), most)


def one_line(text: str, most: int = 240) -> str:
    """Return `text` without terminal codes or line breaks, cut after `most` characters."""
    plain = re.sub(r"\x1b\[[0-9;]*m", "", text[: 20 * most])
    plain = re.sub(r"\s*[\x00-\x1f\x7f-\x9f]\s*", " ", plain)
    return plain if len(plain) <= most else plain[:most] + "..."


def listing(values: Collection[object]) -> str:
    """Return the first 12 values as text with commas between, and "..." if there are more."""
    first = [brief(value) for value, _ in zip(values, range(_MOST_LISTED), strict=False)]
    return ", ".join(first) + ", ..." * (len(values) > _MOST_LISTED)


def name_rows(labels: Sequence[object]) -> str:
    """Name some rows of a table by their labels, as in "row 7" or "rows 7, 12 and 40 more"."""
    shown = ", ".join(map(str, labels[:_MOST_ROWS]))
    more = f" and {len(labels) - _MOST_ROWS:,} more" * (len(labels) > _MOST_ROWS)
    return f"{'rows' if len(labels) > 1 else 'row'} {shown}{more}"


def figure(value: float) -> str:
    """Format a number to at least four significant digits, with no exponent from 1e-4 to 1e9."""
    if value == 0 or not 1e-4 <= abs(value) < 1e9:
        return f"{value:.4g}"
    return f"{value:,.{max(0, 3 - int(np.floor(np.log10(abs(value)))))}f}"
