"""A digest of all the code that a function can run, as that code is loaded in this process.

The digest names a program in the cache on disk. It is taken from the objects in memory, and never
from source files, which an upgrade can replace under a running process and a patch does not touch.
From a function it follows the bytecode, defaults, closure and every global name that the code
mentions. From a class it follows every attribute. Objects of the libraries that we build on count
by their names and by the versions that are loaded. A function that reaches any other code, such
as a user's, gets no digest. A class or function belongs to a module only if it was defined there,
whatever its `__module__` says.
"""

import hashlib
import os
import re
import sys
from enum import Enum
from functools import cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType

import equinox
import jax
import jaxlib
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad

# The libraries whose versions are part of a digest.
_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "ml_dtypes")
# The objects of these packages, and of Python's own, are identified by name alone.
_TRUSTED = {*_LIBRARIES, "psutil"}
# These steer the host, and put nothing in a program. Their state differs from process to process.
_CONTROL = {f"jaxpoisson.runtime.{name}" for name in ("process", "progress", "threads")}
# The types whose `repr` describes a value in full.
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice, np.dtype)
_IMMUTABLE = 1 << 8  # the flag of a compiled class whose attributes cannot be set

# What each name was bound to when it was first followed.
_first_bindings: dict[tuple[object, str], object] = {}
_rebound: set[str] = set()  # the names that were later found bound to something else


class _Untrackable(Exception):
    """This is raised on reaching an object whose changes `fingerprint` could miss."""


def fingerprint(*roots: object) -> str | None:
    """Return a SHA-256 digest of these functions and values, and of all the code they can reach.

    The result is None if they reach a JAX array, a device, or code that belongs neither to this
    package nor to a library that it builds on.
    """
    walk = _Walk()
    try:
        walk.add((jax, jaxlib, np, equinox, roots))
    except (_Untrackable, ValueError, RecursionError):  # the last two: an empty cell, or no end
        return None
    return walk.digest()


def code_has_changed() -> bool:
    """Return whether any code that `fingerprint` has hashed was later replaced in this process.

    JAX may then still hold traces of the earlier code, so newly compiled code must not be stored.
    """
    return bool(_rebound)


def _package(name: object) -> str:
    """Return the top-level package of a dotted module name."""
    return str(name).partition(".")[0]


@cache
def _is_trusted(module: str) -> bool:
    """Return whether `module` belongs to a library that we build on, or to Python's own.

    A user's file that takes the name of one of Python's modules, such as `code.py`, does not.
    """
    if _package(module) not in sys.stdlib_module_names:
        return _package(module) in _TRUSTED
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return not file.endswith(".py") or file.startswith(os.path.dirname(os.__file__))


def _home_of_class(cls: type) -> str:
    """Return the name of the module that defines `cls`, or raise `_Untrackable` if none does.

    A class that is built by calling `type` names the module of its metaclass, such as `abc`. So a
    class must be found in the module that it names. The exceptions are compiled classes that cannot
    be changed, and JAX's own, some of which name a module that does not exist.
    """
    found: object = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    is_jaxs = _package(cls.__module__) in ("jax", "jaxlib") and not issubclass(cls, equinox.Module)
    if not (found is cls or cls.__flags__ & _IMMUTABLE or is_jaxs):
        raise _Untrackable
    return cls.__module__


def _home_of_function(function: FunctionType) -> str:
    """Return the name of the module that defines `function`, or raise `_Untrackable` if none does.

    A function that is made by `eval` or `exec` may have globals that belong to no module.
    """
    module = function.__globals__.get("__name__", "")
    if module.startswith("namedtuple_"):  # the constructor of a named tuple
        return "collections"
    if getattr(sys.modules.get(module), "__dict__", None) is not function.__globals__:
        raise _Untrackable
    return module


@cache
def _names_in(code: CodeType) -> tuple[str, ...]:
    """Return the global names and attributes that a code object or its inner functions mention."""
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return tuple(dict.fromkeys([*code.co_names, *(name for names in inner for name in names)]))


@cache
def _digest_of(code: CodeType) -> str:
    """Return a digest of what a code object does. It can be cached, since code cannot change."""
    walk, arguments = _Walk(), (code.co_argcount, code.co_kwonlyargcount, code.co_varnames)
    walk.add((code.co_code, code.co_exceptiontable, code.co_consts, code.co_names))
    walk.add((arguments, code.co_flags))
    return walk.digest()


class _Walk:
    """A walk visits all that some objects refer to, and describes each as text in `parts`."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self._seen: dict[int, tuple[int, object]] = {}  # the object is held, to keep its id

    def digest(self) -> str:
        """Return the SHA-256 digest of all that has been described."""
        return hashlib.sha256("\n".join(self.parts).encode(errors="replace")).hexdigest()

    def add(self, value: object) -> None:
        """Append to `parts` a description of `value` and of everything that it refers to.

        Plain values and containers are described by content. Any other object is described once,
        and by a number when it is met again.
        """
        if type(value) in _PLAIN or isinstance(value, np.dtype | np.generic):
            self.parts.append(repr(value))
        elif isinstance(value, tuple | list):
            self.parts.append(f"sequence of {len(value)}")
            for item in value if type(value) in (tuple, list) else (type(value), *value):
                self.add(item)
        elif isinstance(value, set | frozenset):
            self.add(sorted(value, key=repr))
        elif isinstance(value, dict):
            self.add(list(value.items()))
        elif isinstance(value, np.ndarray):
            self.add((value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()))
        elif isinstance(value, jax.tree_util.PyTreeDef):
            self.add((value.node_data(), value.children()))
        elif isinstance(value, CodeType):
            self.parts.append(_digest_of(value))
        elif id(value) in self._seen:
            self.parts.append(f"object {self._seen[id(value)][0]}")
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add_object(value)

    def _add_object(self, value: object) -> None:
        """Describe a function, class, module or other object by what determines its behaviour."""
        if isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, ModuleType):
            self._is_ours(value.__name__, value.__name__)
        elif isinstance(value, jax.Array | jax.Device):
            raise _Untrackable
        elif isinstance(value, partial):
            self.add((value.func, value.args, value.keywords))
        elif isinstance(value, MethodType):
            self.add((value.__func__, value.__self__))
        elif isinstance(value, property):
            self.add(value.fget)
        elif isinstance(value, Enum):
            self.add((type(value), value.name, value.value))
        elif isinstance(value, Primitive):
            self.add((value.name, value.impl, ad.primitive_jvps.get(value)))
        elif isinstance(value, jax.custom_jvp):
            self.add((value.fun, value.jvp, value.nondiff_argnums, value.symbolic_zeros))
        elif hasattr(value, "__wrapped__"):  # such as a program, or a jitted or cached function
            self._is_ours(_home_of_class(type(value)), type(value).__qualname__)
            self.add(value.__wrapped__)
        else:
            self.add((type(value), re.sub(r" at 0x\w+", "", repr(value))))
            if _package(type(value).__module__) != "typing":
                self.add(getattr(value, "__dict__", None))

    def _is_ours(self, module: str, name: str) -> bool:
        """Record the name of an object of `module`, and return whether to follow its code.

        That is so for this package's own code, except the modules in `_CONTROL`. Raise
        `_Untrackable` if the module is neither ours nor of a trusted library.
        """
        package = _package(module)
        if package != "jaxpoisson" and not _is_trusted(module):
            raise _Untrackable
        version = sys.modules[package].__version__ if package in _LIBRARIES else ""
        self.parts.append(f"{module}.{name} {version}")
        return package == "jaxpoisson" and module not in _CONTROL

    def _add_function(self, function: FunctionType) -> None:
        """Describe a function of ours by its code, defaults, closure and the globals it mentions.

        A library's function is described by its name, and by what it wraps or closes over.
        """
        scope, module = function.__globals__, _home_of_function(function)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        if not self._is_ours(module, function.__qualname__):
            # A library's closure, such as an optimiser's update, holds the options that made it.
            is_closure = "<locals>" in function.__qualname__
            self.add(getattr(function, "__wrapped__", cells if is_closure else None))
            return
        self._add_binding(function, "code", function.__code__)
        self.add((function.__defaults__, function.__kwdefaults__, cells))
        names = _names_in(function.__code__)
        for name in names:
            if name in scope:
                self._add_binding(module, name, scope[name])
                if isinstance(scope[name], ModuleType):
                    self._add_attributes(scope[name], names)

    def _add_attributes(self, module: ModuleType, names: tuple[str, ...]) -> None:
        """Follow the attributes of `module` that are among `names`, as `exp` is in `jnp.exp`.

        Raise `_Untrackable` if a library's function has been replaced by one from elsewhere.
        """
        for name in names:
            value = vars(module).get(name)
            if isinstance(value, ModuleType):
                if value.__name__ == f"{module.__name__}.{name}":
                    self._add_attributes(value, names)
            elif _package(module.__name__) == "jaxpoisson":
                self._add_binding(module.__name__, name, value)
            elif isinstance(value, FunctionType) and not _is_trusted(_home_of_function(value)):
                raise _Untrackable  # it was put in the place of the library's own

    def _add_class(self, cls: type) -> None:
        """Describe a class of ours by its bases, methods and attributes, and any other by name."""
        if not self._is_ours(_home_of_class(cls), cls.__qualname__):
            return
        self.add(cls.__bases__)
        for name, value in vars(cls).items():
            is_special = name.startswith(("__", "_abc_")) and name != "__match_args__"
            if not is_special or isinstance(value, FunctionType | staticmethod | classmethod):
                self._add_binding(cls, name, value)

    def _add_binding(self, owner: object, name: str, value: object) -> None:
        """Describe the `value` that `name` has in `owner`, and note if it had another before."""
        if _first_bindings.setdefault((owner, name), value) is not value:
            _rebound.add(name)
        self.parts.append(name)
        self.add(value)
