"""Keeping compiled code through JAX's own cache, under a release that fails our checks.

That cache is keyed on the lowered program. So a later process must still trace and lower each
program, but need not compile it. JAX has one such cache for the whole process, which is off by
default. It is turned on here only while one of our programs is called for the first time.
"""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax

from jaxpoisson.runtime import cache as disk
from jaxpoisson.runtime import internals
from jaxpoisson.runtime.progress import doing

_FOLDER = "jax_compilation_cache_dir"
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"

_called: set[Hashable] = set()  # the calls whose code is in memory already


class _SharedSwitch:
    """JAX's cache is on for as long as any thread is within `turned_on`."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.replaced: dict[str, object] = {}  # the user's values of the settings that we changed

    @contextmanager
    def turned_on(self, folder: Path) -> Iterator[None]:
        """Run a block with JAX's cache in `folder`, unless the user has chosen a folder for it."""
        with self.lock:
            self.users += 1
            if not jax.config.values.get(_FOLDER):
                self.replaced = _update({_FOLDER: str(folder), _LEAST_SECONDS: 0})
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users and self.replaced:
                    _update(self.replaced)
                    self.replaced = {}


_switch = _SharedSwitch()


@contextmanager
def keeping(call: Hashable) -> Iterator[None]:
    """Keep on disk what JAX compiles within the block, and warn once if that cannot be done.

    `call` identifies a program and the types of its arguments. A later block with an equal `call`
    compiles nothing, and so runs with no change of any setting.
    """
    if call in _called or disk.is_off():
        yield
        return
    if (folder := disk.private_folder("lowered")) is None:
        disk.warn_that_nothing_is_kept(disk.obstacle())
        yield
        return
    with _switch.turned_on(folder), doing("compiling"):
        is_ours = jax.config.values.get(_FOLDER) in (None, str(folder))
        yield
    _called.add(call)
    if is_ours and not disk.trim(folder, "*"):
        disk.warn_that_nothing_is_kept(f"JAX {jax.__version__} could not save a program")


def _update(settings: dict[str, object]) -> dict[str, object]:
    """Change those of JAX's settings that this release has, and return their earlier values."""
    before = {name: value for name, value in jax.config.values.items() if name in settings}
    for name in before:
        jax.config.update(name, settings[name])
    with suppress(ImportError, AttributeError):
        internals.reopen_persistent_cache()
    return before
