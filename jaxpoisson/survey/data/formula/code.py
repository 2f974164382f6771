"""The parser that turns one variable of a formula, such as log(depth), into a syntax tree.

Nothing is evaluated here. The tree is Python's, but the text may also use R's spellings: ^ for a
power, dots in names, and backticks around any column name.
"""

import ast
import keyword
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from jaxpoisson.survey.data.formula import vocabulary

# Matches a string in single or double quotes.
_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_WORD = r"(?<![\w.])[^\W\d][\w.]*"  # a name, which may have dots in it
# The five groups are a string, a name in backticks, a bare name, the "(" of its call, and a ^.
_PIECES = re.compile(rf"({_STRING})|`([^`]+)`|({_WORD})(\s*\()?|(\^)")
_LITERALS = {"True", "False", "None"}
# The keywords that can occur in a Python expression. The others can only be columns' names.
_IN_EXPRESSIONS = {"and", "or", "not", "if", "else", "in", "is", "for", "lambda", *_LITERALS}
_ALIAS = "_column_{}_"  # the identifier that stands for a name that Python cannot parse
_MOST_DEPTH = 150  # levels of a syntax tree, which keeps recursion over it within Python's limit


@dataclass(frozen=True)
class Code:
    """A `Code` holds one parsed variable of a formula: a column, an expression or a group term.

    Attributes:
        label: The text that names it in the coefficients' names, such as "log(depth)".
        tree: Its syntax tree, with ^ read as a power unless it is `legacy`.
        logical: If the text has a ^, the tree with that read as Python's exclusive or.
        columns: The name of the column that each identifier in the trees stands for.
        safe: Whether it uses only what `vocabulary` lists, and so can be evaluated without `eval`.
        legacy: Whether it means what it did in the oldest saved fits (format 1), where ^ was always
            an exclusive or, and arithmetic had the columns' own types.
        is_group: Whether it is a group term, such as (1 | vessel). Its `columns` are then those
            that name the levels.
        has_intercept: Whether such a term has a random intercept.
        slopes: The covariates of such a term's random slopes.
    """

    label: str
    tree: ast.expr
    logical: ast.expr | None
    columns: Mapping[str, str]
    safe: bool
    legacy: bool = False
    is_group: bool = False
    has_intercept: bool = True
    slopes: tuple["Code", ...] = ()

    @staticmethod
    def of_column(name: str) -> "Code":
        """Return the variable that is just the column called `name`."""
        return Code(name, ast.Name(_ALIAS.format(0)), None, {_ALIAS.format(0): name}, True)

    @staticmethod
    def of_group(
        names: list[str], has_intercept: bool = True, slopes: tuple["Code", ...] = ()
    ) -> "Code":
        """Return the group term for some crossed columns: ["a", "b"] gives (1 | a:b).

        With the one slope x it is (1 + x | a:b), or (0 + x | a:b) unless it `has_intercept`.
        """
        columns = {_ALIAS.format(k): name for k, name in enumerate(names)}
        tree = ast.Set([ast.Name(identifier) for identifier in columns])
        effects = " + ".join([str(int(has_intercept)), *(slope.label for slope in slopes)])
        label, safe = f"({effects} | {':'.join(names)})", all(slope.safe for slope in slopes)
        return Code(label, tree, None, columns, safe, False, True, has_intercept, slopes)

    @staticmethod
    def of_text(text: str, columns: frozenset[str], legacy: bool) -> "Code":
        """Parse an expression such as "log(depth+1)", and find the columns that it reads.

        That example has the label "log(depth + 1)" and the one column "depth". `columns` has the
        table's column names in lower case, which tell a column such as sea.temp from an attribute.
        If `legacy`, ^ is an exclusive or and not a power, as in the oldest saved fits. The result
        is marked `safe` if it can be evaluated without `eval`.
        """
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
        """Return the column's name if this variable is a bare column, and otherwise None."""
        return self.columns.get(self.tree.id) if isinstance(self.tree, ast.Name) else None

    def part(self, node: ast.expr) -> "Code":
        """Return a node of the tree as a variable of its own, such as x in s(x, k=5)."""
        names = {x.id for x in ast.walk(node) if isinstance(x, ast.Name)}
        columns = {key: name for key, name in self.columns.items() if key in names}
        return Code(_label(node, columns, "^"), node, None, columns, _is_safe(node, columns))

    @property
    def is_penalised(self) -> bool:
        """Return whether this variable is a smooth, such as s(x), or a group term."""
        return self.is_group or _is_smooth(self.tree)

    @property
    def is_offset(self) -> bool:
        """Return whether this is offset(...), which enters the predictor with the coefficient 1."""
        return isinstance(self.tree, ast.Call) and vocabulary.dotted(self.tree.func) == "offset"


def _is_smooth(node: ast.AST) -> bool:
    """Return whether a syntax node is a smooth, which is a call of s(...) or te(...)."""
    return isinstance(node, ast.Call) and vocabulary.dotted(node.func) in ("s", "te")


def _smooth_inputs(call: ast.Call) -> list[ast.expr]:
    """Return the arguments of a smooth that are evaluated on a table: the positional ones and by=.

    The other options, such as k=, are only read as constants.
    """
    return [*call.args, *(option.value for option in call.keywords if option.arg == "by")]


def _trees(
    text: str, columns: frozenset[str], keywords: set[str]
) -> tuple[list[ast.expr], dict[str, str]]:
    """Parse an expression as Python, with aliases for the names that Python cannot read.

    For example, "sea.temp^2" becomes the trees of `_column_0_ ** 2` and `_column_0_ ^ 2`, with the
    names {"_column_0_": "sea.temp"}, if the table has that column.

    Args:
        text: The expression.
        columns: The table's column names in lower case.
        keywords: The Python keywords that keep their meaning. The others are taken for columns.

    Returns:
        The tree with ^ as a power, followed, if the text has a ^, by the tree with it as an
        exclusive or; and the name as written for each alias.
    """
    aliases: dict[str, str] = {}
    quoted = {match[2] for match in _PIECES.finditer(text)}

    def alias(name: str) -> str:
        written = f"`{name}`" if name in quoted else name
        return aliases.setdefault(written, _ALIAS.format(len(aliases)))

    def word(name: str, call: str) -> str:
        """Alias the longest start of a dotted name that is a column or is not valid Python."""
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
    """Write a syntax tree as text with regular spacing, for the names of coefficients.

    An identifier that is a key of `written`, such as _column_0_, is replaced by the column's name
    there, and Python's ** by the symbol `power`.
    """

    def restore(match: re.Match[str]) -> str:
        return f" {power} " if match[0] == " ** " else written.get(match[0], match[0])

    return re.sub(rf"{_STRING}| \*\* |\w+", restore, ast.unparse(tree).replace("\n", " "))


def _depth(tree: ast.AST) -> int:
    """Return the number of levels in a syntax tree, which is found without recursion."""
    level, depth = [tree], 0
    while level:
        level, depth = [child for node in level for child in ast.iter_child_nodes(node)], depth + 1
    return depth


def _variables(node: ast.AST, columns: frozenset[str], setting: bool = False) -> Iterator[str]:
    """Yield the identifiers in a syntax tree that stand for columns, not functions or constants.

    For "np.log(depth) * pi" that is "depth", and also "pi" if that is among `columns`, the table's
    names in lower case. `setting` is true for an argument of astype, or one after the first of a
    function such as C. There a name such as Treatment or float is never a column.
    """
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
    """Return whether a syntax tree can be evaluated from `vocabulary` alone, without `eval`.

    `vocabulary` is the fixed list of what a saved formula may use. Every node must be a constant, a
    column, a list, an operator, or a listed function, method or part of a date. `columns` is keyed
    by the identifiers that stand for columns. Arithmetic on a written list, such as [0] * 10**9, is
    not safe, nor is a keyword that starts with an underscore.
    """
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
