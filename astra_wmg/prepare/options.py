"""The options that say how to read a scan: the keywords of `read`, and the command's flags.

An option is one field of `ReadOptions`. Its keyword, its flag and its help all come from there.
"""

# ruff: noqa: RUF009  The calls in the dataclass make fields, and not shared defaults.

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..formats.raw import RawLayout
from ..runtime import checks
from . import values

# The headings under which the command's help lists the options.
_READING = "reading the scan"
_GEOMETRY = "geometry (lengths in any one unit)"


class Usage(NamedTuple):
    """How an option is given.

    Attributes
    ----------
    group
        Its heading in the command's help. It is None if the option has no flag of its own.
    several
        How many values it takes, or '+' for any number. `check` then sees each of them.
    """

    group: str | None
    check: values.Check
    metavar: str | tuple[str, ...] | None
    help: str
    choices: tuple[str, ...] | None = None
    several: int | str | None = None

    def checked(self, value: Any) -> Any:
        """Return the value to use for a Python value, or for the text of the flag."""
        if self.several:
            items = values.items_of(np.ravel(value) if self.several != "+" else value)
            if self.several not in ("+", len(items)):
                raise ValueError(f"it takes {self.several} values, not {len(items)}")
            return tuple(map(self.check, items))
        if self.choices and not (isinstance(value, str) and value in self.choices):
            raise ValueError(f"invalid choice {value!a}; choose from {', '.join(self.choices)}")
        return self.check(value)


def _option(*usage: Any, default: Any = None, **more: Any) -> Any:
    return field(default=default, metadata={"usage": Usage(*usage, **more)})


def _choice(group: str, choices: tuple[str, ...], help: str) -> Any:
    return _option(group, values.text, None, help, choices)


def _switch(group: str, help: str) -> Any:
    return _option(group, values.switch, None, help)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user says of a scan, checked. None leaves a thing to the file or to the data."""

    slices: slice | None = _option(
        _READING, values.span, "START:STOP", "detector rows, from 0, without STOP"
    )
    columns: slice | None = _option(
        _READING, values.span, "START:STOP", "detector columns; default: the lit ones"
    )
    skip_views: tuple[slice, ...] = _option(
        _READING, values.spans, "LIST", "to leave out, from 0, such as 3,10:20", default=()
    )
    bin: int = _option(_READING, values.count, "N", "average N x N detector pixels", default=1)
    entry: str | None = _option(
        _READING, values.text, "NAME", "the scan to read, in a file with several"
    )
    dataset: str | None = _option(
        _READING, values.text, "PATH", "the images, in a file with several arrays"
    )
    raw: RawLayout | None = _option(
        _READING, RawLayout.parsed, "ROWSxCOLUMNS:TYPE", "images without a header; :BYTES skips one"
    )
    angles: Path | None = _option(
        _READING, values.path, "FILE", "text, .mdoc or .npy, one angle per view"
    )
    angle_subset: slice | None = _option(
        _READING, values.span, "START:STOP", "use only these of the angles"
    )
    angle_range: tuple[float, float] | None = _option(
        _READING, values.finite, ("FIRST", "LAST"), "even steps, in degrees", several=2
    )
    angle_unit: str | None = _choice(
        _READING, ("degrees", "radians"), "default: as labelled, or by their range"
    )
    reverse: bool | None = _switch(_READING, "turn the other way than the angles say")
    flats: tuple[Path, ...] = _option(
        _READING, values.path, "FILE", "open-beam images", several="+", default=()
    )
    darks: tuple[Path | float, ...] = _option(
        _READING,
        values.file_or_level,
        "FILE|LEVEL",
        "images without beam, or their level",
        several="+",
        default=(),
    )
    log: bool | None = _switch(_READING, "whether the data are transmission and need the logarithm")
    background: float | None = _option(
        _READING, values.finite, "LEVEL", "reading without object, if no flats"
    )
    phase: float | None = _option(
        _READING, values.positive, "RATIO", "Paganin's filter, with this delta over beta"
    )
    energy: float | None = _option(_READING, values.positive, "KEV", "of the beam, for --phase")
    order: str | None = _choice(
        _READING, ("projections", "sinograms"), "what a stack is a stack of"
    )
    tilt_axis: str | None = _choice(
        _READING, ("vertical", "horizontal"), "rotation axis in the images"
    )
    # The command sets this whenever its solver's flag of the same name is given.
    beam_hardening: bool = _option(
        None, values.only_false, None, "whether to apply the file's curve", default=True
    )
    # The command sets this too, from the flag that it lists with the solver's.
    check_data: bool = _option(
        None, values.switch, None, "whether to stop at input that the data refute", default=True
    )

    centre: float | None = _option(_GEOMETRY, values.finite, "COLUMN", "rotation axis, from 0")
    centre_row: float | None = _option(
        _GEOMETRY, values.finite, "ROW", "of a cone beam; default: the middle"
    )
    roll: float | None = _option(
        _GEOMETRY, values.finite, "DEGREES", "turn of the images against the axis"
    )
    align: bool | None = _switch(_GEOMETRY, "a shift for each view; default: if they moved")
    geometry: str | None = _choice(
        _GEOMETRY, ("parallel", "fan", "cone"), "default: as the file says, or parallel"
    )
    source_distance: float | None = _option(
        _GEOMETRY, values.positive, "LENGTH", "source to rotation axis; default: from the data"
    )
    detector_distance: float | None = _option(
        _GEOMETRY, values.finite, "LENGTH", "rotation axis to detector"
    )
    pixel_size: float | None = _option(
        _GEOMETRY, values.positive, "LENGTH", "of the detector; default 1"
    )
    voxel_size: float | None = _option(
        _GEOMETRY, values.positive, "LENGTH", "default: a pixel at the axis"
    )
    unit: str | None = _option(
        _GEOMETRY,
        values.length_unit,
        "NAME",
        "of these lengths, such as mm or um; goes into the output",
    )
    calibrate: bool | None = _switch(_GEOMETRY, "fit axis, roll, central row, distance and angles")
    vectors: Path | None = _option(
        _GEOMETRY, values.path, "FILE", "text or .npy: ASTRA's 12 numbers a view, or 6 in 2D"
    )
    size: int | tuple[int, ...] | None = _option(
        _GEOMETRY, values.shape, "N", "image side, or with --vectors SLICES,ROWS,COLUMNS"
    )
    box: tuple[slice, slice] | None = _option(
        _GEOMETRY, values.box, "ROW0:ROW1,COLUMN0:COLUMN1", "only this part of each slice"
    )

    @property
    def side(self) -> int | None:
        """The size, if it is one number."""
        return None if isinstance(self.size, tuple) else self.size


USAGES: dict[str, Usage] = {each.name: each.metadata["usage"] for each in fields(ReadOptions)}


def checked_keywords(keywords: Mapping[str, Any]) -> ReadOptions:
    """Return the options that the keywords of `read` stand for."""
    checked = {}
    for given, value in keywords.items():
        if (name := given.replace("center", "centre")) not in USAGES:
            guess = checks.nearest(name, sorted(USAGES), cutoff=0)
            raise TypeError(f"read() has no keyword {given!a}. The nearest is '{guess}'.")
        try:
            if value is not None:
                checked[name] = USAGES[name].checked(value)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Cannot read the scan with this {given}: {error}.") from None
    return ReadOptions(**checked)


@dataclass(frozen=True, kw_only=True)
class Stated(ReadOptions):
    """The options, completed by what the file records and then by the defaults.

    Attributes
    ----------
    millimetres
        The size of the unit of length, if that is known.
    in_pixels
        Whether nobody has stated the size of a pixel, which is then the unit of length.
    unknown_distance
        Whether the beam diverges, and nobody has stated how far away its source is.
    """

    geometry: str = "parallel"
    pixel_size: float = 1.0
    millimetres: float | None = None
    in_pixels: bool = True
    unknown_distance: bool = False

    @property
    def magnification(self) -> float:
        """How many times larger the object is on the detector."""
        return magnification(self.source_distance, self.detector_distance)

    @property
    def propagation(self) -> float | None:
        """The distance at which a parallel beam would draw the same fringes."""
        return self.detector_distance and self.detector_distance / self.magnification


def magnification(near: float | None, beyond: float | None) -> float:
    """Return that of a beam whose source and detector are so far from the axis, if known."""
    return 1 + beyond / near if near and beyond else 1.0
