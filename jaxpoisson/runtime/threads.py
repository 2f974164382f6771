"""Running independent pieces of work on every core.

Threads are enough for that, because compiled code and NumPy release Python's global lock.
"""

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

_precompiled: set[Hashable] = set()  # the kinds of work whose programs have been compiled ahead


def n_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield `function(item)` for each item, in the items' order, computed on several threads.

    Only a few items are under way at once. A call from within one of these threads stays on that
    thread. If the caller stops, as after Ctrl-C, each item that is under way is cancelled at its
    next call of a function decorated with `program`.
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
def precompiling(kind: Hashable, tasks: Callable[[], list[Callable[[], object]]]) -> Iterator[None]:
    """While the block runs, let other threads compile functions that it will need later.

    `tasks()` lists calls that run those functions on trivial data. They are made once in a process
    for each key `kind`, and only if there are several cores. Their results and errors are dropped,
    and they are stopped when the block ends.
    """
    if kind in _precompiled or not _may_use_threads():
        yield
        return
    _precompiled.add(kind)
    calls = tasks()
    with _pool(len(calls)) as submit:
        for call in calls:
            submit(call)
        yield


@contextmanager
def _pool(workers: int) -> Iterator[Callable[[Callable[[], R]], Future[R]]]:
    """Open a pool of `workers` threads, and yield a function that submits a task to it.

    Tasks run with this thread's JAX settings. On leaving the block, those that have not begun are
    cancelled, and the others stop at their next call of a function decorated with `program`.
    """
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
    """Return whether work may go to other threads.

    It may not on a single core, from one of our own worker threads, or under a user's device mesh.
    """
    return n_cores() > 1 and abandoned.get() is None and jax.sharding.get_abstract_mesh().empty


@cache
def _context_managers() -> dict[str, Callable[[object], AbstractContextManager[object]]]:
    """Return, by name, the context manager of each JAX setting that a thread can set for itself."""
    kind = type(jax.enable_x64)
    return {setting.name: setting for setting in vars(jax).values() if isinstance(setting, kind)}
