"""The text of one term as a syntax tree."""

import ast
import keyword
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from jaxpoisson.survey.data.formula import vocabulary

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_WORD = r"(?<![\w.])[^\W\d][\w.]*"
_PIECES = re.compile(rf"({_STRING})|`([^`]+)`|({_WORD})(\s*\()?|(\^)")
_LITERALS = {"True", "False", "None"}
_IN_EXPRESSIONS = {"and", "or", "not", "if", "else", "in", "is", "for", "lambda", *_LITERALS}
_ALIAS = "_column_{}_"
_MOST_DEPTH = 150


@dataclass(frozen=True)
class Code:
    """A column, or an expression of columns.

    Attributes:
        label: Its name in the coefficients.
        tree: Its syntax, with ^ read as a power.
        logical: If it has a ^, its syntax with that read as Python's exclusive or.
        columns: The column that each identifier in the trees stands for.
        safe: Whether `vocabulary` has all that it uses.
        legacy: Whether it means what it did in format 1, where ^ was always an exclusive or, and
            arithmetic had the columns' own types.
    """

    label: str
    tree: ast.expr
    logical: ast.expr | None
    columns: Mapping[str, str]
    safe: bool
    legacy: bool = False
    is_group: bool = False

    @staticmethod
    def of_column(name: str) -> "Code":
        """A bare column."""
        return Code(name, ast.Name(_ALIAS.format(0)), None, {_ALIAS.format(0): name}, True)

    @staticmethod
    def of_group(names: list[str]) -> "Code":
        """An intercept for each level of a column, or of several crossed."""
        columns = {_ALIAS.format(k): name for k, name in enumerate(names)}
        tree = ast.Set([ast.Name(identifier) for identifier in columns])
        return Code(f"(1 | {':'.join(names)})", tree, None, columns, True, is_group=True)

    @staticmethod
    def of_text(text: str, columns: frozenset[str], legacy: bool) -> "Code":
        """An expression, for a table whose columns have these names in lower case."""
        try:
            trees, written = _trees(text, columns, _IN_EXPRESSIONS)
        except SyntaxError:  # perhaps a column is called lambda
            trees, written = _trees(text, columns, _LITERALS)
        tree, logical = trees[-1 if legacy else 0], trees[1] if len(trees) > 1 else None
        if _depth(tree) > _MOST_DEPTH:
            raise ValueError("a term is nested too deeply.")
        # An exclusive or of two conditions reads the same either way.
        label = _label(tree, written, "^" if logical and not legacy else "**")
        found = {name: written.get(name, name).strip("`") for name in _variables(tree, columns)}
        return Code(label, tree, logical, found, _is_safe(tree, found), legacy)

    @property
    def column(self) -> str | None:
        """The column, if it is nothing more."""
        return self.columns.get(self.tree.id) if isinstance(self.tree, ast.Name) else None

    def part(self, node: ast.expr) -> "Code":
        """One of its arguments."""
        names = {x.id for x in ast.walk(node) if isinstance(x, ast.Name)}
        columns = {key: name for key, name in self.columns.items() if key in names}
        return Code(_label(node, columns, "^"), node, None, columns, _is_safe(node, columns))

    @property
    def is_penalised(self) -> bool:
        """Whether it is a smooth, or group effects."""
        return self.is_group or _is_smooth(self.tree)

    @property
    def is_offset(self) -> bool:
        """Whether it enters the predictor with the coefficient 1."""
        return isinstance(self.tree, ast.Call) and vocabulary.dotted(self.tree.func) == "offset"


def _is_smooth(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and vocabulary.dotted(node.func) == "s"


def _smooth_inputs(call: ast.Call) -> list[ast.expr]:
    """The arguments of a smooth that are evaluated. Its other options are only read."""
    return [*call.args, *(option.value for option in call.keywords if option.arg == "by")]


def _trees(
    text: str, columns: frozenset[str], keywords: set[str]
) -> tuple[list[ast.expr], dict[str, str]]:
    """The syntax under each reading of ^, and how the names that Python cannot read are written."""
    aliases: dict[str, str] = {}
    quoted = {match[2] for match in _PIECES.finditer(text)}

    def alias(name: str) -> str:
        written = f"`{name}`" if name in quoted else name
        return aliases.setdefault(written, _ALIAS.format(len(aliases)))

    def word(name: str, call: str) -> str:
        if call and name == "as.factor":
            return aliases.setdefault(name, "as_factor") + call
        parts = name.split(".")
        for size in range(len(parts) - bool(call), 0, -1):
            head = ".".join(parts[:size])
            unreadable = not all(
                p.isidentifier() and not keyword.iskeyword(p) for p in parts[:size]
            )
            known = head in quoted or (size > 1 and head.casefold() in columns)
            if known or (unreadable and head not in keywords):
                return ".".join([alias(head), *parts[size:]]) + call
        return name + call

    def readable(match: re.Match[str], caret: str) -> str:
        string, ticked, name, call, _ = match.groups("")
        if ticked:
            return f" {alias(ticked)} "
        return word(name, call) if name else string or caret

    def syntax(caret: str) -> ast.expr:
        source = _PIECES.sub(lambda match: readable(match, caret), text)
        return ast.parse(source.strip(), mode="eval").body

    has_caret = any(match[5] for match in _PIECES.finditer(text))
    trees = [syntax("**"), syntax("^")] if has_caret else [syntax("**")]
    return trees, {identifier: written for written, identifier in aliases.items()}


def _label(tree: ast.expr, written: Mapping[str, str], power: str) -> str:
    """The term with regular spacing."""

    def restore(match: re.Match[str]) -> str:
        return f" {power} " if match[0] == " ** " else written.get(match[0], match[0])

    return re.sub(rf"{_STRING}| \*\* |\w+", restore, ast.unparse(tree).replace("\n", " "))


def _depth(tree: ast.AST) -> int:
    level, depth = [tree], 0
    while level:
        level, depth = [child for node in level for child in ast.iter_child_nodes(node)], depth + 1
    return depth


def _variables(node: ast.AST, columns: frozenset[str], setting: bool = False) -> Iterator[str]:
    """The identifiers that stand for columns. A `setting` is an argument after the first."""
    match node:
        case ast.Name(name):
            is_constant = name in vocabulary.CONSTANTS and name.casefold() not in columns
            if not is_constant and not (setting and name in vocabulary.SETTINGS):
                yield name
        case ast.Attribute(ast.Name(module)) if module in vocabulary.MODULES:
            return
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            yield name
        case ast.Call() if _is_smooth(node):
            for argument in _smooth_inputs(node):
                yield from _variables(argument, columns)
        case ast.Call(function, args, keywords):
            takes_settings = vocabulary.dotted(function) in vocabulary.FACTOR_FUNCTIONS
            is_cast = isinstance(function, ast.Attribute) and function.attr == "astype"
            if not isinstance(function, ast.Name):
                yield from _variables(function, columns)
            for k, argument in enumerate([*args, *(option.value for option in keywords)]):
                yield from _variables(argument, columns, is_cast or (takes_settings and k > 0))
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _variables(child, columns)


def _is_safe(node: ast.AST, columns: Mapping[str, str]) -> bool:
    """Whether `Expression` can evaluate all of it with nothing but `vocabulary`."""
    parts: list[ast.expr]
    match node:
        case ast.Constant(value):
            return isinstance(value, int | float | str | None)
        case ast.Name(name):
            return name in columns or name in vocabulary.CONSTANTS
        case ast.Attribute(ast.Name(module)) if module in vocabulary.MODULES:
            return vocabulary.dotted(node) in vocabulary.CONSTANTS
        case ast.Attribute(owner, name):
            return name in vocabulary.DATE_PARTS and _is_safe(owner, columns)
        case ast.List(parts) | ast.Tuple(parts):
            pass
        case ast.UnaryOp(_, operand):
            parts = [operand]
        case ast.Compare(left, [operator], [right]) if type(operator) in vocabulary.COMPARISONS:
            parts = [left, right]
        case ast.BinOp(left, _, right):
            parts = [left, right]
            if any(isinstance(part, ast.List | ast.Tuple) for part in parts):
                return False
        case ast.Call() if _is_smooth(node):
            parts = _smooth_inputs(node)
        case ast.Call(function, args, keywords):
            parts = [*args, *(option.value for option in keywords)]
            if not all(option.arg and not option.arg.startswith("_") for option in keywords):
                return False
            if vocabulary.dotted(function) not in vocabulary.FUNCTIONS:
                if (
                    not isinstance(function, ast.Attribute)
                    or function.attr not in vocabulary.METHODS
                ):
                    return False
                parts.append(function.value)
        case _:
            return False
    return all(_is_safe(part, columns) for part in parts)
