"""The bases and rescalings of formulas: formulaic's, with their sizes limited, and R's ns.

Each transform has a `_state`, which it fills from the survey and reuses for new tables.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, basis_spline, natural_cubic_spline, poly
from formulaic.transforms.contrasts import Contrasts
from numpy.typing import ArrayLike

from jaxpoisson.survey.data.formula.arithmetic import Operand, as_number

State = dict[str, Any]  # what a transform learns from the survey, and keeps for new tables

_MOST_COLUMNS = 1000  # the most columns or knots of one basis
_MOST_SPLINE_DEGREE = 20  # the highest degree of a B-spline


@dataclass(frozen=True)
class Categories:
    """A `Categories` marks values as a factor. It is what C(...) in a formula evaluates to.

    Attributes:
        data: The value in each row.
        contrasts: How the factor is coded, in any form that formulaic's `C` takes. None means
            treatment coding.
        levels: The levels in order, or None to take them from the data.
        spans_intercept: Whether a column is dropped when the model already has an intercept.
    """

    data: object
    contrasts: Contrasts | type[Contrasts] | np.ndarray | None = None
    levels: Iterable[object] | None = None
    spans_intercept: bool = True


def polynomial(
    x: pd.Series | np.ndarray, degree: int = 1, raw: bool = False, *, _state: State
) -> FactorValues:
    """Return the polynomial basis poly(x, degree), with `degree` columns and no constant.

    The columns are orthonormal in the fitted table, or are the plain powers of x if `raw`. The
    degree may not exceed that table's number of rows, or 1,000. `_state` keeps the polynomials for
    new tables.
    """
    _require_size("degree", degree, min(_MOST_COLUMNS, _state.setdefault("rows", len(x))))
    return poly(_column(x), degree, raw, _state=_state)


def b_spline(
    x: Operand,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    *args: object,
    **options: object,
) -> FactorValues:
    """Return formulaic's B-spline basis bs(x), after checking its size.

    `df` is the number of columns, and `knots` are the interior knots. There may be at most 1,000 of
    either, and `degree` is at most 20. The other arguments go to formulaic.
    """
    _require_basis(df, knots)
    _require_size("degree", degree, _MOST_SPLINE_DEGREE)
    return basis_spline(_column(x), df, knots, degree, *args, **options)


def cubic_spline(name: str) -> Callable[..., FactorValues]:
    """Return the function for formulaic's cubic spline basis `name`, up to 1,000 df or knots.

    "cr" and "cs" are natural splines, and "cc" is cyclic. If the basis sums to 1 in every row of
    the fitted table, it loses a column beside an intercept, as a factor does.
    """

    def spline(
        x: Operand,
        df: int | None = None,
        knots: ArrayLike | None = None,
        *args: object,
        _state: State,
        **options: object,
    ) -> FactorValues:
        _require_basis(df, knots)
        basis = TRANSFORMS[name](_column(x), df, knots, *args, _state=_state, **options)
        adds_to_one = _state.setdefault("adds to 1", np.allclose(sum(basis.values()), 1))
        return FactorValues(basis, spans_intercept=adds_to_one, drop_field=1)

    return spline


def natural_spline(
    x: Operand, df: int | None = None, knots: ArrayLike | None = None, *, _state: State
) -> FactorValues:
    """Return a natural cubic spline basis that spans the same curves as R's ns(x, df).

    The curves are 0 at the fitted table's least x, and straight beyond its range. Without `knots`,
    there are `df` columns, and df − 1 interior knots at equally spaced quantiles of x. `_state`
    keeps the knots for new tables.
    """
    _require_basis(df, knots)
    x = _column(x)
    if knots is None and "knots" not in _state:
        knots = np.quantile(x, np.linspace(0, 1, (df or 1) + 1)[1:-1])
        if len(np.unique([x.min(), *knots, x.max()])) < len(knots) + 2:
            raise ValueError("its quantiles coincide; give a smaller df, or knots")
    _, *columns = natural_cubic_spline(x, knots=knots, _state=_state).values()
    return FactorValues(dict(enumerate(columns, 1)), kind="numerical")


def rescaling(name: str) -> Callable[..., object]:
    """Return the function for formulaic's transform `name`: "center", "scale" or "standardize".

    The function subtracts the fitted table's mean, and the last two also divide by its standard
    deviation. It converts dates to days, and accepts only single numbers as its settings.
    """

    def rescale(x: object, *args: float, **options: float) -> object:
        if any(np.size(setting) > 1 for setting in (*args, *options.values())):
            raise TypeError("its settings must be single numbers")
        return TRANSFORMS[name](x if isinstance(x, dict) else as_number(x, False), *args, **options)

    return rescale


def _column(x: Operand) -> np.ndarray:
    """Return a transform's argument as an array of floats, and raise unless it is one column."""
    values = np.asarray(as_number(x, widen=False))
    if values.ndim != 1:
        raise TypeError("it takes one column")
    return values if values.dtype.kind == "f" else values.astype(float)


def _require_basis(df: int | None, knots: ArrayLike | None) -> None:
    """Raise if a spline's `df`, or its number of knots, is outside 0 to 1,000."""
    _require_size("df", 0 if df is None else df, _MOST_COLUMNS)
    _require_size("the number of knots", 0 if knots is None else np.size(knots), _MOST_COLUMNS)


def _require_size(name: str, value: int, most: int) -> None:
    """Raise unless `value` is a single number from 0 to `most`. The error calls it `name`."""
    if np.ndim(value) or not 0 <= value <= most:
        raise ValueError(f"{name} must be from 0 to {most:,}")
