"""The rules for the JSON header of a saved fit, which are checked before any array is read.

A rule is one of:

- a type, which the value must have;
- a dict, with a rule for each key of an object, where a key that ends in "?" may be absent;
- a list of one rule, for each item of a list;
- a tuple, with a rule for each place in a list;
- an `_Array`;
- a function of the value, which answers True, False or with another rule.

`Options` and `FitSetup` check the rest of the model, as they do for `fit`.
"""

import dataclasses
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from types import UnionType
from typing import Any, TypeAlias, TypeGuard

from jaxpoisson import kernels
from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.survey.saving.archive import Archive, Damaged, Json, Stored

FORMAT = "jaxpoisson fit"  # the header's "format", which marks a file as a saved fit
VERSION = 9  # the format that is written, and the newest that can be read


@dataclasses.dataclass(frozen=True)
class _Array:
    """This rule requires the name of an array in the archive, of a given type and shape."""

    kinds: str  # the values of `dtype.kind` that are allowed
    axes: tuple[str | None, ...]  # axes of one name have one length in all arrays; None is any


# The kinds of rule that the module's docstring lists, and the answers True and False.
_Rule: TypeAlias = (
    bool
    | type
    | UnionType
    | Mapping[str, "_Rule"]
    | Sequence["_Rule"]
    | _Array
    | Callable[[Json], "_Rule"]
)


def _number(value: Json) -> TypeGuard[float]:
    """Return whether a JSON value is a float, or an integer small enough to become one."""
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < sys.float_info.max)


def _whole(value: Json) -> bool:
    """Return whether a JSON value is a whole number from 0 to below 2⁶⁴."""
    return _number(value) and 0 <= value < 2**64 and value % 1 == 0


def _text(pattern: str) -> _Rule:
    """Return the check that a JSON value is a string that matches the regex `pattern` in full."""
    return lambda value: isinstance(value, str) and bool(re.fullmatch(pattern, value))


def _or_none(rule: _Rule) -> _Rule:
    """Return the check that a JSON value is null or else meets `rule`."""
    return lambda value: value is None or rule


def _each(rule: _Rule) -> _Rule:
    """Return the check that a JSON value is an object, with any keys, whose values meet `rule`."""
    return lambda value: isinstance(value, dict) and {f"{key}?": rule for key in value}


def _column(length: str | None) -> _Rule:
    """Return the check that a JSON value describes a column, as `codec.write_column` does.

    `length` names an axis, such as "rows", and all arrays with that axis must have the same length.
    None allows any length.
    """

    def rule(entry: Json) -> _Rule:
        codes, times = _Array("i", (length,)), _Array("M", (length,))
        factor: dict[str, _Rule] = {"codes": codes, "levels": _column(None)}
        exact: dict[str, _Rule] = {"parts?": [factor], "ends?": (rule, rule), "closed?": str}
        kinds: dict[str, dict[str, _Rule]] = {
            "plain": {"values": _Array("biufmM", (length,))},
            "zoned": {"utc": times, "zone": str},
            "period": {"start": times, "span": _text(r"[\w-]{1,30}")},
            "factor": factor | {"ordered": bool | None},
            "labels": {"codes": codes, "levels": list, **exact},
        }
        kind = entry.get("kind") if isinstance(entry, dict) else None
        hints: dict[str, _Rule] = {"dtype?": str, "step?": _text(r"-?\d{0,4}[A-Za-z-]{1,12}")}
        return isinstance(kind, str) and kind in kinds and kinds[kind] | hints

    return rule


def _kernel(base: type) -> _Rule:
    """Return the check that a JSON value encodes a user's kernel or a built-in subclass of `base`.

    A built-in one must have a number or a kernel, as its class declares, for each attribute.
    """

    def attribute(field: dataclasses.Field) -> _Rule:
        if isinstance(field.type, type) and issubclass(field.type, kernels.Kernel):
            return _kernel(field.type)
        rule = _setting if field.metadata.get("static") else _number
        return _or_none(rule) if field.default is None else rule

    def rule(entry: Json) -> _Rule:
        match entry:
            case {"custom": name}:
                return isinstance(name, str)
            case {"class": name} if name in kernels.__all__ and name != "Warped":
                built = getattr(kernels, name)
                attributes = {field.name: attribute(field) for field in dataclasses.fields(built)}
                return issubclass(built, base) and {"attributes": attributes}
        return False

    return rule


def _setting(value: Json) -> bool:
    """Return whether a JSON value can be a kernel's unestimated setting: between 0 and 2³¹."""
    return _number(value) and 0 < value < 2**31


_NAME = str | int  # the name of a column
_OPTIONS = {
    "time": _NAME | None,
    "exposure": _NAME | None,
    "family": str,
    "dependence": str,
    "zero_formula": str | None,
    "method": str,
    "draws": _whole,
    "tolerance": _number,
    "max_steps": _or_none(_whole),
    "se": str | None,
    "replicates": _or_none(_whole),
    "seed": _number,
}
_CUTOFF = dict.fromkeys(("max_distance", "neighbors", "max_lag"), _or_none(_number))
_GRAPH: _Rule = {
    "steps": _Array("f", ("areas", "areas")),
    "eigenvalues": _Array("f", ("areas",)),
    "eigenvectors": _Array("f", ("areas", "areas")),
    "labels": list,
}
_ERRORS = {
    "method": _text("[a-z]+"),
    "detail": _text("[ -~]{0,200}"),
    "covariance": _Array("f", ("free", "free")),
    "determined?": _or_none(_Array("f", ("free", "free"))),
    "coefficient_dof?": _or_none(_Array("f", ("coefficients",))),
    "effective_parameters": _number,
    "effective_error?": _or_none(lambda value: _number(value) and 0 <= value < float("inf")),
    "degrees_of_freedom": lambda value: _number(value) and not value < 0,
}
# The keys that every format has.
_FIT: _Rule = {
    "formula": str,
    "response": str,
    "options": _OPTIONS | _CUTOFF,
    "fixed": _each(_number),
    "start": _each(_number),
    "kernel": lambda value: isinstance(value, str) or _kernel(kernels.Kernel),
    "metric": lambda value: isinstance(value, str) or _GRAPH,
    "coords": [_NAME],
    "crs": _or_none(_text(r"(?s)[A-Z_]+\[.*\]")),  # well-known text; other forms can name files
    "counts": _Array("iuf", ("rows",)),
    "columns": [(_NAME, _column("rows"))],
    "index": _column("rows"),
    "index_names": list,
    "complete": _Array("b", (None,)),
    "designs": _each(_Array("f", ("rows", None))),
    "params": _each(_number),
    "loglik": _number,
    "status": lambda value: value in list(Status) and value != Status.COMPLETED,
    "steps": _whole,
    "errors": _or_none(_ERRORS),
}
_SINCE_FORMAT_2: _Rule = {"legacy": bool, "dropped": [str]}
_SINCE_FORMAT_3: _Rule = {"default_pairs": bool, "pair_weights": _or_none(_Array("f", (None,)))}

_SHRINKAGE = dict.fromkeys(
    ("sd", "edf", "variance_error", "chi_square", "rank"), _Array("f", ("blocks",))
)
_SINCE_FORMAT_4: _Rule = {"fixed_sd": _each(_number)}
_FORMATS_4_TO_6: _Rule = {"shrinkage": _or_none(_SHRINKAGE)}
_SINCE_FORMAT_5: _Rule = {"seasons": bool}
_SINCE_FORMAT_6: _Rule = {"calibrate": bool | None}
_TERM: _Rule = {
    "sd": [_number],
    "loadings": [_number],
    "edf": _number,
    "covariance": [[_number]],
    "chi_square": _number,
    "rank": _whole,
    "with_others?": _each([[_number]]),  # since format 8
}
_SINCE_FORMAT_7: _Rule = {
    "spatiotemporal": str | None,
    "share_scale": bool,
    "dispersion_formula": str | None,
    "terms": [_TERM],
}

PLAIN_OPTIONS = tuple(_OPTIONS)  # the options of `fit` that are saved as they were given
CUTOFF_OPTIONS = tuple(_CUTOFF)  # those that choose the pairs, saved with any defaults filled in


def checked(archive: Archive) -> tuple[dict[str, Any], dict[str, Stored]]:
    """Read and check an archive's header. Return it, and the type and shape of each array it names.

    The keys that an older format lacks are filled in. A ValueError is raised if the file is not a
    saved fit or has a newer format, and `Damaged` if a key is missing, a value has the wrong type
    or shape, or the header contradicts itself.
    """
    header = archive.header()
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("it is not a saved fit.")
    walk = _Walk(archive)
    walk.check(header, {"version": _whole, "written_by": str}, "")
    if not 1 <= header["version"] <= VERSION:
        raise ValueError(
            f"it has format {header['version']}, from jaxpoisson {header['written_by']}, and "
            f"this release reads up to format {VERSION}. Upgrade jaxpoisson."
        )
    walk.check(header, _FIT, "")
    if header["version"] == 1:  # only its design matrices show how its formula was read
        header |= {"legacy": None, "dropped": []}
    else:
        walk.check(header, _SINCE_FORMAT_2, "")
    if header["version"] < 3:
        header |= {"default_pairs": False, "pair_weights": None}
    else:
        walk.check(header, _SINCE_FORMAT_3, "")
    if header["version"] < 4:
        header |= {"fixed_sd": {}, "shrinkage": None}
    else:
        walk.check(header, _SINCE_FORMAT_4, "")
    if header["version"] < 5:  # those formats read a season such as 2003-04 as a month
        header |= {"seasons": False}
    else:
        walk.check(header, _SINCE_FORMAT_5, "")
    if header["version"] < 6:  # such a fit goes on predicting from its estimates
        header |= {"calibrate": False}
    else:
        walk.check(header, _SINCE_FORMAT_6, "")
    if header["version"] < 7:
        header |= {"spatiotemporal": None, "share_scale": True, "terms": None}
        header |= {"dispersion_formula": None}
        walk.check(header, _FORMATS_4_TO_6, "")
    else:
        walk.check(header, _SINCE_FORMAT_7, "")
    if header["version"] < 9:
        header |= {"trials": None}
    else:
        walk.check(header, {"trials": _NAME | None}, "")

    lengths, params, graph = walk.lengths, header["params"], header["metric"]
    names = [name for name, _ in header["columns"]]
    width = sum(walk.arrays[name].shape[1] for name in header["designs"].values())
    free = len(params) - len(header["fixed"])
    agreements = {
        "columns": len(set(names)) == len(names),
        "coords": len(set(header["coords"]) & set(names)) == len(header["coords"]) > 0,
        "designs": width <= len(params),
        "fixed": header["fixed"].items() <= params.items(),
        "errors": lengths.get("free", free) == free >= lengths.get("coefficients", 0),
        "metric": isinstance(graph, str) or len(graph["labels"]) == lengths["areas"],
    }
    for key, agrees in agreements.items():
        if not agrees:
            raise Damaged(f"{key} does not agree with the rest")
    return header, walk.arrays


class _Walk:
    """A `_Walk` checks a header against rules, and records the arrays that it meets on the way.

    Attributes:
        arrays: The type and shape of each array that has been named so far.
        lengths: The length of each named axis, from the first array that had it.
    """

    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.arrays: dict[str, Stored] = {}
        self.lengths: dict[str, int] = {}

    def check(self, value: Json, rule: _Rule, place: str) -> None:
        """Raise `Damaged` unless `value` meets `rule`. No array may be named twice.

        A rule is a type; a dict or a tuple with a rule for each key or item; a list with one rule
        for all items; an `_Array`; or a function of the value that returns a Boolean or another
        rule. `place` is the value's path in the header, such as ".options.seed", for the message.
        """
        while callable(rule) and not isinstance(rule, type):
            rule = rule(value)
        match rule, value:
            case True, _:
                pass
            case ((type() | UnionType()), _) if isinstance(value, rule):
                pass
            case dict(), dict():
                for key, inner in rule.items():
                    if (name := key.removesuffix("?")) in value:
                        self.check(value[name], inner, f"{place}.{name}")
                    elif name == key:
                        raise Damaged(f"{place}.{name} is missing"[1:])
            case list(), list():
                for k, item in enumerate(value):
                    self.check(item, rule[0], f"{place}[{k}]")
            case tuple(), list() if len(rule) == len(value):
                for k, item in enumerate(value):
                    self.check(item, rule[k], f"{place}[{k}]")
            case _Array(), str() if value not in self.arrays:
                self.arrays[value] = stored = self.archive.stored(value)
                if stored.dtype.kind not in rule.kinds or not self._fits(stored.shape, rule.axes):
                    raise Damaged(f"{place[1:]} cannot be {stored.dtype} of shape {stored.shape}")
            case _:
                raise Damaged(f"{place[1:]} has a value that it cannot have")

    def _fits(self, shape: tuple[int, ...], axes: tuple[str | None, ...]) -> bool:
        """Return whether `shape` agrees with the named `axes`, and record any new axis's length."""
        return len(shape) == len(axes) and all(
            axis is None or self.lengths.setdefault(axis, length) == length
            for axis, length in zip(axes, shape, strict=True)
        )
