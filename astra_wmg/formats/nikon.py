"""Nikon's .xtekct. Signs are those of the readers in CIL and TIGRE."""

import math
from pathlib import Path, PureWindowsPath

import numpy as np

from ..runtime.vectors import Array
from .angle_files import read_angles
from .base import ReadRequest
from .description import Description, RawScan
from .entries import Entries, numbered_images, others_beside
from .messages import ScanError
from .tiff import tiff_frames

# Up to this many degrees, a tilt of the axis toward the source is ignored.
_UPRIGHT = 0.5


def _views(text: Entries) -> dict[int, Path]:
    folder, inner = text.path.parent, PureWindowsPath(text.text("InputFolderName"))
    # An absolute name is that on the scanner's computer.
    parts = inner.parts[-1:] if inner.anchor else inner.parts
    names = [text.text(key) for key in ("InputName", "Name") if text.text(key)]
    prefixes = [name + text.text("InputSeparator") for name in (*names, text.path.stem)]
    images = numbered_images([folder.joinpath(*parts), folder], prefixes)
    first, count = min(*images, 1), int(text.length("Projections") or len(images))
    # One more image, at the first angle again, often closes the turn.
    views = {number - first: path for number, path in images.items() if number - first < count}
    if len(views) < count:
        missing = next(index for index in range(count) if index not in views) + first
        raise ScanError(
            f"{text.path} lists {count} projections, but {count - len(views)} are missing, the "
            f"first of them number {missing}. Copy the scan again."
        )
    return views


def _degrees(text: Entries, measured: Path | None, count: int) -> Array | None:
    """Return the angles in the file of `measured` ones if there is one, and else those planned."""
    initial = text.number("InitialAngle") or 0
    if measured:
        listed = read_angles(measured)[0]
        if abs(listed[0]) < abs(listed[0] - initial):  # The list counts from the first view.
            listed += initial
        return listed[:count] if len(listed) == count + 1 else listed
    step = text.number("AngularStep")
    return initial + step * np.arange(count) if step else None


def _hardening(text: Entries) -> tuple[float, ...]:
    """Return the coefficients from the first power up, unless they change nothing."""
    scale, given = text.number("Scale") or 1, [text.number(f"CoefX{k}") or 0 for k in range(1, 5)]
    coefficients = tuple(np.trim_zeros([scale * each for each in given], "b"))
    return () if coefficients == (1,) else coefficients


def _setup(text: Entries, rows: int, columns: int) -> Description:
    if abs(tilt := text.number("ObjectTilt") or 0) > _UPRIGHT:
        raise ScanError(
            f"{text.path} tilts the axis by {tilt:g} degrees, which the command cannot follow. "
            "Build a cone_vec geometry, and call astra_wmg.reconstruct."
        )
    pitch, near, far = map(text.length, ("DetectorPixelSizeX", "SrcToObject", "SrcToDetector"))
    setup = Description(
        geometry="cone",
        source_distance=near,
        detector_distance=text.beyond_object("SrcToObject", "SrcToDetector"),
        pixel_size=pitch,
        background=text.length("WhiteLevel"),
        reversed=True,
        mirror=(-1, 1),  # In CIL, the first column is on the right as the source sees it.
        hardening=_hardening(text),
        unapplied="a constant term against beam hardening" * bool(text.number("CoefX0")),
    )
    if not (pitch and near and far):
        return setup
    row_pitch = text.length("DetectorPixelSizeY") or pitch
    facing = (columns - 1) / 2 - (text.number("DetectorOffsetX") or 0) / pitch
    # Older files give the axis' shadow at the top and bottom of the detector. 0 is 'not measured'.
    top, bottom = (text.number(f"CentreOfRotation{end}") or 0 for end in ("Top", "Bottom"))
    shadow = (text.number("ObjectOffsetX") or 0) * far / near or (top + bottom) / 2
    roll = -(text.number("ObjectRoll") or 0) or math.degrees(
        math.atan2(top - bottom, rows * row_pitch)
    )
    return setup._replace(
        aspect=row_pitch / pitch,
        facing=facing,
        centre=facing + shadow / pitch if shadow else None,
        centre_row=(rows - 1) / 2 + (text.number("DetectorOffsetY") or 0) / row_pitch,
        roll=roll or None,
    )


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read a scan's description and the headers of its images."""
    text = Entries(path, "a Nikon scan's description", "XTekCT")
    paths = list(_views(text).values())
    images = tiff_frames(paths)
    text.check_shape(images.shape[1:], "DetectorPixelsY", "DetectorPixelsX")
    lists = f"{path.stem}.ang", f"{path.stem}_ctdata.txt", "_ctdata.txt"
    measured = next(filter(Path.is_file, map(path.with_name, lists)), None)
    return RawScan(
        "Nikon",
        images,
        angles=_degrees(text, measured, len(paths)),
        angle_unit="degrees",
        other_files=(measured,) if measured else (),
        left_out=others_beside(paths),
        setup=_setup(text, *images.shape[1:]),
    )
