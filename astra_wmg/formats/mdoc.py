"""SerialEM's .mdoc, which describes each image of a tilt series."""

import re
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array
from .text import NUMBER, TYPOGRAPHY, read_text

SECTION = re.compile(r"(?i)\[\s*ZValue\s*=\s*(\d+)\s*\]")
# Titles give their angle to a tenth of a degree.
_ROUNDING = 0.11


def _number(key: str, text: str) -> float | None:
    found = re.search(rf"(?i)(?<!\w){key}\s*=[^\S\n]*(\S*)", text)
    value = found[1].rstrip(",]").replace(",", ".").translate(TYPOGRAPHY).strip() if found else ""
    return float(value) if NUMBER.fullmatch(value) else None


def tilts_in(path: Path, text: str) -> Array:
    """Return the tilt of each section in degrees, in the order of the stack."""
    parts, tilts = SECTION.split(text), {}
    for number, section in zip(parts[1::2], parts[2::2], strict=True):
        if (tilt := _number("TiltAngle", section)) is None:
            raise ValueError(f"Section {number} of {path} has no TiltAngle. Use --angles.")
        tilts[int(number)] = tilt
    if sorted(tilts) != list(range(len(parts) // 2)):
        raise ValueError(
            f"The sections of {path} are not numbered from 0 without a gap. Use --angles."
        )
    return np.array([tilts[number] for number in sorted(tilts)])


def axis_in_titles(text: str) -> float | None:
    """Return the angle of the tilt axis from the vertical, as SerialEM and IMOD title it."""
    return _number(r"Tilt\saxis\s(?:rotation\s)?angle", text)


def axis_in(path: Path) -> float | None:
    """Return that angle from a description, by the rules of IMOD's program `header`."""
    text = read_text(path, "the description of a tilt series")
    if (titled := axis_in_titles(text)) is not None:
        return titled
    if (rotation := _number("RotationAngle", text)) is None:
        return None
    # SerialEM counts this from the horizontal. Some versions of Thermo's Tomography do not.
    theirs = _number("TiltAxisAngle", text)
    is_thermos = theirs is not None and abs(theirs + rotation + 90) < _ROUNDING
    return rotation if is_thermos else rotation - 90
