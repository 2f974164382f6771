"""Ignoring the warnings of a block of code, in one thread alone."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _ThisThread:
    """A stand-in for a warning filter's pattern, which matches in the thread that made it only."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        """Return whether the calling thread is the one to silence, whatever the message says."""
        return threading.get_ident() == self.thread


@contextmanager
def warnings_ignored() -> Iterator[None]:
    """Ignore the warnings that this thread gives within the block.

    `warnings.catch_warnings` swaps the whole process's list of filters. It would hide other
    threads' warnings too, and two threads that overlapped could leave all warnings off for good.
    """
    pattern = _ThisThread()
    entry = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # another thread may have copied the list meanwhile
        with suppress(ValueError):
            filters.remove(entry)
