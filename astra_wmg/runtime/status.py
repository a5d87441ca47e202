"""A status line that says what is being done, and never stands still for long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from numba.core import event

# The line appears after this many seconds, and is redrawn at that interval.
_QUIET, _INTERVAL = 1.0, 0.5
_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"


class _Status(event.Listener):
    """Draws from a thread of its own, so that one long projection or compilation is no silence."""

    def __init__(self) -> None:
        self.stage, self.done = "starting", 0.0
        self.bar: Any = None
        self.within, self.span = "", (0.0, 1.0)
        self._compiling, self._started = 0, time.time()
        self.ended, self.lock = threading.Event(), threading.Lock()

    def on_start(self, _: Any) -> None:
        self._compiling += 1

    def on_end(self, _: Any) -> None:
        self._compiling -= 1

    def draw(self) -> None:
        from tqdm.auto import tqdm

        text = "WMG: " + (
            "compiling, on first use only" if self._compiling > 0 else self.within + self.stage
        )
        with self.lock:
            if self.bar is None:
                self.bar = tqdm(total=100, desc=text, bar_format=_FORMAT, leave=False)
            self.bar.start_t, self.bar.n = self._started, round(100 * self.done)
            self.bar.refresh()  # In a notebook, only this moves the bar.
            self.bar.set_description_str(text)

    def keep_drawing(self, delay: float) -> None:
        while not self.ended.wait(delay):
            self.draw()
            delay = _INTERVAL


_current: ContextVar[_Status | None] = ContextVar("astra_wmg_status", default=None)


@contextmanager
def showing(wanted: bool | None) -> Iterator[None]:
    """Show the status within the block; by default only when someone watches a long run."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if _current.get() or not (watched if wanted is None else wanted):
        yield
        return
    status = _Status()
    painter = threading.Thread(target=status.keep_drawing, args=(_QUIET,), daemon=True)
    token = _current.set(status)
    try:
        with event.install_listener("numba:compile", status):
            if wanted:
                status.draw()
            painter.start()
            yield
    finally:
        status.ended.set()
        if painter.is_alive():
            painter.join()
        if status.bar is not None:
            status.bar.close()
        _current.reset(token)


def stage(name: str) -> None:
    """Say what is being done."""
    if status := _current.get():
        status.stage = name


def progress(done: float) -> None:
    """Say how much of the whole run is done, from 0 to 1."""
    if status := _current.get():
        low, high = status.span
        status.done = max(low + (high - low) * min(done, 1.0), status.done)


@contextmanager
def part(name: str, first: float, last: float) -> Iterator[None]:
    """Let the progress within the block stand for a part of the present one."""
    if not (status := _current.get()):
        yield
        return
    before = status.within, status.span
    low, high = status.span
    status.within += f"{name}: "
    status.span = low + (high - low) * first, low + (high - low) * last
    try:
        yield
    finally:
        status.within, status.span = before


@contextmanager
def aside() -> Iterator[None]:
    """Clear the line while something else is printed."""
    status = _current.get()
    if status is None:
        yield
        return
    with status.lock:
        if status.bar is not None:
            status.bar.clear()
        yield
