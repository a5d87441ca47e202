"""Automatic decisions with their evidence, and the logger that gets them."""

import logging
from typing import Generic, NamedTuple, TypeVar

Value = TypeVar("Value")

LOGGER = logging.getLogger("astra_wmg")


class Decision(NamedTuple, Generic[Value]):
    """A value, and in a few words what it rests on."""

    value: Value
    reason: str


def say(topic: str, text: str) -> str:
    """Log one decision, and return it as a line."""
    LOGGER.info("%s: %s", topic, text)
    return f"{topic}: {text}"
