"""The options of smooths and groups, as R's packages mgcv and lme4 spell them."""

import ast
from dataclasses import replace
from typing import Any, NamedTuple

from jaxpoisson.messages import brief, listing
from jaxpoisson.survey.data.formula import vocabulary
from jaxpoisson.survey.data.formula.code import Code

_CURVE_KNOTS = 10  # the default k of a smooth of one covariate
_PLATE_SIZE = 30  # the default k of s(a, b), which is its number of functions
_TENSOR_KNOTS = 5  # the default k of te(a, b), for each of its covariates
_MOST_TENSOR_KNOTS = 30  # the largest k of te(a, b)
_MOST_KNOTS = 200  # the largest k of s(...)
# These are mgcv's names for bs=. All the open ones give the same cubic regression spline here, and
# both cyclic ones its periodic form.
_OPEN_BASES = ("tp", "ts", "cr", "cs", "ps", "bs", "ds")
_CYCLIC_BASES = ("cc", "cp")
# The message for a group term that cannot be read.
PLAIN_GROUP = "a group is a plain column, as in (1 | a), or several: (1 | a:b), (1 | a/b)."
_R_BOOLEANS = {"TRUE": True, "T": True, "FALSE": False, "F": False}


class SmoothOptions(NamedTuple):
    """The options of a smooth hold the checked arguments of a term `s(...)` or `te(...)`.

    Attributes:
        covariates: The syntax of the positional arguments.
        by: The syntax of any factor that has a function for each level, or of any numbers that the
            function multiplies.
        sizes: The value of k=, which for te() is given once for each covariate.
        least_size: The smallest k that this kind of smooth accepts.
        is_tensor: Whether the smooth is a tensor product, te().
        period: The length of a cycle, if it is given.
        basis: mgcv's name for the basis, bs=, such as "cr", "cc", or "re" for random effects.
        is_fixed: Whether fx=TRUE asks for a spline with no penalty.
    """

    covariates: list[ast.expr]
    by: ast.expr | None
    sizes: tuple[int, ...]
    least_size: int
    is_tensor: bool
    period: float | None
    basis: str
    is_fixed: bool

    @property
    def is_cyclic(self) -> bool:
        """Return whether the curve is periodic, because it has a period or a cyclic basis."""
        return self.period is not None or self.basis in _CYCLIC_BASES

    @staticmethod
    def of(code: Code) -> "SmoothOptions":
        """Read the arguments of a parsed smooth, and raise if any is not supported.

        For example, s(depth, k=5) gives 5 knots, the basis "cr", and no period or by= factor.
        """
        call: Any = code.tree
        given = {option.arg: option.value for option in call.keywords}
        is_tensor, count = call.func.id == "te", len(call.args)
        # An open basis stands for any other, so of two only one that is not open matters.
        named = _for_each(given.get("bs"), "cr", count)
        basis = next((name for name in named if name not in _OPEN_BASES), named[0])
        period, is_fixed = _constant(given.get("period"), None), _constant(given.get("fx"), False)
        bases = (*_OPEN_BASES, *_CYCLIC_BASES, "re")
        n_covariates = len(call.args) if basis != "re" else min(len(call.args), 1)
        is_known = set(given) <= {"k", "by", "period", "bs", "fx", "m"}
        if n_covariates not in ((2,) if is_tensor else (1, 2)) or not is_known:
            raise smooth_error(
                code,
                "write s(x), s(a, b) or te(a, b), with k= for the knots, by= for a factor or a "
                "multiplier, or period= for a cycle",
            )
        if basis not in bases:
            remedy = "For a curve in each level of a factor, write s(x, by=factor)"
            raise smooth_error(code, f"bs= must be one of {listing(bases)}. {remedy}")
        if n_covariates == 2 and (basis not in _OPEN_BASES or period is not None or is_fixed):
            raise smooth_error(code, "a surface is always penalised, and has no cycle")
        if period is not None and not (isinstance(period, int | float) and 0 < period < 1e300):
            raise smooth_error(code, "period= takes a plain number above 0")
        if not isinstance(is_fixed, bool):
            raise smooth_error(code, "fx= is TRUE or FALSE")
        if any(order != 2 for order in _for_each(given.get("m"), 2, count)):
            raise smooth_error(code, "the penalty is always on the second derivative, which is m=2")
        sizes, least = _sizes(code, given.get("k"), n_covariates, is_tensor)
        by = given.get("by")
        return SmoothOptions(call.args, by, sizes, least, is_tensor, period, basis, is_fixed)


def _sizes(
    code: Code, node: ast.expr | None, n_covariates: int, is_tensor: bool
) -> tuple[tuple[int, ...], int]:
    """Return the checked `sizes` of a smooth, from the `node` of k=, and its `least_size`.

    A tensor product may have a k for each covariate, written as [5, 8] or as R's c(5, 8).
    """
    default, least, most = (_CURVE_KNOTS, 3, _MOST_KNOTS)
    if is_tensor:
        default, most = _TENSOR_KNOTS, _MOST_TENSOR_KNOTS
    elif n_covariates == 2:
        default, least = _PLATE_SIZE, 4
    given = _for_each(node, -1, 1 + is_tensor)
    sizes = [default if k == -1 else k for k in given]
    if not all(k in range(least, most + 1) for k in sizes):
        raise smooth_error(code, f"k must be a whole number from {least} to {most}")
    return tuple(map(int, sizes)), least


def rewrite_smooth(code: Code) -> Code:
    """Rewrite a smooth that stands for another kind of term, and return any other code unchanged.

    s(vessel, bs="re") becomes (1 | vessel). s(x, k=5, fx=TRUE) becomes the unpenalised ns(x, df=4),
    and keeps its label. A smooth with unsupported options raises a `ValueError`.
    """
    if not code.is_penalised:
        return code
    options = SmoothOptions.of(code)
    if options.basis == "re":
        names = [name for node in options.covariates for name in group_columns(code, node)]
        if options.by is not None or options.is_fixed or len(options.covariates) > 1:
            raise smooth_error(
                code,
                f"write a random slope as (0 + x | {names[0]}). For one intercept in each "
                f"combination of the levels, write (1 | {':'.join(names)})",
            )
        return Code.of_group(names)
    if options.is_fixed:
        if options.by is not None or options.is_cyclic:
            raise smooth_error(
                code,
                "with no penalty, write factor:ns(x, df=4) for by=, or cc(x, df=4) for a cycle",
            )
        size = ast.keyword("df", ast.Constant(options.sizes[0] - 1))
        return replace(
            code, tree=ast.Call(ast.Name("ns"), options.covariates, [size]), logical=None
        )
    return code


def group_columns(code: Code, node: ast.expr) -> list[str]:
    """Return the names of the columns whose levels define a group, from a node of `code`'s tree.

    Both a and factor(a) give ["a"], and interaction(a, b) gives ["a", "b"]. Another expression
    raises a `ValueError`.
    """
    match node:
        case ast.Name(name) if name in code.columns:
            return [code.columns[name]]
        case ast.Call(ast.Name("interaction"), [_, *_] as parts, []):
            return [name for part in parts for name in group_columns(code, part)]
        case ast.Call(ast.Name(function), [part], []) if function in vocabulary.FACTOR_FUNCTIONS:
            return group_columns(code, part)
    raise ValueError(PLAIN_GROUP)


def smooth_error(code: Code, cause: str) -> ValueError:
    """Return the error for a smooth that cannot be used, with its label and the `cause`."""
    return ValueError(f"cannot use {brief(code.label)}: {cause}.")


def _for_each(node: ast.expr | None, default: object, count: int) -> list[Any]:
    """Return an option's value for each of `count` covariates, as `_constant` reads it.

    It may be given once for all, or for each as in [5, 8] or R's c(5, 8).
    """
    match node:
        case ast.List(each) | ast.Tuple(each) | ast.Call(ast.Name("c"), each) if (
            len(each) == count > 0
        ):
            return [_constant(x, default) for x in each]
    return [_constant(node, default)] * max(count, 1)


def _constant(node: ast.expr | None, default: object) -> Any:
    """Return the value of a literal argument, such as 5, -1, "cr" or TRUE, without evaluating it.

    An absent argument, a `node` of None, gives `default`. Another expression is returned as its
    syntax node, which the caller's checks then refuse.
    """
    match node:
        case None:
            return default
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
            return -value
        case ast.Name(name) if name in _R_BOOLEANS:
            return _R_BOOLEANS[name]
    return node
