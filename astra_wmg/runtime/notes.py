"""Automatic decisions with their evidence, and the logger that gets them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, NamedTuple, TypeVar

Value = TypeVar("Value")

LOGGER = logging.getLogger("astra_wmg")
_collected: ContextVar[list[str] | None] = ContextVar("astra_wmg_notes", default=None)


class Decision(NamedTuple, Generic[Value]):
    """A value, and in a few words what it rests on."""

    value: Value
    reason: str


def say(topic: str, text: str) -> str:
    """Log one decision, and return it as a line."""
    LOGGER.info("%s: %s", topic, text)
    if (lines := _collected.get()) is not None:
        lines.append(f"{topic}: {text}")
    return f"{topic}: {text}"


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Yield the list of the lines that are said within the block."""
    token = _collected.set(lines := list[str]())
    try:
        yield lines
    finally:
        _collected.reset(token)
