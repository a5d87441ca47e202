"""Checks of the values of options.

Each takes a Python value or the text of a flag, and returns the value to use.
"""

import math
import numbers
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.lengths import millimetres_in
from ..formats.text import NUMBER

Check = Callable[[Any], Any]


def items_of(value: Any) -> list[Any]:
    """Return the members of a sequence, or any other value in a list of its own."""
    is_array = isinstance(value, np.ndarray) and value.ndim
    return list(value) if is_array or isinstance(value, list | tuple) else [value]


def finite(value: Any) -> float:
    """Check a number."""
    try:
        (item,) = items_of(value)
        if not isinstance(item, bool | np.bool_) and math.isfinite(number := float(item)):
            return number
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{value!a} is not a finite number")


def positive(value: Any) -> float:
    """Check a number above 0."""
    if (number := finite(value)) <= 0:
        raise ValueError(f"{value!a} is not above 0")
    return number


def _is_whole(value: Any) -> bool:
    if isinstance(value, str):
        return re.fullmatch(r"\s*\+?\d+\s*", value) is not None
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


def count(value: Any) -> int:
    """Check a whole number above 0."""
    items = items_of(value)
    if len(items) != 1 or not _is_whole(items[0]) or int(items[0]) < 1:
        raise ValueError(f"{value!a} is not a whole number above 0")
    return int(items[0])


def shape(value: Any) -> int | tuple[int, ...]:
    """Check one count, or one for each axis."""
    counts = tuple(map(count, value.split(",") if isinstance(value, str) else items_of(value)))
    return counts[0] if len(counts) == 1 else counts


def span(value: Any) -> slice:
    """Check one number, or a start and a stop of which either may be missing."""
    ends: Any = items_of(value)
    if len(ends) == 1 and isinstance(one := ends[0], slice | range) and one.step in (None, 1):
        ends = [one.start, one.stop]
    elif len(ends) == 1 and isinstance(ends[0], str):
        ends = ends[0].strip().split(":")
    if len(ends) == 1 and _is_whole(ends[0]):
        return slice(int(ends[0]), int(ends[0]) + 1)
    if len(ends) == 2 and all(_is_whole(end) or end in (None, "") for end in ends):
        start, stop = (int(end) if _is_whole(end) else None for end in ends)
        return slice(start, stop)
    raise ValueError(f"{value!a} is no range; write START:STOP, such as 10:20")


def spans(value: Any) -> tuple[slice, ...]:
    """Check a list of numbers and ranges."""
    parts = (item.split(",") if isinstance(item, str) else [item] for item in items_of(value))
    return tuple(span(part) for each in parts for part in each)


def text(value: Any) -> str:
    """Return any value as text."""
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def path(value: Any) -> Path:
    """Check a file name."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{type(value).__name__} is no file name. Save an array with numpy.save")
    return Path(value)


def file_or_level(value: Any) -> Path | float:
    """Check a file name, or a number that is none."""
    is_text = (
        isinstance(value, str) and NUMBER.fullmatch(value.strip()) and not os.path.exists(value)
    )
    return finite(value) if is_text or isinstance(value, numbers.Real) else path(value)


def box(value: Any) -> tuple[slice, ...]:
    """Check a range of rows and one of columns."""
    if len(parts := spans(value)) != 2 or all(map(_is_whole, items_of(value))):
        raise ValueError(f"{value!a} is no box; write ROW0:ROW1,COLUMN0:COLUMN1")
    return parts


def length_unit(value: Any) -> str:
    """Check the name of a unit of length."""
    if not (isinstance(value, str) and millimetres_in(value)):
        raise ValueError(f"{value!a} is no known unit; use m, cm, mm, um, nm or inch")
    return value


def switch(value: Any) -> bool:
    """Check True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{value!a} is neither True nor False")
    return bool(value)


def only_false(value: Any) -> bool:
    """Check the word that turns the file's own curve against beam hardening off."""
    if str(value).lower() != "false":
        raise ValueError(f"{value!a} is not False. Give any other curve to reconstruct")
    return False
