"""Users' values and other libraries' errors, cut down to fit in a message."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

_MOST_LISTED, _MOST_ROWS = 12, 10


def brief(value: Any, most: int = 80) -> str:
    """A value as Python writes it, or the type and length of an array."""
    if isinstance(value, np.generic):
        value = value.item()
    if getattr(value, "ndim", 0) and np.size(value) > _MOST_LISTED:
        return f"{type(value).__name__} of shape {np.shape(value)}"
    return one_line(repr(value), most)


def one_line(text: str, most: int = 240) -> str:
    """The start of a text, without terminal codes or line breaks."""
    plain = re.sub(r"\x1b\[[0-9;]*m", "", text[: 20 * most])
    plain = re.sub(r"\s*[\x00-\x1f\x7f-\x9f]\s*", " ", plain)
    return plain if len(plain) <= most else plain[:most] + "..."


def listing(values: Collection[Any]) -> str:
    """The first few values."""
    first = [brief(value) for value, _ in zip(values, range(_MOST_LISTED), strict=False)]
    return ", ".join(first) + ", ..." * (len(values) > _MOST_LISTED)


def name_rows(labels: Sequence[object]) -> str:
    """Name some rows of a table by their labels, as in "row 7" or "rows 7, 12 and 40 more"."""
    shown = ", ".join(map(str, labels[:_MOST_ROWS]))
    more = f" and {len(labels) - _MOST_ROWS:,} more" * (len(labels) > _MOST_ROWS)
    return f"{'rows' if len(labels) > 1 else 'row'} {shown}{more}"
