"""Compiling a function ahead of time, and keeping its machine code for later processes.

This relies on parts of JAX that change between releases. Two quick checks tell whether they work
under the release that is installed: `can_hold` for code in memory, and `can_keep` for code on disk.
"""

import os
import pickle
import re
import threading
import uuid
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxpoisson.arrays import PyTree
from jaxpoisson.runtime import cache as disk
from jaxpoisson.runtime import internals
from jaxpoisson.runtime.fingerprint import code_has_changed
from jaxpoisson.runtime.progress import doing

# XLA's options for each platform.
_OPTIONS: dict[str, dict[str, Any]] = {
    # These shorten compiling, and leave our programs as quick. The first picks XLA's older code
    # generator, where that still exists.
    "cpu": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1},
    # A search for quicker kernels costs far more than it saves us. Without one, matrix products
    # are left to cuBLAS, since XLA's own can then fail to compile if a user asks for repeatable
    # sums. The last option launches even the short body of a loop as one graph.
    "gpu": {
        "xla_gpu_autotune_level": 0,
        "xla_gpu_enable_triton_gemm": False,
        "xla_gpu_graph_min_graph_size": 2,
    },
}
# These settings of JAX's have no bearing on compiled code. Every other one is part of the key.
_IRRELEVANT = re.compile(
    "jax_(transfer_guard|log|compilation_cache|persistent_cache|enable_compilation_cache|traceback)"
)

_checking = threading.Lock()  # so that threads which compile at once share one check


class Executable(NamedTuple):
    """The machine code of a function, which maps a flat list of arrays to another.

    `results` is the pytree structure in which to put the arrays that `compiled` returns.
    """

    compiled: jax.stages.Compiled
    results: jax.tree_util.PyTreeDef


@cache
def can_hold() -> bool:
    """Return whether this release of JAX lets us hold executables in memory by their settings.

    A change of precision must give another dictionary of executables, and another key on disk.
    """
    try:
        with internals.ordinary_tracing(), jax.enable_x64(False):
            single, again, key = in_memory(), in_memory(), internals.tracing_context()
            with jax.enable_x64(True):
                return single is again is not in_memory() and key != internals.tracing_context()
    except Exception:  # a private part may fail in any way
        return False


def can_keep(device: jax.Device) -> bool:
    """Return whether a small program for `device` can be saved, loaded again and run.

    Its result must be right, and JAX must take it for an ordinary array, which can be the carry of
    a loop. The check takes a few hundredths of a second. It is made only when something has to be
    compiled, since code that is found on disk was written after the check had passed.
    """
    with _checking:
        return _passes_check(device)


@cache
def _passes_check(device: jax.Device) -> bool:
    """Save, load and run a program that doubles its argument, and return whether all went well."""

    def doubled(x: Array) -> Array:
        return lax.while_loop(lambda y: y[0] < 8, lambda y: 2 * y, x)

    try:
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            start = np.array([1, 3], np.int32)
            entry = _entry(*_compile(doubled, (start,), device.platform, fresh=True))
            (found,) = _executable(entry, [device]).compiled(start)
            jax.eval_shape(doubled, found)
            return np.array_equal(found, [8, 24])
    except Exception:  # a private part may fail in any way
        return False


def in_memory() -> dict[Hashable, Executable | None]:
    """Return the dictionary of this process's executables under JAX's present settings.

    None marks a call that is left to `jax.jit`. `jax.clear_caches` empties the dictionary.
    """
    return internals.dictionary_by_context()()


def settings() -> str:
    """Return, as text, all of JAX's settings that can change what a function compiles to."""
    named = {name: x for name, x in jax.config.values.items() if not _IRRELEVANT.match(name)}
    return re.sub(r" at 0x\w+", "", repr((sorted(named.items()), internals.tracing_context())))


def load(key: str, devices: Sequence[jax.Device]) -> Executable | None:
    """Return the executable on disk under `key`, loaded on `devices`, or None if none is usable."""
    if (entry := disk.read(key)) is None:
        return None
    try:
        return _executable(entry, devices)
    except Exception:  # it is compiled again, and the entry replaced
        return None


def build(
    function: Callable[..., PyTree],
    shapes: tuple[PyTree, ...],
    device: jax.Device,
    key: str | None,
) -> Executable | None:
    """Compile `function` for arguments with these shapes and dtypes, and return the executable.

    It is also stored on disk under `key`, unless that is None, the cache is off, or some of the
    package's code has been patched in this process. `device` is the default device. If the code
    should be stored and this release of JAX cannot do that, nothing is compiled and the result is
    None.
    """
    keeps = key is not None and not disk.is_off() and not code_has_changed()
    with doing("compiling"):
        if keeps and not can_keep(device):
            return None
        executable, uses_lapack = _compile(function, shapes, device.platform, fresh=keeps)
    if key is not None and keeps:
        try:
            entry = _entry(executable, uses_lapack)
        except Exception as error:  # each backend fails in its own way
            disk.warn_that_nothing_is_kept(f"JAX could not save a program ({error})")
        else:
            if not disk.write(key, entry):
                disk.warn_that_nothing_is_kept(disk.obstacle())
    return executable


def _compile(
    function: Callable[..., PyTree], shapes: tuple[PyTree, ...], platform: str, fresh: bool
) -> tuple[Executable, bool]:
    """Return the executable of `function` for these arguments, and whether it calls LAPACK.

    `fresh` keeps JAX's own cache on disk from supplying the code. Code that comes from there is
    written out without its machine code, and fails when it is run.
    """
    leaves, structure = jax.tree.flatten(shapes)
    structures: list[jax.tree_util.PyTreeDef] = []

    def flat(*leaves: Array) -> list[Array]:
        results, of_results = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        structures.append(of_results)
        return results

    flat.__name__ = function.__name__
    if fresh and jax.config.values.get("jax_compilation_cache_dir"):
        flat.__name__ += f"@{uuid.uuid4().hex}"
    lowered = jax.jit(flat).lower(*leaves)
    compiled = lowered.compile(_options(platform))
    return Executable(compiled, structures[0]), fresh and "lapack" in lowered.as_text()


def _entry(executable: Executable, uses_lapack: bool) -> bytes:
    """Return an executable as the bytes that the cache stores."""
    # The structure of an Equinox module does not survive pickle, but the module does.
    example = jax.tree.unflatten(executable.results, range(executable.results.num_leaves))
    return pickle.dumps((internals.serialize(executable.compiled), example, uses_lapack))


def _executable(entry: bytes, devices: Sequence[jax.Device]) -> Executable:
    """Return the executable that an entry of the cache holds, loaded on `devices`."""
    code, example, uses_lapack = pickle.loads(entry)
    if uses_lapack:  # JAX links these routines only when it lowers a call to one
        jax.jit(lax.linalg.cholesky).lower(np.ones((2, 2), np.float32))
    return Executable(internals.deserialize(code, devices), jax.tree.structure(example))


@cache
def _options(platform: str) -> dict[str, Any]:
    """Return those of a platform's options that XLA accepts, and that XLA_FLAGS does not set."""
    accepted: dict[str, Any] = {}
    for name, value in _OPTIONS.get(platform, {}).items():
        if name not in os.environ.get("XLA_FLAGS", ""):
            with suppress(jax.errors.JaxRuntimeError):
                jax.jit(lambda: 0).lower().compile(option := {name: value})
                accepted |= option
    return accepted
