"""The numbers in file names: which files form a series, and in which order."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array

# The marks before a number, its digits, and those after a decimal point or comma.
_NUMBER = re.compile(r"([_ ]?[+-]?)(\d+)(?:[.,](\d+))?")

# In a series with gaps, at least this share of the files follow the one before directly.
_UNBROKEN = 0.85
# A step of this many usual ones is a gap, so the names on its sides are not one series.
_GAP = 1.9

Written = tuple[str, str, str]
Value = tuple[float, ...]


def _is_signed(written: Sequence[Written]) -> bool:
    """Tell a minus from a hyphen, which every name has, and which no separator precedes."""
    minus = [marks.endswith("-") for marks, _, _ in written]
    padded = any(whole.startswith("0") and not part for _, whole, part in written)
    return any(minus) and not (all(minus) and (padded or written[0][0] == "-"))


def _values(written: Sequence[Written]) -> list[Value]:
    """Return what one place in the names of a series stands for."""
    signed = _is_signed(written)
    decimals = [
        float(f"{'-' * (signed and marks.endswith('-'))}{whole}.{part}")
        for marks, whole, part in written
    ]
    # In 1.9, 1.10, 1.11 the point only separates two counters.
    counters = [(float(whole), float(part or 0)) for _, whole, part in written]
    wholes, parts = (sorted(set(each)) for each in zip(*counters, strict=True))
    counts_up = len(wholes) == 1 and len(parts) > 2 and (np.diff(parts) == 1).all()
    if not signed and (counts_up or len(set(decimals)) < len(set(counters))):
        return list(counters)
    return [(value,) for value in decimals]


def _pattern(path: Path) -> str:
    return _NUMBER.sub(lambda match: "_#" if match[1] else "#", path.stem.lower())


def _passes_zero(marked: list[Path], bare: list[Path]) -> bool:
    """Say whether names like tilt-4, tilt-2 go on in names like tilt0, tilt2."""
    places = zip(*(_NUMBER.findall(path.stem) for path in marked + bare), strict=True)
    signed = (np.sort([v[0] for v in _values(place)]) for place in places if _is_signed(place))
    return len(bare) > 1 and any(
        (steps := np.diff(values)).min() > 0 and steps.max() < _GAP * np.median(steps)
        for values in signed
    )


def _by_pattern(paths: Iterable[Path]) -> list[list[Path]]:
    groups: dict[str, list[Path]] = defaultdict(list)
    for path in sorted(paths):
        groups[_pattern(path)].append(path)
    for pattern in list(groups):
        for mark in re.finditer("_#", pattern):
            bare = pattern[: mark.start()] + pattern[mark.start() + 1 :]
            if {bare, pattern} <= groups.keys() and _passes_zero(groups[pattern], groups[bare]):
                groups[bare] += groups.pop(pattern)
    return list(groups.values())


def series(paths: Iterable[Path]) -> list[list[Path]]:
    """Return the series of files that differ only in a number, each in order, largest first."""
    found: list[list[Path]] = []
    for members in _by_pattern(paths):
        written = zip(*(_NUMBER.findall(path.stem) for path in members), strict=True)
        places = [_values(place) for place in written]
        counts = [len(set(place)) for place in places]
        # Where no number is unique, the others than the running one tell the series apart.
        apart = [k for k, count in enumerate(counts) if count < max(counts) < len(members)]
        groups = defaultdict(list)
        for index in sorted(range(len(members)), key=lambda i: [place[i] for place in places]):
            groups[tuple(places[k][index] for k in apart)].append(members[index])
        found += groups.values()
    return sorted(found, key=len, reverse=True)


def running_numbers(paths: Sequence[Path]) -> Array | None:
    """Return the numbers that count the files of a series, if they rise evenly but for gaps."""
    written = zip(*(_NUMBER.findall(path.stem) for path in paths), strict=False)
    changing = [values for place in written if len(set(values := _values(place))) > 1]
    if len(changing) != 1 or len(changing[0][0]) != 1 or len(paths) < 3:
        return None
    steps = np.diff(numbers := np.ravel(changing[0]))
    if (numbers % 1).any() or (step := steps.min()) <= 0 or (steps % step).any():
        return None
    # Rounded angles and times step unevenly throughout, whereas gaps are rare.
    is_series = np.mean(steps == step) >= _UNBROKEN and steps.sum() <= 2 * step * len(paths)
    return numbers.astype(int) if is_series else None
