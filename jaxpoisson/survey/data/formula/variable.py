"""One variable of a formula, fixed as either numbers or a factor with the survey's levels."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import C

from jaxpoisson.messages import brief, listing
from jaxpoisson.survey.data.column_types import level_codes
from jaxpoisson.survey.data.columns import is_text, require_one_kind, require_rows
from jaxpoisson.survey.data.formula.arithmetic import as_number, kind_of
from jaxpoisson.survey.data.formula.code import Code
from jaxpoisson.survey.data.formula.expression import Expression
from jaxpoisson.survey.data.formula.transforms import Categories

_EXPANDED = (FactorValues, dict, pd.DataFrame)  # values that formulaic splits into columns

# A variable's values in a table: a factor, an array of numbers, or several named columns.
VariableValues: TypeAlias = pd.Categorical | np.ndarray | FactorValues | pd.DataFrame


class Variable:
    """A variable evaluates a column or an expression, such as log(depth), as numbers or a factor.

    The survey, the table being fitted, decides which of the two it is, and what a factor's levels
    are. New tables must agree.

    Attributes:
        code: The parsed column or expression.
        label: The text that names it in the coefficients' names.
        levels: The levels of a factor, or None for numbers.
        in_survey: Its values in the survey: a `pd.Categorical`, or one or several columns of
            numbers.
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
        """Return the values in a new table: numbers, or a categorical with the fitted levels."""
        return self._read(self._expression(table), table.index)

    @property
    def width(self) -> int:
        """Return a factor's number of levels, or a numeric variable's number of columns."""
        if self.levels is not None:
            return len(self.levels)
        values = self.in_survey
        return len(values) if isinstance(values, dict) else int(np.prod(values.shape[1:]))

    @property
    def is_one_column(self) -> bool:
        """Return whether the variable is a single column of numbers."""
        return self.levels is None and self.width == 1 and not isinstance(self.in_survey, dict)

    def finite(self, table: pd.DataFrame) -> np.ndarray:
        """Return a single column of numbers in a table as a vector. Raise unless all are finite."""
        shown = pd.Series(np.ravel(self(table)), table.index, name=self.label)
        remedy = "Check the column and any transform of it, or drop those rows."
        require_rows(shown, np.isfinite(shown.to_numpy()), "finite numbers", remedy)
        return shown.to_numpy()

    def as_columns(self) -> np.ndarray:
        """Return the survey's values with shape (rows, width). A factor gives 0/1 indicators."""
        values = self.in_survey
        if self.levels is not None:
            return np.eye(len(self.levels))[values.codes]
        return np.column_stack(list(values.values()) if isinstance(values, dict) else [values])

    def coded(self, values: VariableValues) -> VariableValues:
        """Attach a factor's contrasts to its values, for formulaic. Numbers are left unchanged."""
        if self._coding is None:
            return values
        return C(values, self._coding.contrasts, spans_intercept=self._coding.spans_intercept)

    def _read(self, values: object, index: pd.Index) -> Any:
        """Convert an expression's result to numbers, or to a categorical with the survey's levels.

        A level that the survey lacked raises an error, which names its row from `index`.
        """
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


def _as_categories(values: object) -> Categories | None:
    """Return an expression's result as `Categories` if it is a factor, and None if it is numeric.

    Text, categorical columns and the results of C(...) are factors. Of nested calls of C, the
    innermost counts.
    """
    if isinstance(values, Categories):
        inner = values.data
        return _as_categories(inner) if isinstance(inner, Categories) else values
    is_factor = not isinstance(values, _EXPANDED) and kind_of(values) in "OUT"
    return Categories(values) if is_factor else None


def _levels(coding: Categories, label: str) -> pd.Index:
    """Return a factor's levels: those given to C(...), or else its categories or sorted values.

    `label` names the factor in the error if its levels are not distinct, even as text.
    """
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


def _numbers(values: object, label: str) -> VariableValues:
    """Return an expression's result as an array of floats, or unchanged if it is a named basis.

    A named basis is a dict, a data frame or formulaic's `FactorValues`. `label` names the variable
    in the error for values that are not real numbers.
    """
    if isinstance(values, _EXPANDED):
        return values
    try:
        return np.asarray(as_number(values), float)
    except (TypeError, ValueError):
        raise ValueError(f"{brief(label)} must give real numbers.") from None
