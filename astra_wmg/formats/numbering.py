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

# These words before a number, and these after it, say that it is an angle.
_ANGLE_BEFORE = re.compile(r"(?<![a-z])(angle|ang|theta|tilt|rot|rotation|omega|phi|deg)[\W_]*$")
_ANGLE_AFTER = re.compile(r"[_ ]?(deg(rees?)?(?![a-z])|\xb0)")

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
        # Where no number is unique, those before the running one tell the series apart.
        is_shared = 0 < (most := max(counts, default=0)) < len(members)
        apart = range(counts.index(most) if is_shared else 0)
        groups = defaultdict(list)
        for index in sorted(range(len(members)), key=lambda i: [place[i] for place in places]):
            groups[tuple(places[k][index] for k in apart)].append(members[index])
        found += groups.values()
    return sorted(found, key=len, reverse=True)


def _changing(paths: Sequence[Path]) -> dict[int, list[Value]]:
    """Return the values of each number that changes within a series, by its place in the names."""
    written = zip(*(_NUMBER.findall(path.stem) for path in paths), strict=False)
    places = enumerate(map(_values, written))
    return {place: values for place, values in places if len(set(values)) > 1}


def if_running(numbers: Array) -> Array | None:
    """Return some numbers as integers, if they rise evenly but for gaps."""
    steps = np.diff(numbers)
    if (
        len(numbers) < 3
        or (numbers % 1).any()
        or (step := steps.min()) <= 0
        or (steps % step).any()
    ):
        return None
    # Rounded angles and times step unevenly throughout, whereas gaps are rare.
    is_series = np.mean(steps == step) >= _UNBROKEN and steps.sum() <= 2 * step * len(numbers)
    return numbers.astype(int) if is_series else None


def running_numbers(paths: Sequence[Path]) -> Array | None:
    """Return the numbers that count the files of a series, if they rise evenly but for gaps."""
    changing = list(_changing(paths).values())
    return if_running(np.ravel(changing)) if len(changing) == 1 == len(changing[0][0]) else None


def bursts(paths: Sequence[Path]) -> Array | None:
    """Return the first number that changes within a series, if several files share each value."""
    values = next(iter(_changing(paths).values()), [])
    return np.array(values)[:, 0] if len(set(values)) < len(values) else None


def angles_in_names(paths: Sequence[Path]) -> Array | None:
    """Return the degrees in the names of a series, if one of their numbers is that.

    It is if a word says so, or if it is negative in some names, as no counter and no time is. A
    number after a word like 'tilt' that only counts the files is none.
    """
    name = paths[0].stem.lower()
    matches = list(_NUMBER.finditer(name))
    for place, values in _changing(paths).items():
        angles, match = np.array(values)[:, 0], matches[place]
        # The digits after a mark that stands for the point would come again and again.
        if len(values[0]) > 1 or np.count_nonzero(np.diff(angles)) > len(set(values)):
            continue
        counts = (
            angles.min() >= 0 and not (angles % 1).any() and np.diff(np.unique(angles)).min() == 1
        )
        is_named = _ANGLE_BEFORE.search(name[: match.start(2)]) and not counts
        if _ANGLE_AFTER.match(name, match.end()) or is_named or angles.min() < 0 < angles.max():
            return angles
    return None
