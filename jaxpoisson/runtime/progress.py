"""One line that says what a long call is doing, on a terminal or in a notebook."""

import contextvars
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from jaxpoisson.runtime.process import abandoned, require_running

T = TypeVar("T")

PATIENCE = 2.0  # seconds before anything is shown
_REFRESH = 0.25


class StatusLine:
    """Shows the latest of the activities under way, and leaves nothing behind."""

    def __init__(self) -> None:
        self.activities: dict[object, str | None] = {}
        self._start, self._shown = time.monotonic(), ""
        self._display: Any = None
        self._finished, self._lock = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        wait = PATIENCE
        while not self._finished.wait(wait):
            self.refresh()
            wait = _REFRESH

    def refresh(self) -> None:
        with self._lock:
            activities, text = list(self.activities.values()), ""
            if activities and all(activities):
                text = f"jaxpoisson: {activities[-1]} ({time.monotonic() - self._start:.0f} s)"
            if text != self._shown:
                self._show(text)
                self._shown = text

    def _show(self, text: str) -> None:
        if not _in_notebook():
            sys.stderr.write(f"\r{text.ljust(len(self._shown))}" + "\r" * (not text))
            sys.stderr.flush()
        elif self._display is None:
            from IPython.display import display

            self._display = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._display.update({"text/plain": text}, raw=True)

    def close(self) -> None:
        self._finished.set()
        self._thread.join()
        self.refresh()


# None outside any call, and False within one that shows nothing.
_line = contextvars.ContextVar[StatusLine | bool | None]("status_line", default=None)


@contextmanager
def doing(activity: str | None, progress: bool | None = None) -> Iterator[None]:
    """Name what is going on. A public call passes `progress`, and the outermost such use decides.

    An activity of None clears the line, to make way for a progress bar.
    """
    require_running()
    line, token, mark = _line.get(), None, object()
    if line is None and progress is not None:
        line = StatusLine() if progress and _is_watched() else False
        token = _line.set(line)
    if isinstance(line, StatusLine):
        line.activities[mark] = activity
        if activity is None:
            line.refresh()
    try:
        yield
    finally:
        if isinstance(line, StatusLine):
            del line.activities[mark]
            if token is not None:
                line.close()
        if token is not None:
            _line.reset(token)


def counted(items: Iterable[T], name: str, total: int, unit: str) -> Iterator[T]:
    """The items, with a progress bar if the public call under way shows what it is doing."""
    if not isinstance(_line.get(), StatusLine) or abandoned.get() is not None or total < 2:
        yield from items
        return
    from tqdm.auto import tqdm

    with doing(None):
        yield from tqdm(items, name, total, unit=unit, delay=PATIENCE, leave=False)


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def _is_watched() -> bool:
    return _in_notebook() or bool(sys.stderr and not sys.stderr.closed and sys.stderr.isatty())
