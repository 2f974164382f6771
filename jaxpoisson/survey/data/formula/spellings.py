"""The ways in which R's packages mgcv and lme4 spell smooths and groups."""

import ast
from dataclasses import replace
from typing import Any, NamedTuple

from jaxpoisson.messages import brief, listing
from jaxpoisson.survey.data.formula import vocabulary
from jaxpoisson.survey.data.formula.code import Code

_KNOTS, LEAST_KNOTS, _MOST_KNOTS = 10, 3, 200
_OPEN_BASES, _CYCLIC_BASES = ("tp", "ts", "cr", "cs", "ps", "bs", "ds"), ("cc", "cp")
PLAIN_GROUP = "a group is a plain column, as in (1 | a), or several: (1 | a:b), (1 | a/b)."
_CONDITIONS = {"TRUE": True, "T": True, "FALSE": False, "F": False}


class SmoothOptions(NamedTuple):
    """The arguments of `s(...)`."""

    covariates: list[ast.expr]
    by: ast.expr | None
    knots: int
    period: float | None
    basis: str
    is_fixed: bool  # whether it has no penalty

    @property
    def is_cyclic(self) -> bool:
        """Whether the curve joins up at its two ends."""
        return self.period is not None or self.basis in _CYCLIC_BASES

    @staticmethod
    def of(code: Code) -> "SmoothOptions":
        """Read and check the arguments."""
        call: Any = code.tree
        given = {option.arg: option.value for option in call.keywords}
        basis, knots = _constant(given.get("bs"), "cr"), _constant(given.get("k"), -1)
        period, is_fixed = _constant(given.get("period"), None), _constant(given.get("fx"), False)
        knots, bases = _KNOTS if knots == -1 else knots, (*_OPEN_BASES, *_CYCLIC_BASES, "re")
        n_covariates = len(call.args) if basis != "re" else min(len(call.args), 1)
        if n_covariates != 1 or not set(given) <= {"k", "by", "period", "bs", "fx", "m"}:
            raise refusal(
                code,
                "write s(x), with k= for the knots, by= for a factor, or period= for a cycle. It "
                "takes one covariate: the field is the smooth of the coordinates",
            )
        if basis not in bases:
            remedy = "For a curve in each level of a factor, write s(x, by=factor)"
            raise refusal(code, f"bs= must be one of {listing(bases)}. {remedy}")
        if knots not in range(LEAST_KNOTS, _MOST_KNOTS + 1):
            raise refusal(code, f"k must be a whole number from {LEAST_KNOTS} to {_MOST_KNOTS}")
        if period is not None and not (isinstance(period, int | float) and 0 < period < 1e300):
            raise refusal(code, "period= takes a plain number above 0")
        if not isinstance(is_fixed, bool):
            raise refusal(code, "fx= is TRUE or FALSE")
        if _constant(given.get("m"), 2) != 2:
            raise refusal(code, "the penalty is always on the second derivative, which is m=2")
        return SmoothOptions(call.args, given.get("by"), int(knots), period, basis, is_fixed)


def respelt(code: Code) -> Code:
    """The term itself, unless it is a smooth that stands for a group or for a plain spline."""
    if not code.is_penalised:
        return code
    options = SmoothOptions.of(code)
    if options.basis == "re":
        names = [name for node in options.covariates for name in group_columns(code, node)]
        if options.by is not None or options.is_fixed or len(options.covariates) > 1:
            raise refusal(
                code,
                "random slopes are not supported, only intercepts. For one intercept in each "
                f"combination of the levels, write (1 | {':'.join(names)})",
            )
        return Code.of_group(names)
    if options.is_fixed:
        if options.by is not None or options.is_cyclic:
            raise refusal(
                code,
                "with no penalty, write factor:ns(x, df=4) for by=, or cc(x, df=4) for a cycle",
            )
        size = ast.keyword("df", ast.Constant(options.knots - 1))
        return replace(
            code, tree=ast.Call(ast.Name("ns"), options.covariates, [size]), logical=None
        )
    return code


def group_columns(code: Code, node: ast.expr) -> list[str]:
    """The columns whose levels make a group, in forms such as a, factor(a) or interaction(a, b)."""
    match node:
        case ast.Name(name) if name in code.columns:
            return [code.columns[name]]
        case ast.Call(ast.Name("interaction"), [_, *_] as parts, []):
            return [name for part in parts for name in group_columns(code, part)]
        case ast.Call(ast.Name(function), [part], []) if function in vocabulary.FACTOR_FUNCTIONS:
            return group_columns(code, part)
    raise ValueError(PLAIN_GROUP)


def refusal(code: Code, cause: str) -> ValueError:
    """The error for a smooth that cannot be used."""
    return ValueError(f"cannot use {brief(code.label)}: {cause}.")


def _constant(node: ast.expr | None, default: Any) -> Any:
    """The value of an argument that is written out, or its syntax if it is anything else."""
    match node:
        case None:
            return default
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
            return -value
        case ast.Name(name) if name in _CONDITIONS:
            return _CONDITIONS[name]
    return node
