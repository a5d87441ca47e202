"""Bruker SkyScan's .log.

The keys are those of the readers in TIGRE and TomoJAX. The optical axis' row counts from the
images' first, as in TomoJAX; TIGRE puts it on the other side of the middle.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.notes import warn
from .base import ReadRequest
from .description import Description, RawScan
from .entries import Entries, numbered_images, others_beside
from .lengths import MILLIMETRES
from .messages import ScanError
from .tiff import tiff_frames

_HARDENING = "a correction of beam hardening by NRecon"
_TO_OBJECT = "Object to Source (mm)"
_TO_CAMERA = "Camera to Source (mm)"


def _lengths(text: Entries) -> dict[str, Any]:
    """Return the distances and the pixel in mm. The stated image pixel is that at the object.

    So the camera's distance cancels, and the logs of older scanners leave it out.
    """
    near, far = map(text.length, (_TO_OBJECT, _TO_CAMERA))
    lengths = {"source_distance": near, "detector_distance": near and (far or near) - near}
    if pixel := text.length("Image Pixel Size (um)") or text.length("Scaled Image Pixel Size (um)"):
        pixel *= MILLIMETRES["um"]
        return lengths | (
            {"pixel_size": pixel * far / near} if near and far else {"sample_pixel": pixel}
        )
    camera, binning = (
        text.length("Camera Pixel Size (um)"),
        re.match(r"\d+", text.text("Camera binning")),
    )
    pitch = camera and camera * MILLIMETRES["um"] * (int(binning[0]) if binning else 1)
    return lengths | {
        "pixel_size": pitch,
        "detector_distance": text.beyond_object(_TO_OBJECT, _TO_CAMERA),
    }


def _views(text: Entries) -> dict[int, Path]:
    """Return the views of this log's own scan, and say so if that is one part of several."""
    path, prefix = text.path, text.text("Filename Prefix")
    # NRecon copies the scan's log, and names the copy after its slices.
    copied = bool(re.search(r"(?i)_rec\d*$", path.stem))
    parts, width = (
        int(text.length(key) or 0) for key in ("Number of connected scans", "Filename Index Length")
    )
    base = re.sub(r"~\d*$", "", prefix or path.stem) + "~"
    logs = sorted(
        each.name
        for each in path.parent.iterdir()
        if re.fullmatch(re.escape(base) + r"\d+\.log", each.name, re.IGNORECASE)
    )
    others = f"Each part has its own log{': ' * bool(logs)}{', '.join(logs)}."
    try:
        views = numbered_images(
            [path.parent],
            [name for name in (prefix, path.stem * (not copied)) if name] or [""],
            width,
        )
    except ScanError as error:
        if copied:
            raise ScanError(
                f"{path} is NRecon's, and lies with its slices. Name the scan's own .log."
            ) from None
        raise (
            ScanError(f"{path} describes an oversize scan in {parts} parts. {others}")
            if parts > 1
            else error
        ) from None
    if parts > 1:
        found = re.search(r"~(\d\d)", next(iter(views.values())).stem)
        number = int(found[1]) + 1 if found else int(text.length("Current scan number") or 1)
        warn(
            f"This is only part {number} of the {parts} parts of an oversize scan, which are not "
            f"joined. {others}"
        )
    return views


def _one_position(text: Entries, rows: int, columns: int) -> tuple[int, int]:
    """Return the shape that the log would state. It counts one position of a camera that moves."""
    positions = int(text.length("Number Of Horizontal Offset Positions") or 1)
    overlap = int(text.length("Horizontal Overlap (pixel)") or 0)
    own, rest = divmod(columns + (positions - 1) * overlap, positions)
    return rows, own if not rest and own == text.length("Number Of Columns") else columns


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read a scan's log and the headers of its images."""
    text = Entries(path, "a SkyScan log", "Acquisition", "System", "Reconstruction")
    if re.search(r"(?i)spiral|helical", text.text("Scanning Trajectory")):
        raise ScanError(
            f"{path} describes a spiral scan, which the command cannot follow. Build a cone_vec "
            "geometry, and call astra_wmg.reconstruct."
        )
    views = _views(text)
    # The stated number may count the reference image for thermal drift.
    count = max(int(text.length("Number Of Files") or 0) - 1, max(views) - min(views) + 1)
    if len(views) < count:
        raise ScanError(
            f"{path} needs {count} images, but {len(views)} lie beside it. Copy the scan again."
        )
    paths, step = list(views.values()), text.number("Rotation Step (deg)")
    images = tiff_frames(paths)
    text.check_shape(_one_position(text, *images.shape[1:]), "Number Of Rows", "Number Of Columns")
    direction = text.text("Rotation Direction") or text.text("Gantry direction")
    setup = Description(
        geometry="cone",
        **_lengths(text),
        centre_row=text.length("Optical Axis (line)"),
        background=text.length("Reference Intensity"),
        reversed=direction.upper() != "CW",
        unapplied=_HARDENING * bool(text.number("Beam Hardening Correction (%)")),
    )
    return RawScan(
        "Bruker SkyScan",
        images,
        angles=step * np.arange(len(paths)) if step else None,
        angle_unit="degrees",
        left_out=others_beside(paths),
        setup=setup,
    )
