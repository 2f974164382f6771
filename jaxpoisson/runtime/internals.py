"""All that the package takes from JAX's private and experimental modules to keep compiled code.

Any release of JAX may rename or change these parts. So each is imported only when it is used, and
the callers are prepared for it to fail. `executables.py` tests them before it relies on them.
"""

import copyreg
import pickle
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any

import jax


def tracing_context() -> Hashable:
    """Return the settings and the state that affect how JAX traces a function in this thread."""
    from jax._src import config

    return config.trace_context()


@cache
def dictionary_by_context() -> Callable[[], dict[Hashable, Any]]:
    """Return a function that gives a dictionary which belongs to the present tracing context.

    `jax.clear_caches` discards those dictionaries, as it does JAX's own compiled code.
    """
    from jax._src import util

    return util.cache()(lambda: {})


def ordinary_tracing() -> AbstractContextManager[object]:
    """Return a context that suspends `jax.ensure_compile_time_eval`.

    Under that setting a function would be traced differently, and would need code of its own.
    """
    from jax._src import config

    return config.eager_constant_folding(False)


def backends_have_started() -> bool:
    """Return whether JAX has started its threads in this process, or False if it will not say."""
    with suppress(ImportError, AttributeError):
        from jax._src import xla_bridge

        return xla_bridge.backends_are_initialized()
    return False


def serialize(compiled: jax.stages.Compiled) -> bytes:
    """Return the machine code of a compiled function, with the types of its arguments."""
    from jax.experimental import serialize_executable

    # JAX 0.12 knows this marker by its identity, which pickle loses. The results of kept code would
    # then have types that match no others, and could not be the carry of a loop.
    with suppress(ImportError, AttributeError):
        from jax.experimental.layout import Layout

        if pickle.loads(pickle.dumps(Layout.AUTO)) is not Layout.AUTO:
            copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
    return pickle.dumps(serialize_executable.serialize(compiled))


def deserialize(code: bytes, devices: Sequence[jax.Device]) -> jax.stages.Compiled:
    """Load on `devices` the compiled function that `serialize` turned into `code`."""
    from jax.experimental import serialize_executable

    payload, arguments, results = pickle.loads(code)
    return serialize_executable.deserialize_and_load(
        payload, arguments, results, backend=devices[0].client, execution_devices=devices
    )


def reopen_persistent_cache() -> None:
    """Make JAX read the settings of its own cache on disk again, which it otherwise does once."""
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()
