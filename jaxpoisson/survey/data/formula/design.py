"""One side of a formula as a matrix."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Term

from jaxpoisson.memory import require_memory
from jaxpoisson.messages import brief, one_line
from jaxpoisson.silence import warnings_ignored
from jaxpoisson.survey.data.columns import column, require_rows
from jaxpoisson.survey.data.formula.penalised import Groups, Smooth
from jaxpoisson.survey.data.formula.rank import (
    Aliases,
    redundant_columns,
    require_full_rank,
    too_many_coefficients,
)
from jaxpoisson.survey.data.formula.syntax import Formula, Side
from jaxpoisson.survey.data.formula.variable import Variable

_SPARE_COLUMNS = 2000  # that an interaction may have before its empty cells are dropped
_MOST_CROSSED = 8  # factors in one term


@dataclass(frozen=True)
class Cells:
    """The rows of the survey, grouped by the levels of one or several factors."""

    codes: np.ndarray  # a number from 0 for each row
    factors: Mapping[str, pd.Categorical]

    def name(self, row: int) -> str:
        """The cell that a row is in."""
        return ", ".join(f"{label} = {values[row]}" for label, values in self.factors.items())


class Design:
    """The terms of a formula, with the factor coding and transforms learnt from a survey.

    Args:
        side: The terms.
        survey: The table.
        most_columns: A limit on the matrix, before any are dropped.

    Attributes:
        names: Of the coefficients.
        terms: The term of each, or "" for the intercept.
        blocks: The curves and groups. Their columns come last, and the penalised ones last of all.
        n_plain: The number of columns with no penalty.
        dropped: The names of those that empty cells of an interaction leave undetermined.
        in_survey: The survey's matrix, and its offset or None.
    """

    def __init__(self, side: Side, survey: pd.DataFrame, most_columns: int | None = None) -> None:
        self.side, self._terms = side, list(side.terms)
        self._offsets = [Variable(code, survey) for code in side.offsets]
        if any(offset.levels is not None or offset.width != 1 for offset in self._offsets):
            raise ValueError("an offset takes one column of numbers.")
        most = max(len(survey), _SPARE_COLUMNS) if most_columns is None else most_columns
        self._variables: dict[str, Variable] = {}
        for label, code in side.codes.items():
            self._variables[label] = Variable(code, survey)
            if (least := sum(v.width - 1 for v in self._variables.values())) > most:
                raise too_many_coefficients(least, len(survey))
        self._require_modest(len(survey), most)

        values = {label: variable.in_survey for label, variable in self._variables.items()}
        names, matrix, owners = self._expand(values, survey.index)
        self._kept = np.ones(len(names), bool)
        if sparse := [term for term in self._terms if self._has_empty_cell(term)]:
            self._kept = ~(redundant_columns(matrix) & [term in sparse for term in owners])
        self.names = tuple(name for name, kept in zip(names, self._kept, strict=True) if kept)
        self.dropped = tuple(name for name, kept in zip(names, self._kept, strict=True) if not kept)
        self.terms = tuple(":".join(self._labels(term)) for term in compress(owners, self._kept))
        if self.dropped:
            matrix, lost = matrix[:, self._kept], matrix[:, ~self._kept]
            self._aliases = Aliases.of(matrix, lost)
        offset = _offset([variable.in_survey for variable in self._offsets], self._offsets, survey)

        self._penalised = [(Groups if x.is_group else Smooth)(x, survey) for x in side.penalised]
        self.blocks = [block for term in self._penalised for block in term.blocks]
        extra = [(name, block.label) for block in self.blocks for name in block.plain]
        self.n_plain = len(self.names) + len(extra)
        extra += [(name, block.label) for block in self.blocks for name in block.penalised]
        if (width := len(self.names) + len(extra)) > (most_columns or 3 * most):
            raise too_many_coefficients(width, len(survey))
        if len(labels := [block.label for block in self.blocks]) > len(set(labels)):
            raise ValueError(f"the formula has {brief(max(labels, key=labels.count))} twice.")
        self.names += tuple(name for name, _ in extra)
        self.terms += tuple(label for _, label in extra)
        self.in_survey = self._with_penalised(matrix, survey), offset

    def __call__(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray | None]:
        """The matrix for another table, and its offset or None."""
        values = {label: variable(table) for label, variable in self._variables.items()}
        matrix = self._expand(values, table.index)[1]
        if self.dropped:
            matrix, lost = matrix[:, self._kept], matrix[:, ~self._kept]
            self._require_surveyed(matrix, lost, values, table.index)
        offset = _offset([offset(table) for offset in self._offsets], self._offsets, table)
        return self._with_penalised(matrix, table), offset

    def levels(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """For each group term, the numbers of a table's levels."""
        return {x.label: x.levels(table) for x in self._penalised if isinstance(x, Groups)}

    @property
    def factor_columns(self) -> set[str]:
        """The columns that go into factors."""
        codes = (self.side.codes[k] for k, v in self._variables.items() if v.levels is not None)
        names = {name for code in codes for name in code.columns.values()}
        return names.union(*(term.factor_columns for term in self._penalised))

    def containing(self, term: str) -> list[str]:
        """The interactions that contain a term, however its variables are spelt in them."""
        variables = {":".join(self._labels(x)): self._labels(x) for x in self._terms}
        return [
            other
            for other, labels in variables.items()
            if len(labels) > len(variables[term])
            and all(any(self._is_same(a, b) for b in labels) for a in variables[term])
        ]

    def cells(self) -> Iterator[Cells]:
        """The groups that each term's factors make. Numbers with two values count as a factor."""
        seen = set()
        for term in self._terms:
            found = {label: self._as_factor(label) for label in self._labels(term)}
            factors = {label: values for label, values in found.items() if values is not None}
            if factors and frozenset(factors) not in seen:
                seen.add(frozenset(factors))
                codes = np.zeros(len(self.in_survey[0]), np.int64)
                for values in factors.values():
                    codes = pd.factorize(codes * len(values.categories) + values.codes, True)[0]
                yield Cells(codes, factors)

    def _with_penalised(self, matrix: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        if not self._penalised:
            return matrix
        plain, penalised = zip(*(x for term in self._penalised for x in term(table)), strict=True)
        return np.hstack([matrix, *plain, *penalised])

    def _as_factor(self, label: str) -> pd.Categorical | None:
        variable = self._variables[label]
        values = variable.in_survey
        if variable.levels is not None:
            return values
        if isinstance(values, dict) or values.ndim > 1:
            return None
        low, high = values.min(), values.max()
        if low == high or not ((values == low) | (values == high)).all():
            return None
        return pd.Categorical.from_codes((values == high) * 1, [_plain(low), _plain(high)])

    def _is_same(self, first: str, second: str) -> bool:
        """Whether two variables are one, as gear and C(gear) are, or depth and scale(depth)."""
        variables = self._variables[first], self._variables[second]
        a, b = ({*variable.code.columns.values()} for variable in variables)
        if first == second or a != b:
            return first == second
        columns = [variable.as_columns() for variable in variables]
        constant = np.ones((len(columns[0]), 1))
        ranks = {
            int((~redundant_columns(np.hstack([constant, *parts]))).sum())
            for parts in (columns[:1], columns[1:], columns)
        }
        return len(ranks) == 1

    def _labels(self, term: Term) -> list[str]:
        return [factor.expr for factor in term.factors if factor.eval_method.value == "lookup"]

    def _has_empty_cell(self, term: Term) -> bool:
        if len(term.factors) < 2:
            return False
        found = (self._as_factor(label) for label in self._labels(term))
        factors = [values for values in found if values is not None]
        occupied = len(set(zip(*(values.codes.tolist() for values in factors), strict=True)))
        return len(factors) > 1 and occupied < prod(len(values.categories) for values in factors)

    def _require_modest(self, rows: int, most: int) -> None:
        """Refuse a matrix that is too large before it is made, by lower bounds on its width."""
        least, each = 0, []
        for term in self._terms:
            variables = [self._variables[label] for label in self._labels(term)]
            if sum(v.levels is not None or v.width > 1 for v in variables) > _MOST_CROSSED:
                raise ValueError(f"an interaction may cross at most {_MOST_CROSSED} factors.")
            least = max(least, prod(v.width for v in variables) - 1)
            each.append(prod(max(v.width - 1, v.levels is None) for v in variables))
        least = max(least, sum(each))
        if least > most:
            raise too_many_coefficients(least, rows)
        require_memory(32 * rows * least, "The design matrix", "Use fewer terms or levels.")

    def _is_plain(self) -> bool:
        one_each = all(len(term.factors) == 1 for term in self._terms)
        values = (variable.in_survey for variable in self._variables.values())
        return one_each and all(type(x) is np.ndarray and x.ndim == 1 for x in values)

    def _expand(
        self, values: Mapping[str, Any], index: pd.Index
    ) -> tuple[list[str], np.ndarray, list[Term]]:
        """The name of each column, the matrix, and the term that each column belongs to."""
        if self._is_plain():  # formulaic takes longer over these than the whole of a small fit does
            labels = [self._labels(term) for term in self._terms]
            names, owners = [own[0] if own else "Intercept" for own in labels], self._terms
            matrix = np.ones((len(index), len(names)), order="F")
            for k, own in enumerate(labels):
                matrix[:, k] = values[own[0]] if own else 1
        else:
            names, matrix, owners = self._multiply_out(values, len(index))
        for name, entries in zip(names, matrix.T, strict=True):
            _require_finite(entries, name, index)
        return names, matrix, owners

    def _multiply_out(
        self, values: Mapping[str, Any], rows: int
    ) -> tuple[list[str], np.ndarray, list[Term]]:
        context = {label: self._variables[label].coded(x) for label, x in values.items()}
        try:
            with np.errstate(all="ignore"), warnings_ignored():
                result: Any = SimpleFormula(self._terms).get_model_matrix(
                    pd.DataFrame(index=range(rows)), context, output="numpy", na_action="ignore"
                )
            structure = result.model_spec.structure
            names = [name for part in structure for name in part.columns]
            matrix = np.asarray(result, float).reshape(rows, len(names))
        except Exception as error:  # contrasts that do not suit their factor fail in many ways
            raise ValueError(f"cannot code the formula's terms: {one_line(str(error))}") from None
        return names, matrix, [part.term for part in structure for _ in part.columns]

    def _require_surveyed(
        self, matrix: np.ndarray, lost: np.ndarray, values: Mapping[str, Any], index: pd.Index
    ) -> None:
        """The dropped columns must follow from the others, as they did in the survey."""
        wrong = ~self._aliases.hold(matrix, lost)
        if wrong.any():
            row = int(wrong.argmax())
            factors = {k: x for k, x in values.items() if isinstance(x, pd.Categorical)}
            cell = f" ({Cells(wrong, factors).name(row)})" if factors else ""
            raise ValueError(
                f"row {index[row]}{cell} is in a cell of an interaction that the survey says "
                "nothing about. Drop such rows, or fit without that interaction."
            )


def predictor_design(side: Side, survey: pd.DataFrame, most_columns: int | None = None) -> Design:
    """The design of a linear predictor, whose coefficients must all be determined."""
    design = Design(side, survey, most_columns)
    require_full_rank(design.names[: design.n_plain], design.in_survey[0][:, : design.n_plain])
    return design


def response(formula: Formula, text: str, table: pd.DataFrame) -> pd.Series:
    """The column, or the expression, on the left of the formula."""
    left = formula.left
    if left is None or len(left.terms) != 1 or left.offsets or left.penalised or not left.codes:
        raise ValueError(
            f"the formula needs one column of counts on its left, as in 'count ~ 1'; got "
            f"{brief(text, 200)}. For several columns at the same sites use fit_many."
        )
    names = [code.column for code in left.codes.values()]
    if len(left.terms[0].factors) == 1 and names[0] is not None:
        return column(table, names[0], "the formula")
    design = Design(left, table)
    if len(design.names) != 1:
        raise ValueError(f"the left of the formula {brief(text, 200)} must give numbers.")
    return pd.Series(design.in_survey[0][:, 0], table.index, name=design.names[0])


def _plain(number: float) -> float | int:
    return int(number) if number.is_integer() else float(number)


def _offset(values: list[Any], variables: list[Variable], table: pd.DataFrame) -> np.ndarray | None:
    for entries, variable in zip(values, variables, strict=True):
        _require_finite(np.ravel(entries), variable.label, table.index)
    return np.sum([np.ravel(entries) for entries in values], axis=0) if values else None


def _require_finite(values: np.ndarray, name: str, index: pd.Index) -> None:
    good = np.isfinite(values)
    if not good.all():
        remedy = "Check the column and any transform of it, or drop those rows."
        require_rows(pd.Series(values, index, name=name), good, "finite numbers", remedy)
