"""A term's values as what formulaic multiplies out: numbers, or a factor with fixed levels."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import C

from jaxpoisson.messages import brief, listing
from jaxpoisson.survey.data.columns import is_text, require_one_kind
from jaxpoisson.survey.data.formula.arithmetic import as_number, kind_of
from jaxpoisson.survey.data.formula.code import Code
from jaxpoisson.survey.data.formula.expression import Expression
from jaxpoisson.survey.data.formula.transforms import Categories
from jaxpoisson.survey.data.kinds import level_codes

_EXPANDED = (FactorValues, dict, pd.DataFrame)  # values that formulaic splits into columns


class Variable:
    """A column or an expression, which stays a factor or numbers, as it was in the survey.

    Attributes:
        levels: Those of a factor, or else None.
        in_survey: Its values there: a `pd.Categorical`, or one or several columns of numbers.
    """

    def __init__(self, code: Code, survey: pd.DataFrame) -> None:
        self.code, self.label, self._expression = code, code.label, Expression(code, survey)
        values, self.levels = self._expression.in_survey, None
        if code.column is not None and is_text(values):
            require_one_kind(values.set_axis(survey.index))
        self._coding = _as_categories(values)
        if self._coding is not None:
            self.levels = _levels(self._coding, self.label)
        self.in_survey = self._read(values, survey.index)

    def __call__(self, table: pd.DataFrame) -> Any:
        """Its values in another table."""
        return self._read(self._expression(table), table.index)

    @property
    def width(self) -> int:
        """Its number of levels or of columns."""
        if self.levels is not None:
            return len(self.levels)
        values = self.in_survey
        return len(values) if isinstance(values, dict) else int(np.prod(values.shape[1:]))

    def as_columns(self) -> np.ndarray:
        """Its values in the survey as a matrix. A factor has an indicator for each level."""
        values = self.in_survey
        if self.levels is not None:
            return np.eye(len(self.levels))[values.codes]
        return np.column_stack(list(values.values()) if isinstance(values, dict) else [values])

    def coded(self, values: Any) -> Any:
        """Its values with their contrasts."""
        if self._coding is None:
            return values
        return C(values, self._coding.contrasts, spans_intercept=self._coding.spans_intercept)

    def _read(self, values: Any, index: pd.Index) -> Any:
        if self.levels is None:
            return _numbers(values, self.label)
        data = pd.Series((_as_categories(values) or Categories(values)).data)
        codes = level_codes(data, self.levels)
        if codes.min() < 0:
            row = codes.argmin()
            raise ValueError(
                f"{brief(self.label)} has a factor level that the fit has no coefficient for: "
                f"{brief(data.iloc[row])}, in row {index[row]}. Drop such rows, or recode them to "
                f"one of {listing(self.levels)}."
            )
        return pd.Categorical.from_codes(codes, self.levels)


def _as_categories(values: Any) -> Categories | None:
    if isinstance(values, Categories):
        inner = values.data
        return _as_categories(inner) if isinstance(inner, Categories) else values
    is_factor = not isinstance(values, _EXPANDED) and kind_of(values) in "OUT"
    return Categories(values) if is_factor else None


def _levels(coding: Categories, label: str) -> pd.Index:
    try:
        given = None if coding.levels is None else list(coding.levels)
        levels = pd.CategoricalDtype(given).categories
        if levels is None:
            levels = pd.Series(coding.data).astype("category").cat.categories
    except (TypeError, ValueError, NotImplementedError):
        raise ValueError(f"{brief(label)} needs one column, and distinct levels.") from None
    if len(set(map(str, levels))) < len(levels):
        raise ValueError(f"{brief(label)} has a level both as a number and as text; convert it.")
    return levels


def _numbers(values: Any, label: str) -> Any:
    if isinstance(values, _EXPANDED):
        return values
    try:
        return np.asarray(as_number(values), float)
    except (TypeError, ValueError):
        raise ValueError(f"{brief(label)} must give real numbers.") from None
