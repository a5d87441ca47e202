"""Automatic decisions with their evidence, and the logger that gets them."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, NamedTuple, TypeVar

Value = TypeVar("Value")

LOGGER = logging.getLogger("astra_wmg")
_collected: ContextVar[list[str] | None] = ContextVar("astra_wmg_notes", default=None)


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


def warn(message: str) -> None:
    """Warn from one fixed place, so that Python shows each text once."""
    warnings.warn(message, stacklevel=1)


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
