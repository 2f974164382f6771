"""One line that says what a long call is doing, on a terminal or in a notebook."""

import contextvars
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from jaxpoisson.runtime.process import abandoned, require_running

if TYPE_CHECKING:
    from IPython.display import DisplayHandle

T = TypeVar("T")

PATIENCE = 2.0  # seconds before anything is shown
_REFRESH = 0.25  # seconds between updates of the line


class StatusLine:
    """A status line shows the latest activity under way, and the seconds taken so far.

    A thread of its own keeps the line up to date. It is blank once no activity is left.
    """

    def __init__(self) -> None:
        """Start the clock, and the thread that shows the line after `PATIENCE` seconds."""
        self.activities: dict[object, str | None] = {}
        self._start, self._shown = time.monotonic(), ""
        self._display: DisplayHandle | None = None  # the line's place in a notebook's output
        self._finished, self._lock = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        """Wait `PATIENCE` seconds, and then refresh the line regularly until it is closed."""
        wait = PATIENCE
        while not self._finished.wait(wait):
            self.refresh()
            wait = _REFRESH

    def refresh(self) -> None:
        """Show the latest activity, or blank the line if there is none or any of them is None."""
        with self._lock:
            activities, text = list(self.activities.values()), ""
            if activities and all(activities):
                text = f"jaxpoisson: {activities[-1]} ({time.monotonic() - self._start:.0f} s)"
            if text != self._shown:
                self._show(text)
                self._shown = text

    def _show(self, text: str) -> None:
        """Replace the line by `text`, on standard error or in a notebook's output."""
        if not _in_notebook():
            sys.stderr.write(f"\r{text.ljust(len(self._shown))}" + "\r" * (not text))
            sys.stderr.flush()
        elif self._display is None:
            from IPython.display import display

            self._display = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._display.update({"text/plain": text}, raw=True)

    def close(self) -> None:
        """Stop the line's thread and refresh once more, which blanks it if no activity is left."""
        self._finished.set()
        self._thread.join()
        self.refresh()


# The status line of the public call under way: None outside any, and False if it shows nothing.
_line = contextvars.ContextVar[StatusLine | bool | None]("status_line", default=None)


@contextmanager
def doing(activity: str | None, progress: bool | None = None) -> Iterator[None]:
    """Show `activity`, such as "compiling", in the status line while the block runs.

    A function that users call passes `progress` to say whether there is to be a line, and the
    outermost such call decides. The line appears after two seconds, on a terminal or in a notebook.
    An activity of None blanks it, to make way for a progress bar.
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


def with_progress_bar(items: Iterable[T], name: str, total: int, unit: str) -> Iterator[T]:
    """Yield the items, with a progress bar if an enclosing `doing` block shows a status line.

    The bar is labelled `name`, and counts up to `total` in `unit`. A worker thread shows none.
    """
    if not isinstance(_line.get(), StatusLine) or abandoned.get() is not None or total < 2:
        yield from items
        return
    from tqdm.auto import tqdm

    with doing(None):
        yield from tqdm(items, name, total, unit=unit, delay=PATIENCE, leave=False)


def _in_notebook() -> bool:
    """Return whether standard error goes to a Jupyter notebook."""
    return type(sys.stderr).__module__.startswith("ipykernel")


def _is_watched() -> bool:
    """Return whether standard error goes to a terminal or a notebook, where someone may see it."""
    return _in_notebook() or bool(sys.stderr and not sys.stderr.closed and sys.stderr.isatty())
