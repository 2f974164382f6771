"""Which formulas a saved fit may hold.

A formula can contain any Python, which formulaic evaluates, in part already while parsing it. So
the text from a file is checked first, token by token, against a short list of harmless forms.
"""

import ast
import builtins
from collections.abc import Collection

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from jaxpoisson.survey.formula import python_term

_BASES = {"bs", "cc", "cr", "cs", "poly"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_FUNCTIONS = {"C", "I", "Q", "center", "scale", "standardize", "abs", "lag", *_BASES, *_CONTRASTS}
_FUNCTIONS |= {"log", "log2", "log10", "exp", "exp2", "exp10"}
_TYPES = {"float", "int", "str", "bool"}
_MODULES = {
    "np": {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
    | {"pi", "e", "where", "clip", "round", "mean", "std", "min", "max", "median", "isin"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"},
}
_METHODS = {"mean", "std", "min", "max", "median", "abs", "round", "clip", "isin", "astype"}
_DATE_PARTS = {"dt", "year", "quarter", "month", "day", "dayofyear", "dayofweek", "hour"}
_MOST_COLUMNS = 1000  # of one basis


def require_harmless(formula: str, columns: Collection[object]) -> None:
    """Raise unless the formula only does arithmetic and known transforms on these columns."""
    try:
        code = [
            token.token
            for token in tokenize(formula)
            if token.kind and token.kind.value == "python"
        ]
        for text in code:
            tree, aliases = python_term(text)
            names = {name for name in columns if isinstance(name, str)} - set(aliases)
            names |= {
                a
                for a, n in aliases.items()
                if n in columns and (a == n or not hasattr(builtins, a))
            }
            if not _is_value(tree, names):
                raise ValueError(
                    f"the term {text!r} is not among the transforms that a saved fit may hold, "
                    "since loading it could run code. Put its values in a column of the table, "
                    "and fit with that."
                )
    except (FormulaicError, SyntaxError, RecursionError) as error:
        raise ValueError(f"cannot read the formula {formula!r}: {error}") from None


def _is_value(node: ast.AST, columns: set[str]) -> bool:
    def are_values(*nodes: ast.AST) -> bool:
        return all(_is_value(child, columns) for child in nodes)

    match node:
        case ast.Constant():
            return True
        case ast.Name(name):
            return name in columns | _CONTRASTS | _TYPES
        case ast.Attribute(ast.Name(module), name) if module in _MODULES:
            return name in _MODULES[module]
        case ast.Attribute(owner, name):
            return name in _DATE_PARTS and are_values(owner)
        case ast.List(items) | ast.Tuple(items):
            return are_values(*items)
        case ast.UnaryOp(_, operand):
            return are_values(operand)
        case ast.Compare(left, _, others):
            return are_values(left, *others)
        case ast.BinOp(left, _, right):
            return are_values(left, right) and not _can_explode(node)
        case ast.Call(function, args, keywords):
            arguments = are_values(*args, *(k.value for k in keywords)) and all(
                k.arg for k in keywords
            )
            return arguments and _is_function(function, columns) and _has_modest_size(node)
    return False


def _is_function(node: ast.AST, columns: set[str]) -> bool:
    match node:
        case ast.Name(name):
            return name in _FUNCTIONS
        case ast.Attribute(ast.Name(module), name) if module in _MODULES:
            return name in _MODULES[module]
        case ast.Attribute(owner, name):
            return name in _METHODS and _is_value(owner, columns)
    return False


def _can_explode(node: ast.BinOp) -> bool:
    """Whether it repeats a list or a text, or takes a huge power of a plain number."""
    for side in (node.left, node.right):
        if isinstance(side, ast.List | ast.Tuple) or isinstance(
            getattr(side, "value", 0), str | bytes
        ):
            return True
    if not isinstance(node.op, ast.Pow | ast.LShift):
        return False
    if any(isinstance(child, ast.Name) for child in ast.walk(node)):
        return False
    return not (isinstance(node.left, ast.Constant) and _is_small(node.right))


def _has_modest_size(call: ast.Call) -> bool:
    if getattr(call.func, "id", None) not in _BASES:
        return True
    sizes = [*call.args[1:2], *(k.value for k in call.keywords if k.arg in ("df", "degree"))]
    return all(map(_is_small, sizes))


def _is_small(node: ast.AST) -> bool:
    value = getattr(getattr(node, "operand", node), "value", "")
    return value is None or (isinstance(value, int | float) and value <= _MOST_COLUMNS)
