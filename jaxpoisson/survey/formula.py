"""From a formula and a table to a design matrix."""

import ast
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.utils.code import sanitize_variable_names

from jaxpoisson.survey.columns import (
    column,
    is_text,
    no_such_column,
    numbers,
    require_one_kind,
    require_rows,
)

_MODULES = ("np", "contr")
_COLLINEAR = 1e-10  # what is left of a unit column once those before it are taken out


@lru_cache(maxsize=64)
def parse(formula: str) -> tuple[SimpleFormula | None, SimpleFormula]:
    """The left side, if there is one, and the right side."""
    try:
        parsed: Any = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"cannot read the formula {formula!r}: {error}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not isinstance(right, SimpleFormula):
        raise ValueError(f"the formula {formula!r} has several parts; write it as 'count ~ a + b'.")
    return left, right


@lru_cache(maxsize=64)
def variables(formula: str) -> tuple[str, ...]:
    """The names in a formula that may be columns. formulaic's own list misses some."""
    parse(formula)
    names = []
    for token in tokenize(formula):
        if token.kind is Token.Kind.NAME:
            names.append(token.token)
        elif token.kind is Token.Kind.PYTHON:
            tree, aliases = python_term(token.token)
            calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
            found = {node for node in ast.walk(tree) if isinstance(node, ast.Name)}
            found -= {call.func for call in calls}
            names += [aliases.get(node.id, node.id) for node in found if node.id not in _MODULES]
            quoted = (arg for call in calls if ast.unparse(call.func) == "Q" for arg in call.args)
            names += [str(arg.value) for arg in quoted if isinstance(arg, ast.Constant)]
    return tuple(sorted(set(names)))


def python_term(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree of a term, and the column that each name in backticks stands for."""
    aliases: dict[str, str] = {}
    return ast.parse(sanitize_variable_names(text, {}, aliases).strip(), mode="eval").body, aliases


def response(formula: str, table: pd.DataFrame) -> pd.Series:
    """The column, or the expression, on the left of the formula."""
    left = parse(formula)[0]
    if left is None or len(left) != 1:
        raise ValueError(
            f"the formula needs one column of counts on its left, as in 'count ~ 1'; got "
            f"{formula!r}. For several columns at the same sites use fit_many."
        )
    if plain := _plain_names(left):
        return column(table, plain[0], "the formula")
    names, matrix, _ = _evaluate(left, table)
    if len(names) != 1:
        raise ValueError(f"the left of the formula {formula!r} must give numbers, not categories.")
    return pd.Series(matrix[:, 0], table.index, name=names[0])


@dataclass(frozen=True)
class Design:
    """The right side of a formula, with the factor coding and transforms learnt from a table."""

    names: tuple[str, ...]
    spec: ModelSpec | None  # None if the names are just numeric columns and the intercept

    @staticmethod
    def learn(terms: SimpleFormula, table: pd.DataFrame) -> tuple["Design", np.ndarray]:
        """The design and its matrix."""
        for factor in {
            f for term in terms for f in term.factors if f.eval_method.value == "lookup"
        }:
            values = column(table, factor.expr, "the formula")
            if is_text(values):
                require_one_kind(values)
        plain = _plain_names(terms)
        if plain is not None and all(
            name == "Intercept" or column(table, name, "the formula").dtype.kind in "iuf"
            for name in plain
        ):
            # formulaic takes longer over these than the whole of a small fit does.
            design = Design(tuple(plain), None)
            matrix = design.apply(table)
        else:
            names, matrix, spec = _evaluate(terms, table)
            design = Design(names, spec)
        require_full_rank(design.names, matrix)
        return design, matrix

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        """The matrix for a table."""
        if self.spec is not None:
            return _evaluate(self.spec, table)[1]
        matrix = np.ones((len(table), len(self.names)), order="F")
        for k, name in enumerate(self.names):
            if name != "Intercept":
                matrix[:, k] = numbers(column(table, name, "the formula"))
        return matrix


def _plain_names(terms: SimpleFormula) -> list[str] | None:
    """The column names, if every term is a bare column or the intercept."""
    names = []
    for term in terms:
        factor, *others = term.factors
        kind = factor.eval_method.value
        if others or not (kind == "lookup" or factor.expr == "1") or factor.expr == "Intercept":
            return None
        names.append(factor.expr if kind == "lookup" else "Intercept")
    return names


def _evaluate(
    source: SimpleFormula | ModelSpec, table: pd.DataFrame
) -> tuple[tuple[str, ...], np.ndarray, ModelSpec]:
    if isinstance(source, ModelSpec):
        _require_same_kinds(source, table)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            result: Any = source.get_model_matrix(
                table.reset_index(drop=True), context={}, output="numpy", na_action="ignore"
            )
    except DataMismatchWarning as warning:
        levels = str(warning).partition("{")[2].rpartition("}")[0]
        raise ValueError(
            f"the table has a factor level that the fit has no coefficient for: {levels}. "
            "Drop those rows, or recode them to a level of the fitted data."
        ) from None
    except FormulaicError as error:
        absent = re.search(r"name '(.+?)' is not defined", str(error))
        if absent and f"{absent[1]}(" not in str(error):
            raise no_such_column(table, absent[1], "the formula") from None
        raise ValueError(f"cannot evaluate the formula: {error}") from None
    names = tuple(result.model_spec.column_names)
    matrix = np.asarray(result, float).reshape(len(table), len(names))
    for name, values in zip(names, matrix.T, strict=True):
        good = np.isfinite(values)
        if not good.all():
            remedy = "Check the transform in the formula, or drop those rows."
            require_rows(pd.Series(values, table.index, name=name), good, "finite numbers", remedy)
    return names, matrix, result.model_spec


def _require_same_kinds(spec: ModelSpec, table: pd.DataFrame) -> None:
    """A column that was numeric in the fit must not turn up as text."""
    for name, (kind, _) in spec.encoder_state.items():
        if name in table.columns and kind.value == "numerical" and table[name].dtype.kind == "O":
            raise ValueError(f"column {name!r} held numbers in the fit and holds text here.")


def require_full_rank(names: tuple[str, ...], matrix: np.ndarray) -> None:
    """Raise unless each term's effect can be told from the others'."""
    rows, width = matrix.shape
    if width > rows:
        raise ValueError(f"the formula has {width} coefficients for {rows} rows; use fewer terms.")
    if names in ((), ("Intercept",)):
        return
    lengths = np.linalg.norm(matrix, axis=0)
    if not lengths.all():
        raise ValueError(
            f"the term {names[int(np.argmin(lengths))]!r} is zero in every row. Remove it from the "
            "formula, or drop the unused factor level."
        )
    triangle = np.asarray(np.linalg.qr(matrix / lengths, mode="r"))
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR)
    if len(dependent):
        k = dependent[0]
        weights = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
        partners = ", ".join(repr(names[j]) for j in np.flatnonzero(weights > 1e-6 * weights.max()))
        raise ValueError(
            f"the covariates are collinear: {names[k]!r} is a linear combination of {partners}, so "
            "their effects cannot be told apart. Remove one of them from the formula."
        )
