"""The evaluator of one variable of a formula, for the survey and for new tables."""

import ast
import builtins
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxpoisson.messages import brief, one_line
from jaxpoisson.silence import warnings_ignored
from jaxpoisson.survey.data.columns import column
from jaxpoisson.survey.data.formula import vocabulary
from jaxpoisson.survey.data.formula.arithmetic import (
    Operand,
    elementwise,
    kind_of,
    require_no_growth,
)
from jaxpoisson.survey.data.formula.code import Code
from jaxpoisson.survey.data.formula.transforms import Categories, State

_ARRAYS = (np.ndarray, pd.Series, pd.Index, pd.DataFrame, pd.api.extensions.ExtensionArray)
_LONE_ROWS = 8  # random rows that are evaluated alone, to check that rows are independent
_MOST_TRIED = 2000  # the most rows that are evaluated in shuffled order, for the same check


class Expression:
    """An expression evaluates one variable of a formula, with what it learnt from the survey.

    The survey is the table being fitted. A part that summarises the rows, such as `depth.mean()`,
    keeps the value that it had in the survey, and each transform keeps its state, such as its
    knots. So a new row's value does not depend on the other rows of its table.

    Attributes:
        code: The parsed variable.
        in_survey: Its values in the survey.
    """

    def __init__(self, code: Code, survey: pd.DataFrame) -> None:
        self.code, self._survey = code, survey
        self._summaries: dict[ast.AST, object] = {}
        self._states: dict[ast.AST, State] = {}
        self._tree = code.logical or code.tree
        try:  # ^ is an exclusive or if it joins conditions, and else a power
            self.in_survey = self._evaluate(survey, learning=True)
        except ValueError:
            if self._tree is code.tree:
                raise
            self._tree = code.tree
            self.in_survey = self._evaluate(survey, learning=True)

    def __call__(self, table: pd.DataFrame) -> object:
        """Return the values for a new table, and raise if a row's value depends on other rows."""
        if self.code.column is None and not self._passes_rowwise_check(table):
            raise ValueError(
                f"the term {brief(self.code.label)} gives a row a value that depends on the other "
                "rows, so it cannot be carried to a new table. Put its values in a column of both "
                "tables, and fit with that."
            )
        return self._evaluate(table)

    def _passes_rowwise_check(self, table: pd.DataFrame) -> bool:
        """Return whether each row's value is found not to depend on the other rows.

        The check evaluates rows shuffled, in subsets and alone. It is made once on the fitted
        table. An expression that runs arbitrary Python is also checked on `table`.
        """
        return self._is_rowwise_in_survey and (self.code.safe or self._is_rowwise(table))

    @cached_property
    def _is_rowwise_in_survey(self) -> bool:
        """Return whether the fitted rows evaluate the same when shuffled, halved or alone."""
        return self._is_rowwise(self._survey)

    def _is_rowwise(self, table: pd.DataFrame) -> bool:
        """Return whether a table's rows evaluate the same when shuffled, halved or alone.

        This is a spot check, which catches terms such as lag(x) or x.cumsum(). The rows tried alone
        are a few random ones, the first and last, and those with the extreme values.
        """
        whole = _by_row(self._evaluate(table))
        shuffled = np.random.default_rng(0).permutation(len(table))[:_MOST_TRIED]
        lone = [*shuffled[:_LONE_ROWS], 0, len(table) - 1]
        if whole.dtype.kind == "f":
            lone += [whole[:, 0].argmin(), whole[:, 0].argmax()]
        for rows in [shuffled, shuffled[::2], *np.array(lone)[:, None]]:
            try:
                part = _by_row(self._evaluate(table.iloc[rows]))
            except ValueError:
                return False
            if not _agree(part, whole[rows]):
                return False
        return True

    def _evaluate(self, table: pd.DataFrame, learning: bool = False) -> Any:
        """Evaluate the expression on a table, and raise unless each row gets a value.

        The result is a column, a matrix, a dict of columns, or a factor as `Categories`. If
        `learning`, the table is the one being fitted, and summaries such as `depth.mean()` are
        stored for later tables.
        """
        names = {
            identifier: column(table, name, "the formula").reset_index(drop=True).copy()
            for identifier, name in self.code.columns.items()
            if self.code.safe or name in table.columns or not self._is_python(identifier)
        }
        try:
            with np.errstate(all="ignore"), warnings_ignored():
                values = self._value(self._tree, names, len(table) if learning else None)
            if np.shape(_data(values))[:1] != (len(table),):
                raise ValueError("it must give one value for each row")
        except Exception as error:  # NumPy, pandas, formulaic or the user's Python, of any kind
            cause = one_line(str(error) or type(error).__name__).rstrip(".")
            raise ValueError(f"cannot evaluate {brief(self.code.label)}: {cause}.") from None
        return values

    def _is_python(self, name: str) -> bool:
        """Return whether a name has a meaning without being a column.

        It has if it is a Python built-in, a function that formulas provide, such as poly, or a
        variable that the expression binds in a lambda or a comprehension.
        """
        nodes = list(ast.walk(self._tree))
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        return name in bound or hasattr(builtins, name) or name in vocabulary.FUNCTIONS

    def _value(self, node: ast.expr, names: dict[str, pd.Series], survey_rows: int | None) -> Any:
        """Evaluate one node of the syntax tree recursively, with the columns in `names`.

        `survey_rows` is the fitted table's number of rows while learning from it, and otherwise
        None. While learning, a result that has no entry for each row, such as a mean, is stored,
        and later calls return the stored value.
        """
        if node in self._summaries:
            return self._summaries[node]

        def evaluate(child: ast.expr) -> Any:
            return self._value(child, names, survey_rows)

        widen = not self.code.legacy
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)]) if name in names:
                return names[name]
            case ast.Name() | ast.Attribute() if vocabulary.dotted(node) in vocabulary.CONSTANTS:
                return vocabulary.CONSTANTS[vocabulary.dotted(node)]
            case ast.List(items) if not _has_star(items):
                return [evaluate(item) for item in items]
            case ast.Tuple(items) if not _has_star(items):
                return tuple(evaluate(item) for item in items)
            case ast.Attribute(owner, name) if name in vocabulary.DATE_PARTS:
                value = getattr(evaluate(owner), name)
            case ast.UnaryOp(operator, operand):
                value = elementwise(
                    vocabulary.OPERATORS[type(operator)], evaluate(operand), widen=widen
                )
            case ast.BinOp(left, operator, right):
                value = self._operate(operator, evaluate(left), evaluate(right))
            case ast.Compare(left, [test], [right]) if type(test) in vocabulary.COMPARISONS:
                require_no_growth(*(sides := (evaluate(left), evaluate(right))))
                value = vocabulary.COMPARISONS[type(test)](*sides)
            case ast.Call(function, args, keywords) if _is_plain_call(node):
                given = [evaluate(arg) for arg in args]
                options = {str(option.arg): evaluate(option.value) for option in keywords}
                if vocabulary.dotted(function) in vocabulary.FUNCTIONS:
                    value = self._call(node, given, options)
                elif self.code.safe and isinstance(function, ast.Attribute):
                    value = vocabulary.METHODS[function.attr](
                        evaluate(function.value), *given, **options
                    )
                else:
                    value = self._python_function(function, evaluate)(*given, **options)
            case ast.Attribute(owner, name) if not self.code.safe:
                value = getattr(evaluate(owner), name)
            case ast.Subscript(owner, index) if not self.code.safe:
                value = evaluate(owner)[evaluate(index)]
            case _:
                value = self._run_python(node, names)
        if survey_rows is not None and _is_summary(value, survey_rows):
            self._summaries[node] = value
        return value

    def _operate(self, operator: ast.operator, left: Any, right: Any) -> Any:
        """Apply a binary operator, such as + or **, to two evaluated operands.

        An exclusive or needs booleans, except in a `legacy` formula, one from the oldest saved
        fits. Lists and strings follow Python's own rules if the expression may run any Python (is
        not `safe`).
        """
        if isinstance(operator, ast.BitXor):
            if not self.code.legacy and not kind_of(left) == kind_of(right) == "b":
                raise TypeError("an exclusive or joins conditions")
            left, right = (x.astype(np.int64) if kind_of(x) == "f" else x for x in (left, right))
        if not self.code.safe and any(isinstance(x, list | tuple | str) for x in (left, right)):
            plain = ast.BinOp(ast.Name("a", ast.Load()), operator, ast.Name("b", ast.Load()))
            return self._run_python(plain, {"a": left, "b": right})
        function = vocabulary.OPERATORS[type(operator)]
        return elementwise(function, left, right, widen=not self.code.legacy)

    def _call(self, node: ast.Call, args: list[object], options: dict[str, object]) -> object:
        """Call the function in `vocabulary.FUNCTIONS` that `node` names, on evaluated arguments.

        A transform such as poly or scale also gets a dict that is kept for this node, in which it
        stores what it learns from the fitted table, such as a mean.
        """
        name = vocabulary.dotted(node.func)
        function = vocabulary.FUNCTIONS[name]
        if name in vocabulary.STATEFUL:
            return function(*args, **options, _state=self._states.setdefault(node, {}))
        if name in vocabulary.WITH_BASE and (len(args) > 1 or "base" in options):
            return vocabulary.WITH_BASE[name](*args, **options)
        if name == "exp10" and self.code.legacy:
            return elementwise(np.power, *args, 10, widen=False)  # format 1 computed x ** 10
        if isinstance(function, np.ufunc):
            return elementwise(function, *args, widen=not self.code.legacy, **options)
        return function(*args, **options)

    def _python_function(
        self, node: ast.expr, evaluate: Callable[[ast.expr], vocabulary.Function]
    ) -> vocabulary.Function:
        """Return the Python function that `node` names, if not one in `vocabulary.FUNCTIONS`.

        A bare name is looked up without the table's columns, so a column of the same name does not
        hide it. Another node, such as a method, is passed to `evaluate`.
        """
        if not isinstance(node, ast.Name):
            return evaluate(node)
        if node.id not in vocabulary.OTHER_NAMES and not hasattr(builtins, node.id):
            is_smooth = node.id in ("s", "te", "ti")
            hint = " A smooth stands alone, as s(x) or te(a, b)." if is_smooth else ""
            raise NameError(f"there is no function {node.id!r}. NumPy's are written np.tan.{hint}")
        return self._run_python(node, {})

    def _run_python(self, node: ast.expr, names: dict[str, object]) -> Any:
        """Evaluate a node with Python's `eval`, with formulas' functions and `names` in scope.

        This is the one place where a formula's text is run. It raises for an expression that is
        marked `safe`, as all of a saved fit's are.
        """
        if self.code.safe:
            raise TypeError("it uses a name in a way that is not supported")
        known = {k: v for k, v in vocabulary.FUNCTIONS.items() if k.isidentifier()}
        scope = known | vocabulary.CONSTANTS | vocabulary.OTHER_NAMES | names
        return eval(compile(ast.unparse(node), "<formula>", "eval"), scope)


def _has_star(items: list[ast.expr]) -> bool:
    """Return whether any of the syntax nodes unpacks a sequence, as `*values` does."""
    return any(isinstance(item, ast.Starred) for item in items)


def _is_plain_call(node: ast.Call) -> bool:
    """Return whether a call has no unpacked arguments, neither `*args` nor `**options`."""
    return not _has_star(node.args) and all(option.arg for option in node.keywords)


def _is_summary(value: object, rows: int) -> bool:
    """Return whether a value summarises a table, as a mean does, and has no entry for each row.

    That is a scalar, an array with no axis of length `rows`, or a list of such values whose own
    length is not `rows`.
    """
    if isinstance(value, list | tuple):
        return len(value) != rows and all(_is_summary(part, rows) for part in value)
    if isinstance(value, _ARRAYS):
        return rows not in value.shape
    return not isinstance(value, dict) and bool(pd.api.types.is_scalar(value))


def _data(values: object) -> Operand:
    """Unwrap an expression's result into a column or an array whose first axis is the rows."""
    if isinstance(values, Categories):
        return _data(values.data)
    if isinstance(values, dict):
        return np.column_stack(list(values.values()))
    return getattr(values, "__wrapped__", values)


def _by_row(values: object) -> np.ndarray:
    """Return an expression's result with shape (rows, columns), as floats or else as objects."""
    array = np.asarray(_data(values))
    array = array.reshape(len(array), -1)
    return array.astype(float) if array.dtype.kind in "biuf" else array.astype(object)


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether two arrays have the same shape and values, with floats equal up to rounding.

    Floats may differ by a relative 1e-6, plus 1e-9 times the larger of 1 and the largest finite
    |b|. Missing values in the same positions count as equal.
    """
    if a.shape != b.shape:
        return False
    if a.dtype.kind == b.dtype.kind == "f":
        size = np.abs(b[np.isfinite(b)]).max(initial=0)
        return np.allclose(a, b, rtol=1e-6, atol=1e-9 * max(size, 1), equal_nan=True)
    return bool(((a == b) | (pd.isna(a) & pd.isna(b))).all())
