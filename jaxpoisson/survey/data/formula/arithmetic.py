"""Arithmetic for formulas, whose result does not depend on the type in which a column is stored."""

import datetime
import re
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpoisson.survey.data.dates import in_days

Operand: TypeAlias = pd.Series | ArrayLike  # a column, an array, a list or a single value
Numbers: TypeAlias = pd.Series | np.ndarray | float  # an operand that is known to be numeric

# On integers these ufuncs can overflow or round, and on booleans they can act as logic.
_INEXACT = {
    np.add,
    np.subtract,
    np.multiply,
    np.power,
    np.square,
    np.negative,
    np.positive,
    np.reciprocal,
    np.floor_divide,
    np.remainder,
    np.fmod,
}
_COMPARISONS = {np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal}
# The names of types that a formula may convert to. None has a width of the user's choosing.
_TYPE_NAME = re.compile(
    r"(u?int|float|U?Int|Float)(8|16|32|64)?|[iuf][1248]|double|str|string|bool|boolean|category|"
    r"object|(datetime|timedelta)64\[\w\w?\]"
)
_MOST_DECIMALS = 308  # the limit on rounding, as 1e308 is the largest power of ten in a float


def kind_of(value: object) -> str:
    """Return NumPy's letter for the type of a column or a single value, such as "f" for floats.

    Python's dates and pandas' periods give "M", as NumPy's dates do, and durations give "m".
    """
    if isinstance(value, datetime.date | datetime.timedelta):
        return "M" if isinstance(value, datetime.date) else "m"
    if isinstance(getattr(value, "dtype", None), pd.PeriodDtype):
        return "M"
    return (value if hasattr(value, "dtype") else np.asarray(value)).dtype.kind


def as_number(value: Any, widen: bool = True) -> Numbers:
    """Return a column, a list or a single value as numbers, and raise a `TypeError` for text.

    Dates become days since 1970, durations become days, and booleans stay booleans. If `widen`,
    NumPy's and pandas' numbers become int64 or float64.
    """
    if type(value) is int and abs(value) >= 2**63:
        return float(value)
    if isinstance(value, list | tuple):
        return np.array([as_number(part, widen) for part in value])
    if isinstance(value, pd.Series) and value.dtype == object:
        value = value.infer_objects()
    kind = kind_of(value)
    if kind in "mM":
        return in_days(value)
    if kind not in "biuf":
        named = f"column {value.name!r}" if getattr(value, "name", None) else "an argument"
        raise TypeError(f"{named} holds text or factor levels, where numbers are needed")
    if kind == "b" or not widen or not hasattr(value, "dtype"):
        return value
    return value.astype(np.float64 if kind == "f" or value.dtype == np.uint64 else np.int64)


def elementwise(
    function: np.ufunc, *args: Operand, widen: bool = True, **options: object
) -> Numbers:
    """Apply a NumPy ufunc to a formula's operands, without the overflow or rounding of integers.

    Arithmetic on integers and booleans is done in float64, and the result is an integer again if
    all its values are whole and below 2⁵³ in size. So True + True is 2, and 2 ** -1 is 0.5. A
    product of booleans stays boolean. Dates count as days, except in comparisons and in sums and
    differences of dates and durations. Adding texts joins them.

    If `widen` is false, or any of the ufunc's `options` (out, where, dtype) is given, NumPy's own
    rules for integers apply.
    """
    if set(options) - {"out", "where", "dtype"} or len(args) != function.nin:
        raise TypeError(f"{function.__name__} takes {function.nin} arguments and no others")
    if "dtype" in options:
        require_type(options["dtype"])
    require_no_growth(*args, *(options.get(name) for name in ("out", "where")))
    kinds = {kind_of(arg) for arg in args}
    keeps_dates = function in (np.add, np.subtract) and kinds <= set("mM")
    joins_texts = function is np.add and all(map(_is_text, args))
    if function in _COMPARISONS or keeps_dates or joins_texts:
        return function(*args, **options)

    numbers = [as_number(arg, widen) for arg in args]
    kinds = {kind_of(number) for number in numbers}
    is_product_of_conditions = function is np.multiply and kinds == {"b"}
    if not widen or options or "f" in kinds or is_product_of_conditions:
        return function(*numbers, **options)
    if function in _INEXACT:
        in_floats = function(*(number * 1.0 for number in numbers))
        is_whole = np.all((np.abs(in_floats) < 2**53) & (in_floats % 1 == 0))
        return in_floats.astype(np.int64) if is_whole else in_floats
    is_logic = any(types.startswith("?") for types in function.types)
    return function(*(number if is_logic else number * 1 for number in numbers))


def _is_text(value: Operand) -> bool:
    """Return whether a value is a string, or a column or an array of strings."""
    return isinstance(value, str) or pd.api.types.infer_dtype(np.ravel(value)) == "string"


def require_no_growth(*args: Operand) -> None:
    """Raise if the arguments would broadcast to an array with more elements than any of them has.

    Shapes (n, 1) and (n,) would give (n, n), so a short formula could exhaust the memory.
    """
    shapes = [np.shape(arg) for arg in args]
    if prod(np.broadcast_shapes(*shapes)) > max(map(prod, shapes)):
        raise TypeError("its arguments have different shapes")


def require_type(dtype: object) -> None:
    """Raise unless `dtype` is a class, or the name of an ordinary type such as "float32".

    A name such as "U1000000", whose every element would be huge, is refused.
    """
    if not isinstance(dtype, type) and not (isinstance(dtype, str) and _TYPE_NAME.fullmatch(dtype)):
        raise TypeError("the type must be one such as float, int, str or 'category'")


def require_decimals(decimals: int) -> None:
    """Raise unless a number of decimal places to round to is between −308 and 308."""
    if not abs(decimals) <= _MOST_DECIMALS:
        raise TypeError(f"a number has at most {_MOST_DECIMALS} decimals")
