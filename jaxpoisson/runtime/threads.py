"""Independent pieces of work, on every core. Compiled code and NumPy release Python's lock."""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import chain, islice
from typing import TypeVar

import jax

from jaxpoisson.runtime.process import abandoned

T = TypeVar("T")
R = TypeVar("R")
Settings = list[tuple[Callable[[object], AbstractContextManager[object]], object]]

_rehearsed: set[Hashable] = set()


def n_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map`, with the results in order, so that they do not depend on the number of cores.

    Only a few items are under way at once. Work within a piece of work stays on its thread. If the
    caller stops, as after Ctrl-C, each piece that is under way ends at its next call of a program.
    """
    items = iter(items)
    first = list(islice(items, 2))
    if len(first) < 2 or (settings := _settings_for_threads()) is None:
        yield from map(function, chain(first, items))
        return
    # A thread leaves its core idle while it waits for Python's lock or for XLA, so there are more.
    workers, pending = n_cores() + n_cores() // 2, deque[Future[R]]()
    with _pool(workers, settings) as submit:
        for item in chain(first, items):
            pending.append(submit(partial(function, item)))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@contextmanager
def rehearsing(kind: Hashable, tasks: Callable[[], list[Callable[[], object]]]) -> Iterator[None]:
    """While this block runs, let other threads compile programs that it will need later.

    `tasks()` lists calls that run those programs on trivial data. They are made once in a process
    for each `kind`, and only if there are cores for them. Their results and errors are dropped, and
    they are stopped when the block ends.
    """
    if kind in _rehearsed or (settings := _settings_for_threads()) is None:
        yield
        return
    _rehearsed.add(kind)
    calls = tasks()
    with _pool(len(calls), settings) as submit:
        for call in calls:
            submit(call)
        yield


@contextmanager
def _pool(workers: int, settings: Settings) -> Iterator[Callable[[Callable[[], R]], Future[R]]]:
    """A function that starts a task on another thread, with this thread's settings."""
    pool, unwanted = ThreadPoolExecutor(workers, "jaxpoisson"), threading.Event()

    def run(task: Callable[[], R]) -> R:
        abandoned.set(unwanted)
        with ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return task()

    try:
        yield lambda task: pool.submit(contextvars.copy_context().run, run, task)
    finally:
        unwanted.set()
        pool.shutdown(cancel_futures=True)


def _settings_for_threads() -> Settings | None:
    """Those of JAX's settings that hold for this thread alone, each with its context manager.

    It is None if work must stay on this thread: there is one core, or this is one of our threads
    already, or some setting cannot be passed on.
    """
    if n_cores() == 1 or abandoned.get() is not None or not jax.sharding.get_abstract_mesh().empty:
        return None
    with ThreadPoolExecutor(1) as other:
        common = other.submit(lambda: jax.config.values).result()
    # In sorted order a general setting, such as the transfer guard, precedes its special cases.
    own = {name: x for name, x in sorted(jax.config.values.items()) if x != common.get(name, x)}
    managers = [getattr(jax, name.removeprefix("jax_"), None) for name in own]
    found = [(m, x) for m, x in zip(managers, own.values(), strict=True) if callable(m)]
    return found if len(found) == len(own) else None
