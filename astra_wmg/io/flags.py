"""The flags that say how to read a scan, for the command line and for `read` alike."""

import argparse
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..runtime import checks


def _range(text: str) -> slice:
    match = re.fullmatch(r"(\d*):(\d*)|(\d+)", text.strip())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!a} is no range; write START:STOP, such as 10:20")
    if match[3]:
        return slice(int(match[3]), int(match[3]) + 1)
    return slice(*(int(end) if end else None for end in match.groups()[:2]))


def _ranges(text: str) -> list[slice]:
    return list(map(_range, text.split(",")))


def finite(text: str) -> float:
    """Read a number."""
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!a} is not a finite number")


def positive(text: str) -> float:
    """Read a number above 0."""
    if (value := finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text!a} is not above 0")
    return value


def _factor(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!a} is not a whole number above 0")
    return int(text)


def add_reading_flags(command: argparse.ArgumentParser) -> None:
    """Add the flags for the scan and for its geometry."""
    switch = argparse.BooleanOptionalAction
    add = command.add_argument_group("reading the scan").add_argument
    add("--slices", type=_range, metavar="START:STOP", help="detector rows, from 0, without STOP")
    add(
        "--columns",
        type=_range,
        metavar="START:STOP",
        help="detector columns; default: the lit ones",
    )
    add("--skip-views", type=_ranges, metavar="LIST", help="to leave out, from 0, such as 3,10:20")
    add("--bin", type=_factor, default=1, metavar="N", help="average N x N detector pixels")
    add("--entry", metavar="NAME", help="the scan to read, in a NeXus file with several")
    add("--dataset", metavar="PATH", help="the images, in any HDF5, NeXus or MAT file")
    add("--angles", type=Path, metavar="FILE", help="text, .mdoc or .npy, one angle per view")
    add("--angle-subset", type=_range, metavar="START:STOP", help="use only these of the angles")
    add(
        "--angle-range",
        type=finite,
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="even steps, in degrees",
    )
    add(
        "--angle-unit",
        choices=("degrees", "radians"),
        help="default: as labelled, or by their range",
    )
    add("--reverse", action=switch, help="turn the other way than the angles say")
    add("--flats", type=Path, nargs="+", metavar="FILE", help="open-beam images")
    add("--darks", type=Path, nargs="+", metavar="FILE", help="images without beam")
    add("--log", action=switch, help="whether the data are transmission and need the logarithm")
    add("--background", type=finite, metavar="LEVEL", help="reading without object, if no flats")
    add("--order", choices=("projections", "sinograms"), help="what a stack is a stack of")
    add("--tilt-axis", choices=("vertical", "horizontal"), help="rotation axis in the images")

    add = command.add_argument_group("geometry (lengths in any one unit)").add_argument
    add("--centre", "--center", type=finite, metavar="COLUMN", help="rotation axis, from 0")
    add("--centre-row", type=finite, metavar="ROW", help="of a cone beam; default: the middle")
    add("--roll", type=finite, metavar="DEGREES", help="turn of a cone beam's detector")
    add("--align", action=switch, help="find a shift for each view; --no-align: use none")
    add(
        "--geometry",
        choices=("parallel", "fan", "cone"),
        help="the beam; default: as the file says, or parallel",
    )
    add("--source-distance", type=positive, metavar="LENGTH", help="source to rotation axis")
    add("--detector-distance", type=finite, metavar="LENGTH", help="rotation axis to detector")
    add("--pixel-size", type=positive, metavar="LENGTH", help="of the detector; default 1")
    add("--voxel-size", type=positive, metavar="LENGTH", help="default: a pixel at the axis")
    add("--size", type=int, metavar="N", help="image side; default: detector columns")


class _Keywords(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"Cannot read the scan: {message}.")


def _words(value: Any) -> str:
    if isinstance(value, slice | range):
        if value.step not in (None, 1):
            return str(value)
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop))
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def parse_keywords(path: str | os.PathLike[str], keywords: Mapping[str, Any]) -> argparse.Namespace:
    """Check keywords as the flags of the same names are checked."""
    add_reading_flags(parser := _Keywords(add_help=False, allow_abbrev=False))
    flags = parser.parse_args([], argparse.Namespace(scan=Path(path)))
    known = vars(flags).keys() - {"scan"}
    for name, value in keywords.items():
        if (name := name.replace("center", "centre")) not in known:
            guess = checks.nearest(name, sorted(known), cutoff=0)
            raise TypeError(f"read() has no keyword {name!a}. The nearest is '{guess}'.")
        flag, many = "--" + name.replace("_", "-"), isinstance(value, list | tuple | np.ndarray)
        if value is None:
            continue
        if isinstance(value, bool | np.bool_):
            parser.parse_args([flag if value else flag.replace("--", "--no-", 1)], flags)
        elif name in ("flats", "darks"):
            setattr(flags, name, list(map(Path, value if many else [value])))
        elif name == "angle_range":
            parser.parse_args([flag, *(f"{each:.15f}" for each in np.ravel(value))], flags)
        elif many and name == "angles":
            raise TypeError("angles names a file. Save the array with numpy.save, and name that.")
        else:
            parts = map(_words, value) if many else [_words(value)]
            parser.parse_args(
                [f"{flag}={(',' if name == 'skip_views' else ':').join(parts)}"], flags
            )
    return flags
