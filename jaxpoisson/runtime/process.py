"""Stopping work that must not go on: after a fork, or once its caller has stopped waiting."""

import contextvars
import os
import threading
from concurrent.futures import CancelledError

from jaxpoisson.runtime.internals import backends_have_started

# Within a piece of work on one of our threads, the event that says that it is no longer wanted.
abandoned = contextvars.ContextVar[threading.Event | None]("abandoned", default=None)

_ran_in: set[int] = set()  # the process in which we first used JAX


def require_running() -> None:
    """Raise if JAX cannot run in this process, or if nobody waits for this thread's result.

    The first is a RuntimeError, in a process forked from one that had used JAX. The second is a
    CancelledError, in a worker thread whose caller has stopped, as after Ctrl-C.
    """
    if os.getpid() not in _ran_in:
        if _ran_in:
            raise RuntimeError(
                "this process was forked from one that had already used JAX, whose threads do not "
                "survive a fork, so the call would hang. Start the workers with "
                "multiprocessing.get_context('spawn'), or use fit_many, which runs on all cores."
            )
        _ran_in.add(os.getpid())
    if (event := abandoned.get()) is not None and event.is_set():
        raise CancelledError


def _note_use_of_jax() -> None:
    """Before a fork, note whether JAX has started its threads, which the user's code may do too."""
    if not _ran_in and backends_have_started():
        _ran_in.add(os.getpid())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_use_of_jax)
