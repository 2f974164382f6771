"""Compiling a function ahead of time, and keeping its machine code for later processes.

This relies on parts of JAX that change between releases, so it is used only under the releases in
`TESTED`. Under any other, a program is a plain `jax.jit`.
"""

import copyreg
import pickle
import re
import uuid
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import NamedTuple

import jax
import jaxlib
import numpy as np
from jax import Array

from jaxpoisson.arrays import PyTree
from jaxpoisson.runtime import cache as disk
from jaxpoisson.runtime.fingerprint import code_has_changed
from jaxpoisson.runtime.progress import doing

TESTED = ("0.10.0", "0.10.2", "0.12.1")  # releases of JAX and jaxlib

# XLA's older code generator compiles twice as fast, where it still exists.
_CPU_OPTIONS: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
# These settings of JAX's have no bearing on compiled code. Every other one is part of the key.
_IRRELEVANT = re.compile(
    "jax_(transfer_guard|log|compilation_cache|persistent_cache|enable_compilation_cache|traceback)"
)


class Executable(NamedTuple):
    """The machine code of a function, which maps a flat list of arrays to another.

    `results` is the pytree structure in which to put the arrays that `compiled` returns.
    """

    compiled: Callable[..., list[Array]]
    results: jax.tree_util.PyTreeDef


# This process's executables by key. None marks a call that is left to `jax.jit`.
_Store = dict[Hashable, Executable | None]


def is_tested() -> bool:
    """Return whether the installed JAX and jaxlib are releases whose machine code we can store."""
    return jax.__version__ in TESTED and jaxlib.__version__ in TESTED


@cache
def _internals() -> tuple[Callable[[], Hashable], Callable[[], _Store]]:
    """Return two functions that rest on JAX's private modules, and prepare layouts for pickling.

    The first returns the settings that affect tracing. The second returns a dictionary that belongs
    to the present values of those settings.
    """
    from jax._src import config, util
    from jax.experimental.layout import Layout

    # JAX 0.12 knows this marker by its identity, which pickle loses. The results of kept code would
    # then have types that match no others, and could not be the carry of a loop.
    if pickle.loads(pickle.dumps(Layout.AUTO)) is not Layout.AUTO:
        copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
    return config.trace_context, util.cache()(lambda: {})


def in_memory() -> _Store:
    """Return the dictionary of this process's executables under JAX's present settings.

    `jax.clear_caches` empties it.
    """
    return _internals()[1]()


def ordinary_tracing() -> AbstractContextManager[object]:
    """Return a context that suspends `jax.ensure_compile_time_eval`.

    Under that setting a function would be traced differently, and would need code of its own.
    """
    from jax._src import config

    return config.eager_constant_folding(False)


def settings() -> str:
    """Return, as text, all of JAX's settings that can change what a function compiles to."""
    named = {name: x for name, x in jax.config.values.items() if not _IRRELEVANT.match(name)}
    return re.sub(r" at 0x\w+", "", repr((sorted(named.items()), _internals()[0]())))


def load(key: str, devices: Sequence[jax.Device]) -> Executable | None:
    """Return the executable on disk under `key`, loaded on `devices`, or None if none is usable."""
    from jax.experimental.serialize_executable import deserialize_and_load

    if (entry := disk.read(key)) is None:
        return None
    try:
        (code, inputs, outputs), example, uses_lapack = pickle.loads(entry)
        if uses_lapack:  # JAX links these routines only when it lowers a call to one
            jax.jit(jax.lax.linalg.cholesky).lower(np.ones((2, 2), np.float32))
        compiled = deserialize_and_load(
            code, inputs, outputs, backend=devices[0].client, execution_devices=devices
        )
        return Executable(compiled, jax.tree.structure(example))
    except Exception:  # it is compiled again, and the entry replaced
        return None


def build(
    function: Callable[..., PyTree],
    shapes: tuple[PyTree, ...],
    platform: str,
    key: str | None,
) -> Executable:
    """Compile `function` for arguments with these shapes and dtypes, and return the executable.

    It is also stored on disk under `key`, unless that is None, the cache is off, or some of the
    package's code has been patched in this process. `platform` is that of the devices, such as
    "cpu".
    """
    from jax.experimental.serialize_executable import serialize

    leaves, structure = jax.tree.flatten(shapes)
    structures: list[jax.tree_util.PyTreeDef] = []

    def flat(*leaves: Array) -> list[Array]:
        results, of_results = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        structures.append(of_results)
        return results

    flat.__name__ = function.__name__
    keeps = key is not None and disk.folder() is not None and not code_has_changed()
    if keeps and jax.config.values["jax_compilation_cache_dir"]:
        # Code that comes from JAX's own cache is written out without its machine code, and fails
        # when run. A new name keeps that cache from answering.
        flat.__name__ += f"@{uuid.uuid4().hex}"
    with doing("compiling"):
        lowered = jax.jit(flat).lower(*leaves)
        compiled = lowered.compile(_cpu_options() if platform == "cpu" else {})
    if key is not None and keeps:
        # The structure of an Equinox module does not survive pickle, but the module does.
        example = jax.tree.unflatten(structures[0], range(structures[0].num_leaves))
        try:
            entry = pickle.dumps((serialize(compiled), example, "lapack" in lowered.as_text()))
        except Exception:  # not every backend can, and each fails in its own way
            return Executable(compiled, structures[0])
        disk.write(key, entry)
    return Executable(compiled, structures[0])


@cache
def _cpu_options() -> dict[str, str | bool]:
    """Return the XLA options that speed up compilation for a CPU, or none if XLA rejects them."""
    try:
        jax.jit(lambda: 0).lower().compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS
