"""The options that say how to read a scan: the command's flags, and the keywords of `read`.

Each has one check. It takes a Python value or the text of a flag, and returns the value to use.
"""

import argparse
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.lengths import millimetres_in
from ..runtime import checks

Check = Callable[[Any], Any]


def _items(value: Any) -> list[Any]:
    is_array = isinstance(value, np.ndarray) and value.ndim
    return list(value) if is_array or isinstance(value, list | tuple) else [value]


def finite(value: Any) -> float:
    """Check a number."""
    try:
        (item,) = _items(value)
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


def _count(value: Any) -> int:
    items = _items(value)
    if len(items) != 1 or not _is_whole(items[0]) or int(items[0]) < 1:
        raise ValueError(f"{value!a} is not a whole number above 0")
    return int(items[0])


def _range(value: Any) -> slice:
    """Check one number, or a start and a stop of which either may be missing."""
    ends: Any = _items(value)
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


def _ranges(value: Any) -> list[slice]:
    parts = (item.split(",") if isinstance(item, str) else [item] for item in _items(value))
    return [_range(part) for each in parts for part in each]


def _text(value: Any) -> str:
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def _path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{type(value).__name__} is no file name. Save an array with numpy.save")
    return Path(value)


def _unit(value: Any) -> str:
    if not (isinstance(value, str) and millimetres_in(value)):
        raise ValueError(f"{value!a} is no known unit; use m, cm, mm, um, nm or inch")
    return value


def _switch(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{value!a} is neither True nor False")
    return bool(value)


@dataclass(frozen=True)
class _Flag:
    """An option. If it takes `several` values, which is a count or '+', `check` sees each."""

    name: str
    check: Check
    metavar: str | tuple[str, ...] | None
    help: str
    choices: tuple[str, ...] = field(default=(), kw_only=True)
    several: int | str | None = field(default=None, kw_only=True)
    default: Any = field(default=None, kw_only=True)

    def checked(self, value: Any) -> Any:
        if self.several:
            items = _items(np.ravel(value) if self.several != "+" else value)
            if self.several not in ("+", len(items)):
                raise ValueError(f"it takes {self.several} values, not {len(items)}")
            return list(map(self.check, items))
        if self.choices and not (isinstance(value, str) and value in self.choices):
            raise ValueError(f"invalid choice {value!a}; choose from {', '.join(self.choices)}")
        return self.check(value)


def _choice(name: str, choices: tuple[str, ...], help: str) -> _Flag:
    return _Flag(name, _text, None, help, choices=choices)


_GROUPS = {
    "reading the scan": (
        _Flag("slices", _range, "START:STOP", "detector rows, from 0, without STOP"),
        _Flag("columns", _range, "START:STOP", "detector columns; default: the lit ones"),
        _Flag("skip_views", _ranges, "LIST", "to leave out, from 0, such as 3,10:20"),
        _Flag("bin", _count, "N", "average N x N detector pixels", default=1),
        _Flag("entry", _text, "NAME", "the scan to read, in a NeXus file with several"),
        _Flag("dataset", _text, "PATH", "the images, in any HDF5, NeXus or MAT file"),
        _Flag("angles", _path, "FILE", "text, .mdoc or .npy, one angle per view"),
        _Flag("angle_subset", _range, "START:STOP", "use only these of the angles"),
        _Flag("angle_range", finite, ("FIRST", "LAST"), "even steps, in degrees", several=2),
        _choice("angle_unit", ("degrees", "radians"), "default: as labelled, or by their range"),
        _Flag("reverse", _switch, None, "turn the other way than the angles say"),
        _Flag("flats", _path, "FILE", "open-beam images", several="+"),
        _Flag("darks", _path, "FILE", "images without beam", several="+"),
        _Flag("log", _switch, None, "whether the data are transmission and need the logarithm"),
        _Flag("background", finite, "LEVEL", "reading without object, if no flats"),
        _choice("order", ("projections", "sinograms"), "what a stack is a stack of"),
        _choice("tilt_axis", ("vertical", "horizontal"), "rotation axis in the images"),
    ),
    "geometry (lengths in any one unit)": (
        _Flag("centre", finite, "COLUMN", "rotation axis, from 0"),
        _Flag("centre_row", finite, "ROW", "of a cone beam; default: the middle"),
        _Flag("roll", finite, "DEGREES", "turn of a cone beam's detector"),
        _Flag("align", _switch, None, "find a shift for each view; --no-align: use none"),
        _choice("geometry", ("parallel", "fan", "cone"), "default: as the file says, or parallel"),
        _Flag(
            "source_distance", positive, "LENGTH", "source to rotation axis; default: from the data"
        ),
        _Flag("detector_distance", finite, "LENGTH", "rotation axis to detector"),
        _Flag("pixel_size", positive, "LENGTH", "of the detector; default 1"),
        _Flag("voxel_size", positive, "LENGTH", "default: a pixel at the axis"),
        _Flag("unit", _unit, "NAME", "of these lengths, such as mm or um; goes into the output"),
        _Flag("calibrate", _switch, None, "fit axis, roll, central row, distance and angles"),
        _Flag("size", _count, "N", "image side; default: detector columns"),
    ),
}
_FLAGS = {flag.name: flag for group in _GROUPS.values() for flag in group}


def for_argparse(check: Check) -> Check:
    """Return a check whose complaint argparse prints, where it would print one of its own."""

    def checked(text: str) -> Any:
        try:
            return check(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def add_reading_flags(command: argparse.ArgumentParser) -> None:
    """Add the flags for the scan and for its geometry."""
    for title, flags in _GROUPS.items():
        group = command.add_argument_group(title)
        for flag in flags:
            names = ["--" + flag.name.replace("_", "-")] + ["--center"] * (flag.name == "centre")
            how: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
            if flag.check is not _switch:
                how = {"type": for_argparse(flag.check), "choices": flag.choices or None}
                how |= {"metavar": flag.metavar, "nargs": flag.several, "default": flag.default}
            group.add_argument(*names, help=flag.help, **how)


def checked_keywords(
    path: str | os.PathLike[str], keywords: Mapping[str, Any]
) -> argparse.Namespace:
    """Return the keywords of `read` in the form in which the command has its flags."""
    values = {name: flag.default for name, flag in _FLAGS.items()}
    for given, value in keywords.items():
        if (name := given.replace("center", "centre")) not in _FLAGS:
            guess = checks.nearest(name, sorted(_FLAGS), cutoff=0)
            raise TypeError(f"read() has no keyword {given!a}. The nearest is '{guess}'.")
        try:
            values[name] = values[name] if value is None else _FLAGS[name].checked(value)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Cannot read the scan with this {given}: {error}.") from None
    return argparse.Namespace(scan=Path(path), **values)
