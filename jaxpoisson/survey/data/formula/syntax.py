"""The parser that splits a formula's text into sides and terms. Nothing is evaluated here."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from formulaic import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token

from jaxpoisson.messages import brief, one_line
from jaxpoisson.survey.data.formula.code import Code
from jaxpoisson.survey.data.formula.spellings import PLAIN_GROUP, group_columns, rewrite_smooth

_MOST_TERMS = 20_000  # the most terms that the operators may generate, repeats included
_MOST_DEGREE = 20  # the highest order of interaction that (a + b + ...)^n may ask for


@dataclass(frozen=True)
class Side:
    """A side holds the parsed terms to the left or to the right of a formula's ~.

    Attributes:
        terms: The ordinary terms, with any intercept. Each is a product of formulaic's factors,
            which are labels in `codes` or numbers.
        codes: The parsed variables of those terms, by label.
        offsets: The offset(...) terms.
        penalised: The smooths and group terms.
    """

    terms: tuple[Term, ...]
    codes: Mapping[str, Code]
    offsets: tuple[Code, ...]
    penalised: tuple[Code, ...]

    @property
    def columns(self) -> list[str]:
        """Return the sorted names of all the columns that this side's terms read."""
        codes = [*self.codes.values(), *self.offsets, *self.penalised, *self._slopes]
        return sorted({name for code in codes for name in code.columns.values()})

    @property
    def covariates(self) -> list[str]:
        """Return the sorted names of the columns that are read other than as a group's levels."""
        smooths = (code for code in self.penalised if not code.is_group)
        return replace(self, penalised=(*smooths, *self._slopes)).columns

    @property
    def _slopes(self) -> list[Code]:
        """Return the covariates of all the random slopes."""
        return [slope for code in self.penalised for slope in code.slopes]


@dataclass(frozen=True)
class Formula:
    """A formula holds the parsed sides of a text such as "count ~ depth + (1 | vessel)".

    Attributes:
        left: The response, or None if the text has none.
        right: The predictor's terms.
        self_crossed: The labels of variables that are crossed with themselves, as in x^2 or x*x.
            That has no effect, and the user probably meant I(x^2).
    """

    left: Side | None
    right: Side
    self_crossed: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        """Return the sorted names of the columns that either side of the formula reads."""
        return sorted({*self.right.columns, *(self.left.columns if self.left else ())})

    def require_safe(self) -> None:
        """Raise unless every term can be evaluated without running Python from its text."""
        for side in filter(None, (self.left, self.right)):
            for code in (*side.codes.values(), *side.offsets, *side.penalised):
                if not code.safe:
                    raise ValueError(
                        f"the term {brief(code.label)} is not among the transforms that a saved "
                        "fit may hold, since loading it could run code. Put its values in a "
                        "column of the table, and fit with that."
                    )


def parse(text: str, columns: Collection[object] = (), legacy: bool = False) -> Formula:
    """Parse a formula's text into its sides and terms, without evaluating anything.

    In "count ~ a*b + s(x)", the right side has the terms 1, a, b and a:b, and the penalised term
    s(x).

    Args:
        text: The formula.
        columns: The table's column names, which tell a column such as sea.temp from an attribute.
        legacy: Whether to read the text as in the oldest saved fits (format 1), where ^ inside a
            term is an exclusive or, and arithmetic has the columns' own types.
    """
    return _parse(text, frozenset(str(name).strip().casefold() for name in columns), legacy)


@lru_cache(maxsize=64)
def _parse(text: str, columns: frozenset[str], legacy: bool) -> Formula:
    """Parse a formula for a table with these lower-case column names, and cache the result.

    formulaic expands the operators, and sees only a placeholder for each variable. If `legacy`, ^
    inside a term is an exclusive or, as in the oldest saved fits.
    """
    codes: dict[str, Code] = {}  # by the placeholder that formulaic sees
    try:
        tree = DefaultFormulaParser().get_ast(_with_placeholders(text, columns, legacy, codes))
        crossed = _self_crossed(tree, codes)
        terms = DefaultFormulaParser().get_terms_from_ast(tree, context={})
    except AttributeError:  # a name within formulaic has changed, which is no fault of the formula
        raise
    except Exception as error:  # formulaic lets errors of many kinds through
        cause = re.sub(r"\bterm_\d+\b", lambda m: _label(m[0], codes), str(error).split("\n")[0])
        raise ValueError(f"cannot read the formula {brief(text, 200)}: {one_line(cause)}") from None
    left, right = (terms.lhs, terms.rhs) if "lhs" in terms else (None, terms.root)
    return Formula(None if left is None else _side(left, codes), _side(right, codes), crossed)


def _label(placeholder: str, codes: Mapping[str, Code]) -> str:
    """Return the label of the variable behind a placeholder such as term_0, if `codes` has it.

    Every other word is returned unchanged.
    """
    return codes[placeholder].label if placeholder in codes else placeholder


def _with_placeholders(
    text: str, columns: frozenset[str], legacy: bool, codes: dict[str, Code]
) -> str:
    """Return a formula's text with a placeholder in place of each variable and group term.

    "count ~ log(depth) + (1 | boat)" becomes "term_0 ~ term_1 + ( term_2 )". Each placeholder's
    parsed `Code` is added to `codes`. `columns` has the table's column names in lower case. If
    `legacy`, ^ inside a term is an exclusive or, as in the oldest saved fits.
    """
    words: list[str] = []
    placeholders: dict[str, str] = {}

    def placeholder(code: Code) -> str:
        word = placeholders.setdefault(code.label, f"term_{len(placeholders)}")
        codes.setdefault(word, code)
        return word

    tokens = iter(tokenize(text))
    for token in tokens:
        word = token.token
        if token.kind is Token.Kind.PYTHON or (token.kind is Token.Kind.NAME and word != "."):
            if token.kind is Token.Kind.NAME:
                word = placeholder(Code.of_column(word))
            else:
                word = placeholder(rewrite_smooth(Code.of_text(word, columns, legacy)))
        elif word == ".":
            raise ValueError("'.' for all other columns is not supported; name the covariates.")
        elif token.kind is Token.Kind.OPERATOR and re.search(r"\w", word):
            word = f"%{word}%"
        elif "|" in word:
            first = _start_of_effects(words)
            effects = _effects(words[first:], word, codes)
            terms = [Code.of_group(x, *e) for x in _groups(tokens, columns) for e in effects]
            words[first:] = " + ".join(map(placeholder, terms)).split()
            word = ")"
        if not re.fullmatch(r"%in%|[\w.]+|[^\w\s'\"`{%]+", word):
            raise ValueError(f"{brief(word)} is neither a column, a number nor an operator.")
        words.append(word)
    return " ".join(words)


def _start_of_effects(before: list[str]) -> int:
    """Return the position after a group term's opening bracket, in the tokens `before` |."""
    depth = 0
    for place in reversed(range(len(before))):
        depth += {"(": 1, ")": -1}.get(before[place], 0)
        if depth > 0:
            return place + 1
    raise ValueError(
        "a formula has one part. Write group effects in brackets, as (1 | group), and give the "
        "excess zeros their own zero_formula=."
    )


def _effects(
    words: list[str], bar: str, codes: Mapping[str, Code]
) -> list[tuple[bool, tuple[Code, ...]]]:
    """Read the left of a group term. Return each term's `has_intercept` and `slopes`.

    `words` are the tokens before the `bar`, with the placeholders of `codes`. As in lme4, there is
    an intercept unless 0 or -1 is written. With | the effects are correlated, and form one term.
    With || each is a term of its own.
    """
    parts = re.sub(r"\+?-1\b", "+0", "".join(words)).removeprefix("+").split("+")
    slopes = tuple(codes[part] for part in dict.fromkeys(parts) if part in codes)
    has_intercept = "0" not in parts
    is_plain = all(part in codes or part in ("0", "1") for part in parts)
    is_plain &= not any(slope.is_penalised or slope.is_offset for slope in slopes)
    if not (is_plain and bar in ("|", "||") and (has_intercept or slopes)):
        raise ValueError(
            "the left of a group term is a sum of 1 and numeric covariates, as in (1 | group), "
            "(1 + x | group) or (0 + x | group). For a product, write I(a * b)."
        )
    if bar == "|":
        return [(has_intercept, slopes)]
    return [(True, ())] * has_intercept + [(False, (slope,)) for slope in slopes]


def _groups(tokens: Iterator[Token], columns: frozenset[str]) -> list[list[str]]:
    """Consume the tokens after a group term's bar, and return the columns of each grouping.

    `a:b)` gives the one grouping by a and b. The nested `a/b)` gives one by a, and one by a and b.
    """
    names, groups = [], []
    for name, following in zip(tokens, tokens, strict=False):
        if following.token not in (":", "/", ")"):
            break
        if name.kind is Token.Kind.NAME:
            names.append(name.token)
        elif name.kind is Token.Kind.PYTHON:
            code = Code.of_text(name.token, columns, legacy=False)
            names += group_columns(code, code.tree)
        else:
            break
        if following.token != ":":
            groups.append(list(names))
        if following.token == ")":
            return groups
    raise ValueError(PLAIN_GROUP)


def _self_crossed(tree: ASTNode | Token | None, codes: Mapping[str, Code]) -> tuple[str, ...]:
    """Return the labels of variables that a formula crosses with themselves, as in x^2 or x*x.

    The same pass over formulaic's syntax tree bounds the number of terms that each operator would
    generate, and raises if that exceeds 20,000, before anything is expanded. `codes` has the
    variable behind each placeholder.
    """
    nodes = [tree]
    for node in nodes:  # the list grows; a long formula is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    sizes: dict[int, int] = {}
    crossed = []
    for node in reversed(nodes):
        if not isinstance(node, ASTNode):
            continue
        symbol, args = node.operator.symbol, list(node.args)
        first, last = (sizes.get(id(arg), 1) for arg in (args[0], args[-1]))
        if symbol in ("^", "**"):
            size = first ** _degree(args[1])
        else:
            size = {":": first * last, "*": first * last + first + last}.get(symbol, first + last)
        if size > _MOST_TERMS:
            raise ValueError(f"it expands to more than {_MOST_TERMS:,} terms.")
        sizes[id(node)] = size
        repeats = symbol in ("^", "**") or (symbol in ("*", ":") and args[0] == args[-1])
        if repeats and isinstance(args[0], Token) and args[0].token in codes:
            crossed.append(codes[args[0].token].label)
    return tuple(dict.fromkeys(crossed))


def _degree(exponent: object) -> int:
    """Return the n of (a + b)^n from its token, and raise unless it is from 1 to 20."""
    text = getattr(exponent, "token", "")
    if not re.fullmatch(r"[0-9]{1,2}", text) or not 1 <= int(text) <= _MOST_DEGREE:
        raise ValueError(
            f"between terms, ^ gives interactions up to a degree from 1 to {_MOST_DEGREE}. For a "
            "power of a covariate, write it as in I(x^0.5)."
        )
    return int(text)


def _side(terms: Iterable[Term], codes: Mapping[str, Code]) -> Side:
    """Sort formulaic's expanded terms into ordinary terms, offsets and penalised terms.

    `codes` has the variable behind each placeholder. An offset, a smooth or a group in an
    interaction is an error.
    """
    kept, offsets, penalised, used = [], [], [], dict[str, Code]()
    for term in terms:
        own = [codes[factor.expr] for factor in term.factors if factor.expr in codes]
        if any(code.is_offset for code in own):
            if len(term.factors) > 1:
                raise ValueError("an offset stands alone, as in 'count ~ a + offset(log(area))'.")
            offsets += own
            continue
        if any(code.is_penalised for code in own):
            if len(term.factors) > 1:
                raise ValueError(
                    "a smooth or a group effect stands alone, in no interaction. For a curve in "
                    "each level of a factor, write s(x, by=factor)."
                )
            penalised += own
            continue
        used |= {code.label: code for code in own}
        kept.append(Term(_factor(factor, codes) for factor in term.factors))
    return Side(tuple(SimpleFormula(kept)), used, tuple(offsets), tuple(penalised))


def _factor(factor: Factor, codes: Mapping[str, Code]) -> Factor:
    """Return a term's factor with its placeholder replaced by the variable's label.

    A number, such as the intercept's 1, is returned unchanged.
    """
    return Factor(codes[factor.expr].label) if factor.expr in codes else factor
