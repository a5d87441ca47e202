"""Automatic decisions with their evidence, the logger that gets them, and warnings."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, Generic, NamedTuple, TypeVar

Value = TypeVar("Value")

LOGGER = logging.getLogger("astra_wmg")
_collected: ContextVar[list[str] | None] = ContextVar("astra_wmg_notes", default=None)
_doubts: ContextVar[tuple[dict[str, str], ...]] = ContextVar("astra_wmg_doubts", default=())
# Python's record of what it has shown, for each cause and each line of a caller.
_shown: dict[tuple[str, tuple[str, int]], dict[Any, Any]] = {}
_NOT_CALLERS = frozenset(("astra_wmg", "astra", "contextlib", "functools"))


class Decision(NamedTuple, Generic[Value]):
    """A value, and a sentence that says what it rests on."""

    value: Value
    reason: str


class Note(NamedTuple):
    """One decision in full sentences, for a reader who does not know the source.

    Attributes
    ----------
    topic
        A word or two that name what was decided.
    headline
        What was done and why, and the option that changes it. The command prints this, so it is
        empty if nothing happened that a user needs to know.
    detail
        The evidence. It goes only to the notes of the result and to the logger.
    """

    topic: str
    headline: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.topic}: {' '.join(filter(None, (self.headline, self.detail)))}"


def say(topic: str, headline: str = "", detail: str = "") -> str:
    """Log a `Note`, and return it as a line."""
    note = Note(topic, headline, detail)
    LOGGER.info("%s", note, extra={"note": note})
    if (lines := _collected.get()) is not None:
        lines.append(str(note))
    return str(note)


class ReconstructionWarning(UserWarning):
    """The category of every warning of this package.

    Each cause is shown once for each line of the calling script. `Result.doubts` holds the
    warnings of a run whether they were shown or not.

    Examples
    --------
    >>> import warnings, astra_wmg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", astra_wmg.ReconstructionWarning)  # Stop at any doubt.
    """

    __module__ = "astra_wmg"


def _caller() -> FrameType:
    """Return the innermost frame that belongs neither to us, nor to ASTRA, nor to Python."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_CALLERS:
        frame = frame.f_back
    return frame


def warn(message: str) -> None:
    """Warn at the caller's line, and add the sentence to the doubts that are being collected."""
    cause = cause_of(message)
    for doubts in _doubts.get():
        doubts.setdefault(cause, message)
    frame = _caller()
    place = frame.f_code.co_filename, frame.f_lineno
    shown = _shown.setdefault((cause, place), {})
    # Python tells warnings apart by their text, but in a loop the figures differ every time.
    if earlier := [key for key in shown if isinstance(key, tuple)]:
        shown[message, ReconstructionWarning, frame.f_lineno] = shown.pop(earlier[0])
    module = frame.f_globals.get("__name__")
    warnings.warn_explicit(message, ReconstructionWarning, *place, module, shown)


def cause_of(message: str) -> str:
    """Return a warning without its figures."""
    return re.sub(r"\d+(\.\d+)?(e[+-]?\d+)?", "", message)


@contextmanager
def doubting(doubts: dict[str, str]) -> Iterator[dict[str, str]]:
    """Add to `doubts` the first warning of each cause that is given within the block."""
    token = _doubts.set((*_doubts.get(), doubts))
    try:
        yield doubts
    finally:
        _doubts.reset(token)


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, in the plural unless it is one."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


@contextmanager
def quietly() -> Iterator[None]:
    """Keep what is said within the block from the logger's handlers."""
    before, LOGGER.disabled = LOGGER.disabled, True
    try:
        yield
    finally:
        LOGGER.disabled = before


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Yield the list of the lines that are said within the block."""
    token = _collected.set(lines := list[str]())
    try:
        yield lines
    finally:
        _collected.reset(token)
