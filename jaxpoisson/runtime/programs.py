"""Functions that are compiled once, for this process and for later ones."""

import builtins
import copyreg
import pickle
import re
import threading
import uuid
from collections.abc import Callable
from functools import cache, update_wrapper
from operator import attrgetter
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout

from jaxpoisson.runtime import cache as disk
from jaxpoisson.runtime.progress import doing

# XLA's older code generator compiles twice as fast, where it still exists.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_settings = attrgetter(
    "jax_default_matmul_precision", "jax_default_prng_impl", "jax_threefry_partitionable",
    "jax_numpy_dtype_promotion", "jax_enable_x64",
)  # fmt: skip

_Ready = tuple[Callable[..., Any], Any]  # code from leaves to leaves, and the structure of those

# JAX 0.12 knows this marker by its identity, which pickle loses. The results of kept code would
# then have types that match no others, and could not be the carry of a loop.
if pickle.loads(pickle.dumps(Layout.AUTO)) is not Layout.AUTO:
    copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


class program:
    """Like `jax.jit`, but the compiled code is kept on disk, and a later process does not trace.

    Keyword arguments are static. Under a JAX transformation it is an ordinary jitted function.
    Code that involves a class or a function from outside this package is not kept, since a change
    to that could not be noticed.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function, self._lock = function, threading.Lock()
        self._ready: dict[Any, _Ready] = {}

    def __call__(self, *args: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        kinds = tuple(map(_kind, leaves))
        if None in kinds or _is_special_context():
            return _jitted(self._function, tuple(static))(*args, **static)
        key = structure, kinds, tuple(static.items()), _settings(jax.config), jax.default_backend()
        if (ready := self._ready.get(key)) is None:
            with self._lock:
                if key not in self._ready:
                    self._ready[key] = self._prepare(leaves, *key)
            ready = self._ready[key]
        compiled, results = ready
        return jax.tree.unflatten(results, compiled(*leaves))

    def _prepare(self, leaves: list[Any], structure: Any, *key: Any) -> _Ready:
        device = jax.local_devices()[0]
        parts = self._function, structure, key, device.device_kind, device.id, jax.process_count()
        try:
            description = _describe(parts)
        except LookupError:
            description = None
        if description and (entry := disk.read(description)) and (found := _load(entry)):
            return found
        structures = []

        def flat(*leaves: Any) -> list[Any]:
            args, static = jax.tree.unflatten(structure, leaves), dict(key[1])
            results, of_results = jax.tree.flatten(self._function(*args, **static))
            structures.append(of_results)
            return results

        flat.__name__ = self._function.__name__
        config: Any = jax.config
        if description and config.jax_compilation_cache_dir and disk.folder():
            # Code that comes from JAX's own cache is written out without its machine code, and
            # fails when run. A new name keeps that cache from answering.
            flat.__name__ += f"@{uuid.uuid4().hex}"
        with doing("compiling"):
            lowered = jax.jit(flat).lower(*leaves)
            ready = lowered.compile(_options()), structures[0]
        if description and (entry := _dump(ready, "lapack" in lowered.as_text())):
            disk.write(description, entry)
        return ready


@cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static)


def _kind(leaf: Any) -> Any:
    """What compiled code assumes of an argument, or None if it must be left to `jax.jit`."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False
    if isinstance(leaf, int | float):
        return type(leaf).__name__
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
        return None
    is_elsewhere = leaf.committed and leaf.devices() != {jax.local_devices()[0]}
    return None if is_elsewhere else (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))


def _is_special_context() -> bool:
    config: Any = jax.config
    return bool(config.jax_disable_jit or config.jax_debug_nans or config.jax_default_device)


@cache
def _known_options() -> dict[str, Any]:
    try:
        jax.jit(lambda: 0).lower().compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def _options() -> dict[str, Any]:
    return _known_options() if jax.default_backend() == "cpu" else {}


def _describe(value: Any) -> str:
    """A text that is the same in every process. It raises `LookupError` for others' code."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_describe, value))})"
    if isinstance(value, type) or (callable(value) and hasattr(value, "__qualname__")):
        is_ours = value.__module__.split(".")[0] == "jaxpoisson" and "<" not in value.__qualname__
        if not is_ours and value not in (type(None), getattr(builtins, value.__qualname__, None)):
            raise LookupError(value)
        return f"{value.__module__}.{value.__qualname__}"
    text = repr(value)
    if isinstance(value, jax.Device) or re.search(r" at 0x|\.\.\.", text):
        raise LookupError(value)
    return text


def _dump(ready: _Ready, uses_lapack: bool) -> bytes | None:
    compiled: Any = ready[0]
    # The structure of an Equinox module does not survive pickle, but the module does.
    example = jax.tree.unflatten(ready[1], range(ready[1].num_leaves))
    try:
        return pickle.dumps((serialize_executable.serialize(compiled), example, uses_lapack))
    except Exception:  # not every backend can, and each fails in its own way
        return None


def _load(entry: bytes) -> _Ready | None:
    try:
        (code, inputs, outputs), example, uses_lapack = pickle.loads(entry)
        if uses_lapack:  # JAX links these routines only when it lowers a call to one
            jax.jit(jax.lax.linalg.cholesky).lower(np.ones((2, 2), np.float32))
        devices = jax.local_devices()[:1]
        compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=devices
        )
        return compiled, jax.tree.structure(example)
    except Exception:  # it is compiled again, and the entry replaced
        return None
