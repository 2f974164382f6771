"""The functions, operators and constants of formulas. A saved fit may use these and no others.

None of them runs code, reads a file, or makes much more data than it is given.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxpoisson.survey.data.formula import transforms
from jaxpoisson.survey.data.formula.arithmetic import (
    Numbers,
    Operand,
    as_number,
    require_decimals,
    require_no_growth,
    require_type,
)

Function = Callable[..., object]


def dotted(node: ast.AST) -> str:
    """Return the name that a syntax node spells, such as "log" or "np.log", or "" if it is none.

    A name with a dot counts only if it starts with "np" or "contr".
    """
    match node:
        case ast.Name(name):
            return name
        case ast.Attribute(ast.Name(module), name) if module in MODULES:
            return f"{module}.{name}"
    return ""


def _identity(value: object) -> object:
    """Return the value unchanged, as I(...), Q(...) and offset(...) do in a formula."""
    return value


def _log(x: Operand, base: float) -> Numbers:
    """Return the logarithm of x to the given base, as R's log(x, base) does."""
    return np.log(as_number(x) * 1.0) / np.log(base)


def _without_growth(function: Function, *args: Operand, **options: Operand) -> object:
    """Call a function, but raise if its arguments broadcast to more elements than any one has."""
    require_no_growth(*args, *options.values())
    return function(*args, **options)


def _where(condition: Operand, yes: Operand, no: Operand) -> object:
    """Return `yes` in the rows where the condition holds, and `no` in the others."""
    texts = [x for x in (yes, no) if isinstance(x, str)]
    # As an object, a long text is shared by the rows and is not copied into each.
    yes, no = (np.array(x, object) if texts else x for x in (yes, no))
    return _without_growth(np.where, condition, yes, no)


def _round(x: Operand, decimals: int = 0) -> Numbers:
    """Round x to a number of decimal places, which must be from −308 to 308."""
    require_decimals(decimals)
    return np.round(as_number(x, widen=False), decimals)


def _astype(x: pd.Series | np.ndarray, dtype: type | str) -> pd.Series | np.ndarray:
    """Convert a column to `dtype`, which must be an ordinary type such as float or "category"."""
    require_type(dtype)
    return x.astype(dtype)


def _summary(function: Function) -> Function:
    """Wrap a summary such as np.mean, so that a formula can pass it only harmless options.

    These are axis, as in np.max([a, b], axis=0), and ddof, skipna and keepdims. A type or an output
    array is refused.
    """

    def summarise(
        x: Operand, axis: int | None = None, *, ddof: int | None = None, **options: bool
    ) -> object:
        if set(options) - {"skipna", "keepdims"}:
            raise TypeError("a summary takes only axis= and ddof=")
        given = {"axis": axis, "ddof": ddof}
        return function(x, **options, **{k: v for k, v in given.items() if v is not None})

    return summarise


def _method(name: str) -> Function:
    """Return a function that calls the method `name` of its first argument with the others."""
    return lambda x, *args, **options: getattr(x, name)(*args, **options)


# The names that may stand before a dot, as in np.log or contr.sum.
MODULES = {"np": np, "contr": TRANSFORMS["contr"]}

OPERATORS: Mapping[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.remainder,
    ast.Pow: np.power,
    ast.MatMult: np.matmul,
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
    ast.BitXor: np.bitwise_xor,
    ast.LShift: np.left_shift,
    ast.RShift: np.right_shift,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.invert,
    ast.Not: np.logical_not,
}
COMPARISONS: Mapping[type, Function] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

_CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")}
_CONTRASTS |= {
    f"contr.{name}": getattr(MODULES["contr"], name)
    for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
}
# Contrasts and types, which are passed as arguments, as in C(gear, Sum) or x.astype(float).
SETTINGS = _CONTRASTS | {"float": float, "int": int, "str": str, "bool": bool}
SETTINGS["Treatment"] = _CONTRASTS["contr.treatment"]
# The names that have a value without being columns.
CONSTANTS = SETTINGS | {"TRUE": True, "FALSE": False, "pi": np.pi, "np.pi": np.pi, "np.e": np.e}

# The functions that make their first argument a factor.
FACTOR_FUNCTIONS: Mapping[str, Function] = {
    "C": transforms.Categories,
    "factor": lambda x, levels=None: transforms.Categories(x, levels=levels),
    "as_factor": lambda x: transforms.Categories(x),
}
# The transforms that learn from the survey. Each call in a formula gets a `_state` of its own.
STATEFUL: Mapping[str, Function] = {
    "poly": transforms.polynomial,
    "bs": transforms.b_spline,
    "ns": transforms.natural_spline,
    **{name: transforms.cubic_spline(name) for name in ("cr", "cs", "cc")},
    **{name: transforms.rescaling(name) for name in ("center", "scale", "standardize")},
}
_SUMMARIES = ("mean", "std", "min", "max", "median")
_PLAIN_UFUNCS = ("abs", "sqrt", "exp", "exp2", "log", "log2", "log10", "log1p", "sin", "cos")
# Every function that a safe formula may call, by the name that it has there.
FUNCTIONS: Mapping[str, Function] = {
    **{f"np.{name}": value for name, value in vars(np).items() if isinstance(value, np.ufunc)},
    **{name: getattr(np, name) for name in _PLAIN_UFUNCS},
    **{f"np.{name}": _summary(getattr(np, name)) for name in _SUMMARIES},
    **_CONTRASTS,
    **FACTOR_FUNCTIONS,
    **STATEFUL,
    **dict.fromkeys(("I", "Q", "offset"), _identity),
    "exp10": lambda x: 10.0 ** as_number(x),
    "lag": TRANSFORMS["lag"],
    "np.where": _where,
    "np.clip": partial(_without_growth, np.clip),
    "np.round": _round,
    "np.isin": lambda x, values, invert=False: np.isin(x, values, invert=invert, kind="sort"),
    "c": lambda *values: list(values),
    "ifelse": _where,
    "mean": _summary(np.mean),
    "sd": lambda x: np.std(x, ddof=1),
}
# These replace the function of the same name when it is given a base, as in log(x, 2).
WITH_BASE: Mapping[str, Function] = {"log": _log}

# The methods that a safe formula may call on a value, as in depth.mean().
METHODS: Mapping[str, Function] = {
    **{name: _summary(_method(name)) for name in _SUMMARIES},
    "abs": abs,
    "round": _round,
    "clip": partial(_without_growth, _method("clip")),
    "isin": _method("isin"),
    "astype": _astype,
}
# The attributes that a safe formula may read, as in date.dt.month.
DATE_PARTS = {"dt", "year", "quarter", "month", "day", "dayofyear", "dayofweek", "hour", "days"}

# A term that goes beyond the tables above is run by `eval`, and may also use these names.
OTHER_NAMES = {**MODULES, "hashed": TRANSFORMS["hashed"]}
