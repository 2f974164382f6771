"""The design matrix and offset of one side of a formula, for the survey and for new tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from math import prod

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Term

from jaxpoisson.memory import require_memory
from jaxpoisson.messages import brief, one_line
from jaxpoisson.silence import warnings_ignored
from jaxpoisson.survey.data.columns import require_rows
from jaxpoisson.survey.data.formula.blocks import CURVE, Block
from jaxpoisson.survey.data.formula.groups import Groups
from jaxpoisson.survey.data.formula.rank import (
    Aliases,
    redundant_columns,
    require_full_rank,
    too_many_coefficients,
)
from jaxpoisson.survey.data.formula.smooths import Smooth
from jaxpoisson.survey.data.formula.syntax import Side
from jaxpoisson.survey.data.formula.variable import Variable, VariableValues

_SPARE_COLUMNS = 2000  # the width allowed before empty cells are dropped, even with fewer rows
_MOST_CROSSED = 8  # the most factors, or bases of several columns, in one interaction


@dataclass(frozen=True)
class Cells:
    """The cells of a cross-classification group the survey's rows by the levels of some factors."""

    codes: np.ndarray  # the number of each row's cell, from 0
    factors: Mapping[str, pd.Categorical]  # each factor's values in all rows, by its label

    def name(self, row: int) -> str:
        """Describe the cell of the row at this position, as in "gear = trawl, year = 2020"."""
        return ", ".join(f"{label} = {values[row]}" for label, values in self.factors.items())


class Design:
    """A design builds the design matrix of one side of a formula, for the survey or a new table.

    It learns the factor levels, knots and other state of its terms from the survey, which is the
    table being fitted, and reuses them when it is called on a new table. The ordinary terms'
    columns come first, then the linear parts of smooths, and last the ridge-penalised columns of
    smooths and group terms.

    Args:
        side: The parsed terms.
        survey: The table to learn from.
        most_columns: The most columns allowed. By default the ordinary terms may have about
            max(rows, 2000) before those of empty cells are dropped, and the whole matrix three
            times that.

    Attributes:
        names: The name of each column's coefficient.
        terms: The label of each column's term, or "" for the intercept.
        blocks: A `Block` with the coefficients' names for each smooth and each group term.
        n_unpenalised: The number of columns with no penalty, which come first.
        dropped: The names of the coefficients that are left out because empty cells of an
            interaction make them inestimable.
        in_survey: The survey's matrix, with shape (rows, coefficients), and its offset, with shape
            (rows,), or None.
    """

    def __init__(self, side: Side, survey: pd.DataFrame, most_columns: int | None = None) -> None:
        self.side, self._terms = side, list(side.terms)
        self._offsets = [Variable(code, survey) for code in side.offsets]
        if any(offset.levels is not None or offset.width != 1 for offset in self._offsets):
            raise ValueError("an offset takes one column of numbers.")
        most_width = max(len(survey), _SPARE_COLUMNS) if most_columns is None else most_columns
        self._variables: dict[str, Variable] = {}
        for label, code in side.codes.items():
            self._variables[label] = Variable(code, survey)
            if (least_width := sum(v.width - 1 for v in self._variables.values())) > most_width:
                raise too_many_coefficients(least_width, len(survey))
        self._require_size(len(survey), most_width)

        values = {label: variable.in_survey for label, variable in self._variables.items()}
        names, matrix, owners = self._expand(values, survey.index)
        self._kept = np.ones(len(names), bool)
        if incomplete_terms := [term for term in self._terms if self._has_empty_cell(term)]:
            self._kept = ~(
                redundant_columns(matrix) & [term in incomplete_terms for term in owners]
            )
        self.names = tuple(name for name, kept in zip(names, self._kept, strict=True) if kept)
        self.dropped = tuple(name for name, kept in zip(names, self._kept, strict=True) if not kept)
        self.terms = tuple(":".join(self._labels(term)) for term in compress(owners, self._kept))
        if self.dropped:
            matrix, lost = matrix[:, self._kept], matrix[:, ~self._kept]
            self._aliases = Aliases.of(matrix, lost)
        offset = _offset([variable.in_survey for variable in self._offsets], self._offsets, survey)

        self._penalised = [(Groups if x.is_group else Smooth)(x, survey) for x in side.penalised]
        self.blocks = self._without_overlaps(matrix, survey)
        extra = [(name, block.label) for block in self.blocks for name in block.unpenalised]
        self.n_unpenalised = len(self.names) + len(extra)
        extra += [(name, block.label) for block in self.blocks for name in block.penalised]
        if (width := len(self.names) + len(extra)) > (most_columns or 3 * most_width):
            raise too_many_coefficients(width, len(survey))
        if len(labels := [block.label for block in self.blocks]) > len(set(labels)):
            raise ValueError(f"the formula has {brief(max(labels, key=labels.count))} twice.")
        self.names += tuple(name for name, _ in extra)
        self.terms += tuple(label for _, label in extra)
        self.in_survey = self._with_penalised(matrix, survey), offset

    def __call__(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a new table's design matrix, (rows, coefficients), and offset, (rows,) or None."""
        values = {label: variable(table) for label, variable in self._variables.items()}
        matrix = self._expand(values, table.index)[1]
        if self.dropped:
            matrix, lost = matrix[:, self._kept], matrix[:, ~self._kept]
            self._require_estimable(matrix, lost, values, table.index)
        offset = _offset([offset(table) for offset in self._offsets], self._offsets, table)
        return self._with_penalised(matrix, table), offset

    def levels(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """Return the index of each row's level in each group term, by its label.

        The fitted levels count from 0, and new levels get higher indices. Every row gets −1 if the
        table lacks one of the term's columns.
        """
        return {x.label: x.levels(table) for x in self._penalised if isinstance(x, Groups)}

    def group_covariates(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """Return the `Groups.covariates` of a table for each group term, by its label."""
        return {x.label: x.covariates(table) for x in self._penalised if isinstance(x, Groups)}

    @property
    def factor_columns(self) -> set[str]:
        """Return the names of the columns that go into factors, group terms or a smooth's by=."""
        codes = (self.side.codes[k] for k, v in self._variables.items() if v.levels is not None)
        names = {name for code in codes for name in code.columns.values()}
        return names.union(*(term.factor_columns for term in self._penalised))

    def containing(self, term: str) -> list[str]:
        """Return the labels of the higher-order interactions that contain the term labelled `term`.

        Two variables count as the same if they read the same columns and, with a constant, span the
        same space. So "gear" is contained in "C(gear):depth".
        """
        variables = {":".join(self._labels(x)): self._labels(x) for x in self._terms}
        return [
            other
            for other, labels in variables.items()
            if len(labels) > len(variables[term])
            and all(any(self._is_same(a, b) for b in labels) for a in variables[term])
        ]

    def tied_to_origin(self) -> list[tuple[str, Variable]]:
        """Return each term's label and covariate for which adding a constant changes the model.

        For an ordinary term that is so if the formula lacks what the covariate multiplies, as
        `gear:year` does without `gear`.
        """
        found = [(x.label, covariate) for x in self._penalised for covariate in x.tied_to_origin]
        terms = [self._labels(term) for term in self._terms]
        known = self.in_survey[0][:, : self.n_unpenalised]
        values = {label: variable.in_survey for label, variable in self._variables.items()}
        for label, variable in self._variables.items():
            lacking = [x for x in terms if label in x and {*x} - {label} not in map(set, terms)]
            if variable.is_one_column and lacking:
                centred = values | {label: values[label] - values[label].mean()}
                moved = self._expand(centred, pd.RangeIndex(len(known)))[1][:, self._kept]
                if not Aliases.of(known, moved).hold(known, moved).all():
                    found.append((":".join(lacking[0]), variable))
        return found

    def cells(self) -> Iterator[Cells]:
        """Yield the cross-classification of the survey's rows by the factors of each term.

        A numeric variable with exactly two values counts as a factor. A set of factors that several
        terms share is yielded once.
        """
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
        """Append a table's columns of smooths and groups to `matrix`, that of its ordinary terms.

        All the unpenalised columns come before the penalised ones.
        """
        if not self._penalised:
            return matrix
        unpenalised, penalised = zip(
            *(x for term in self._penalised for x in term(table)), strict=True
        )
        return np.hstack([matrix, np.hstack(unpenalised)[:, self._kept_linear], *penalised])

    def _without_overlaps(self, matrix: np.ndarray, survey: pd.DataFrame) -> list[Block]:
        """Return the penalised terms' blocks, less the linear columns that other terms span.

        In `depth + s(year, by=depth)` or `s(a) + te(a, b)`, both terms hold the same straight line.
        The surface or the varying coefficient then leaves it to the other term, as the last level
        does in `s(a) + s(a, by=gear)`. `matrix` holds the ordinary terms in the `survey`. The mask
        of the columns that stay is kept for new tables.
        """
        blocks = [block for term in self._penalised for block in term.blocks]
        precedence = np.array([x.precedence for x in blocks for _ in x.unpenalised], int)
        self._kept_linear = precedence == CURVE
        if not self._kept_linear.all():
            smooths = (term for term in self._penalised if isinstance(term, Smooth))
            linear = np.hstack([part for term in smooths for part, _ in term(survey)])
            order = np.argsort(precedence, kind="stable")
            is_redundant = redundant_columns(np.hstack([matrix, linear[:, order]]))
            self._kept_linear[order] |= ~is_redundant[-len(order) :]
        kept = iter(self._kept_linear)
        return [x._replace(unpenalised=[n for n in x.unpenalised if next(kept)]) for x in blocks]

    def _as_factor(self, label: str) -> pd.Categorical | None:
        """Return a variable's values in the survey as a factor, or None if it cannot be one.

        A single numeric column with exactly two values becomes a factor with those levels.
        """
        variable = self._variables[label]
        values = variable.in_survey
        if variable.levels is not None:
            return values
        if isinstance(values, dict) or values.ndim > 1:
            return None
        low, high = values.min(), values.max()
        if low == high or not ((values == low) | (values == high)).all():
            return None
        return pd.Categorical.from_codes(
            (values == high) * 1, [_int_if_whole(low), _int_if_whole(high)]
        )

    def _is_same(self, first: str, second: str) -> bool:
        """Return whether the variables with these two labels are equivalent in the survey.

        They are if they read the same columns and, together with a constant, span the same space.
        So gear and C(gear) are equivalent, as are depth and scale(depth).
        """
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
        """Return the labels of the variables that a term multiplies. The intercept has none."""
        return [factor.expr for factor in term.factors if factor.eval_method.value == "lookup"]

    def _has_empty_cell(self, term: Term) -> bool:
        """Return whether a term crosses factors with a combination of levels that no row has."""
        if len(term.factors) < 2:
            return False
        found = (self._as_factor(label) for label in self._labels(term))
        factors = [values for values in found if values is not None]
        occupied = len(set(zip(*(values.codes.tolist() for values in factors), strict=True)))
        return len(factors) > 1 and occupied < prod(len(values.categories) for values in factors)

    def _require_size(self, rows: int, most: int) -> None:
        """Raise, before the matrix is built, if it would exceed `most` columns or the memory.

        The check uses lower bounds on the width, and `rows` is the matrix's height. It also refuses
        an interaction of more than 8 factors or bases of several columns.
        """
        least, term_widths = 0, []
        for term in self._terms:
            variables = [self._variables[label] for label in self._labels(term)]
            if sum(v.levels is not None or v.width > 1 for v in variables) > _MOST_CROSSED:
                raise ValueError(f"an interaction may cross at most {_MOST_CROSSED} factors.")
            least = max(least, prod(v.width for v in variables) - 1)
            term_widths.append(prod(max(v.width - 1, v.levels is None) for v in variables))
        least = max(least, sum(term_widths))
        if least > most:
            raise too_many_coefficients(least, rows)
        require_memory(32 * rows * least, "The design matrix", "Use fewer terms or levels.")

    def _needs_no_coding(self) -> bool:
        """Return whether every term is the intercept or one numeric column, with no contrasts."""
        one_each = all(len(term.factors) == 1 for term in self._terms)
        values = (variable.in_survey for variable in self._variables.values())
        return one_each and all(type(x) is np.ndarray and x.ndim == 1 for x in values)

    def _expand(
        self, values: Mapping[str, VariableValues], index: pd.Index
    ) -> tuple[list[str], np.ndarray, list[Term]]:
        """Build the ordinary terms' columns from each variable's `values`, keyed by its label.

        An entry that is not finite raises an error, which names its row from `index`.

        Returns:
            The name of each column; the matrix, with shape (rows, columns), before any column is
            dropped; and the term that each column belongs to.
        """
        if self._needs_no_coding():  # formulaic would take longer than a whole small fit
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
        self, values: Mapping[str, VariableValues], rows: int
    ) -> tuple[list[str], np.ndarray, list[Term]]:
        """Have formulaic code the factors among `values`, and multiply out their interactions.

        Returns:
            The name of each column; the matrix, with shape (rows, columns); and the term that each
            column belongs to.
        """
        context = {label: self._variables[label].coded(x) for label, x in values.items()}
        try:
            with np.errstate(all="ignore"), warnings_ignored():
                result = SimpleFormula(self._terms).get_model_matrix(
                    pd.DataFrame(index=range(rows)), context, output="numpy", na_action="ignore"
                )
        except Exception as error:  # contrasts that do not suit their factor fail in many ways
            raise ValueError(f"cannot code the formula's terms: {one_line(str(error))}") from None
        structure = result.model_spec.structure
        names = [name for part in structure for name in part.columns]
        matrix = np.asarray(result, float).reshape(rows, len(names))
        return names, matrix, [part.term for part in structure for _ in part.columns]

    def _require_estimable(
        self,
        matrix: np.ndarray,
        lost: np.ndarray,
        values: Mapping[str, VariableValues],
        index: pd.Index,
    ) -> None:
        """Raise if a new row is in a cell of an interaction for which the mean is not estimable.

        A row is estimable if its dropped columns, `lost`, are the same linear combination of its
        kept columns, `matrix`, as they were in the survey. `values` and `index` serve to name the
        cell and the row.
        """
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
    """Return the `Design` of a linear predictor, and raise if unpenalised columns are collinear."""
    design = Design(side, survey, most_columns)
    require_full_rank(
        design.names[: design.n_unpenalised], design.in_survey[0][:, : design.n_unpenalised]
    )
    return design


def _int_if_whole(number: float) -> float | int:
    """Return a whole number as an int and any other as a float, so that a level 2.0 prints as 2."""
    return int(number) if number.is_integer() else float(number)


def _offset(
    values: list[np.ndarray], variables: list[Variable], table: pd.DataFrame
) -> np.ndarray | None:
    """Return the sum of the offset terms, with shape (rows,), or None if there are none.

    `values` has the values of each of `variables` in `table`. All must be finite.
    """
    for entries, variable in zip(values, variables, strict=True):
        _require_finite(np.ravel(entries), variable.label, table.index)
    return np.sum([np.ravel(entries) for entries in values], axis=0) if values else None


def _require_finite(values: np.ndarray, name: str, index: pd.Index) -> None:
    """Raise unless all values of the column `name` are finite, naming the bad row from `index`."""
    good = np.isfinite(values)
    if not good.all():
        remedy = "Check the column and any transform of it, or drop those rows."
        require_rows(pd.Series(values, index, name=name), good, "finite numbers", remedy)
