"""Independent pieces of work, on every core. Compiled code and NumPy release Python's lock."""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, partial
from itertools import chain, islice
from typing import TypeVar

import jax

from jaxpoisson.runtime.process import abandoned

T = TypeVar("T")
R = TypeVar("R")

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
    if len(first) < 2 or not _may_use_threads():
        yield from map(function, chain(first, items))
        return
    # A thread leaves its core idle while it waits for Python's lock or for XLA, so there are more.
    workers, pending = n_cores() + n_cores() // 2, deque[Future[R]]()
    with _pool(workers) as submit:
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
    if kind in _rehearsed or not _may_use_threads():
        yield
        return
    _rehearsed.add(kind)
    calls = tasks()
    with _pool(len(calls)) as submit:
        for call in calls:
            submit(call)
        yield


@contextmanager
def _pool(workers: int) -> Iterator[Callable[[Callable[[], R]], Future[R]]]:
    """A function that starts a task on another thread, with this thread's JAX settings."""
    settings = jax.config.values
    pool, unwanted = ThreadPoolExecutor(workers, "jaxpoisson"), threading.Event()

    def run(task: Callable[[], R]) -> R:
        abandoned.set(unwanted)
        common = jax.config.values
        with ExitStack() as stack:
            for name, manager in _context_managers().items():
                if settings[name] != common[name]:
                    stack.enter_context(manager(settings[name]))
            return task()

    try:
        yield lambda task: pool.submit(contextvars.copy_context().run, run, task)
    finally:
        unwanted.set()
        pool.shutdown(cancel_futures=True)


def _may_use_threads() -> bool:
    """Whether work may leave this thread: not on one core, from one of ours, or under a mesh."""
    return n_cores() > 1 and abandoned.get() is None and jax.sharding.get_abstract_mesh().empty


@cache
def _context_managers() -> dict[str, Callable[[object], AbstractContextManager[object]]]:
    """Those of JAX's settings that a thread can have its own value of, by name."""
    kind = type(jax.enable_x64)
    return {setting.name: setting for setting in vars(jax).values() if isinstance(setting, kind)}
