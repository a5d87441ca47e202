"""Checks of single arguments, with messages that name the cure."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np


def nearest(word: object, valid: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Return the valid name that `word` is most likely a misspelling of."""
    by_lower = {name.lower(): name for name in valid}
    matches = difflib.get_close_matches(str(word).lower(), by_lower, 1, cutoff)
    return by_lower[matches[0]] if matches else None


def one_of(name: str, value: Any, valid: tuple[str, ...]) -> str:
    """Return `value` if it is one of the valid words."""
    if isinstance(value, str) and value.lower() in valid:
        return value.lower()
    guess = nearest(value, valid)
    hint = f" Did you mean '{guess}'?" if guess else ""
    raise ValueError(f"{name} must be one of {', '.join(valid)}, not {value!a}.{hint}")


def is_auto(value: Any) -> bool:
    """Say whether an argument is the word 'auto'."""
    return isinstance(value, str) and value.lower() == "auto"


def number(
    name: str, value: Any, lowest: float, alternative: str = "", whole: bool = False
) -> float:
    """Return `value` if it is a finite number of at least `lowest`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and lowest <= float(value) < math.inf
        and (not whole or float(value).is_integer())
    ):
        return float(value)
    kind = "whole" if whole else "finite"
    raise ValueError(f"{name} must be a {kind} number >= {lowest:g}{alternative}, not {value!a}.")


def count(name: str, value: Any, lowest: int = 1, alternative: str = "") -> int:
    """Return `value` if it is a whole number of at least `lowest`."""
    return int(number(name, value, lowest, alternative, whole=True))


def flag(name: str, value: Any, alternative: str = "") -> bool:
    """Return `value` if it is true or false."""
    if isinstance(value, int | np.bool_) and value in (0, 1):
        return bool(value)
    raise ValueError(f"{name} must be True or False{alternative}, not {value!a}.")
