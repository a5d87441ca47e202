"""What the tags of TIFF, and the descriptions of ImageJ and OME, say that the pixels mean."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..runtime.vectors import Array
from .lengths import MILLIMETRES, millimetres_in
from .messages import ScanError
from .pictures import grey

# Programs that know no pixel size write one of these resolutions of screens and printers.
_PRINT_DPI = (72, 96, 100, 120, 144, 150, 200, 300, 600)
# The units that the codes of the tag ResolutionUnit stand for.
_UNITS = {2: "inch", 3: "cm"}
# ImageJ's calibrations with these numbers are polynomials, of one degree more than the number.
_POLYNOMIALS = range(4)

Levels = Callable[[Array], Array]


def _calibration(path: Path, imagej: dict[str, Any]) -> Levels | None:
    if (kind := imagej.get("cf")) is None:
        return None
    if kind not in _POLYNOMIALS:
        raise ScanError(
            f"ImageJ has calibrated the values of {path} by a curve that is no polynomial. Apply "
            "it there with Image > Type > 32-bit, and save the file again."
        )
    return partial(
        np.polyval, np.array([imagej.get(f"c{k}", 0) for k in range(kind + 1, -1, -1)], "f4")
    )


def levels_of(path: Path, file: Any, page: Any) -> Levels | None:
    """Return what turns a page's stored values into the ones that are meant, if they differ.

    ImageJ's tables of colours only change how it shows an image, and not what it measures.
    """
    kind, top = page.photometric.name, 2**page.bitspersample - 1
    if kind not in ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB", "YCBCR"):
        raise ScanError(f"{path} holds colours of the kind {kind}. Export it as grey images.")
    if file.is_imagej:
        return _calibration(path, file.imagej_metadata or {})
    if kind == "PALETTE":
        return partial(np.take, grey(page.colormap.T) * np.float32(top / np.iinfo(np.uint16).max))
    # Many programs write floats without this tag, or with a 0 that means nothing.
    if kind == "MINISWHITE" and page.dtype.kind == "u" and "PhotometricInterpretation" in page.tags:
        return partial(np.subtract, page.dtype.type(top))
    return None


def one_channel(page: Any) -> Array:
    """Decode a page that has colours or an alpha sample, as a grey image."""
    samples = np.moveaxis(page.asarray(), page.axes.index("S"), -1)
    # The library turns YCbCr into RGB only where it decodes a JPEG.
    is_rgb = page.photometric.name == "RGB" or "JPEG" in page.compression.name
    return grey(samples) if is_rgb else samples[..., 0]


def has_channels(file: Any, page: Any) -> bool:
    """Say whether a page's samples are colours or alpha, and not an axis of a saved array."""
    is_array = (
        file.is_shaped and page.photometric.name == "MINISBLACK" and not any(page.extrasamples)
    )
    return "S" in page.axes and not is_array


def _ome_sizes(description: str) -> list[float | None]:
    try:
        pixels = ElementTree.fromstring(description).find(".//{*}Pixels")
    except ElementTree.ParseError:
        pixels = None
    stated = {} if pixels is None else pixels.attrib
    return [
        float(stated.get(name, 0)) * (millimetres_in(stated.get(f"{name}Unit", "um")) or 0) or None
        for name in ("PhysicalSizeX", "PhysicalSizeY")
    ]


def _resolved_size(file: Any, page: Any, axis: str) -> float | None:
    imagej = file.imagej_metadata or {}
    unit = str(imagej.get(f"{axis.lower()}unit", imagej.get("unit", "")))
    pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
    by_tag = _UNITS.get(int(page.tags.valueof("ResolutionUnit", 2)), "")
    factor = millimetres_in(
        unit.encode("ascii", "backslashreplace").decode("unicode_escape") or by_tag
    )
    if not (factor and pixels > 0 and length > 0):
        return None
    is_default = not unit and (
        pixels == length or round(MILLIMETRES["inch"] * pixels / length / factor) in _PRINT_DPI
    )
    return None if is_default else factor * length / pixels


def pixel_sizes(file: Any, page: Any) -> list[float | None]:
    """Return a pixel's width and height in mm, unless they are those of a screen or a print."""
    if page.is_ome and (sizes := _ome_sizes(page.description))[0]:
        return sizes
    return [_resolved_size(file, page, axis) for axis in "XY"]
