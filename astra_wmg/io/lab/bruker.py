"""Bruker SkyScan's .log. Keys and the optical axis are as in the readers of TIGRE and TomoJAX."""

import re
from pathlib import Path

import numpy as np

from ..frames import RawScan, ScanError, Setup
from ..tiff import tiff_frames
from .description import Description, numbered_images, others_beside

_TO_OBJECT, _TO_CAMERA = "Object to Source (mm)", "Camera to Source (mm)"


def _pitch(text: Description) -> float | None:
    """Return the detector's pitch in mm. The stated image pixel is that at the object."""
    pixel, near, far = map(text.length, ("Image Pixel Size (um)", _TO_OBJECT, _TO_CAMERA))
    if pixel and near and far:
        return pixel / 1000 * far / near
    camera, binning = (
        text.length("Camera Pixel Size (um)"),
        re.match(r"\d+", text.text("Camera binning")),
    )
    return camera and camera / 1000 * (int(binning[0]) if binning else 1)


def read_log(path: Path) -> RawScan:
    """Read a scan's log and the headers of its images."""
    text = Description(path, "a SkyScan log", "Acquisition", "System")
    if re.search(r"(?i)spiral|helical", text.text("Scanning Trajectory")):
        raise ScanError(
            f"{path} describes a spiral scan, which the command cannot follow. Build a cone_vec "
            "geometry, and call astra_wmg.reconstruct."
        )
    prefixes = [prefix for prefix in (text.text("Filename Prefix"), path.stem) if prefix]
    views = numbered_images([path.parent], prefixes)
    # The stated number may count the reference image for thermal drift.
    count = max(int(text.length("Number Of Files") or 0) - 1, max(views) - min(views) + 1)
    if len(views) < count:
        raise ScanError(
            f"{path} needs {count} images, but {len(views)} lie beside it. Copy the scan again."
        )
    paths, step = list(views.values()), text.number("Rotation Step (deg)")
    images = tiff_frames(paths)
    text.check_shape(images.shape[1:], "Number Of Rows", "Number Of Columns")
    direction = text.text("Rotation Direction") or text.text("Gantry direction")
    setup = Setup(
        geometry="cone",
        source_distance=text.length(_TO_OBJECT),
        detector_distance=text.beyond_object(_TO_OBJECT, _TO_CAMERA),
        pixel_size=_pitch(text),
        centre_row=text.length("Optical Axis (line)"),
        background=text.length("Reference Intensity"),
        reversed=direction.upper() != "CW",
    )
    return RawScan(
        "Bruker SkyScan",
        images,
        angles=step * np.arange(len(paths)) if step else None,
        angle_unit="degrees",
        left_out=others_beside(paths),
        setup=setup,
    )
