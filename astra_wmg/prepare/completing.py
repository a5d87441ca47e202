"""Complete the user's options by what the scanner recorded."""

from typing import Any

from ..formats.description import Description
from ..formats.lengths import millimetres_in
from ..runtime.notes import say
from .options import ReadOptions, Stated


def _for_beam(setup: Description, geometry: str) -> Description:
    """Return what applies to a kind of beam. A parallel one has the pixel's size at the axis."""
    if geometry != "parallel":
        return setup
    pitch, near, beyond = setup.pixel_size, setup.source_distance, setup.detector_distance
    if pitch and near and beyond:
        pitch *= near / (near + beyond)
    return setup._replace(pixel_size=pitch, source_distance=None, detector_distance=None)


def _from_file(options: ReadOptions, setup: Description, unit: float | None) -> dict[str, float]:
    """Return the numbers that the file states and the user does not, in a `unit` of so many mm."""
    names = ["pixel_size", "background", "source_distance", "detector_distance"]
    if options.log is False:
        names.remove("background")
    lengths = (
        options.pixel_size,
        options.voxel_size,
        options.source_distance,
        options.detector_distance,
    )
    if not (setup.geometry or unit) and any(each is not None for each in lengths):
        names.remove("pixel_size")
    taken = {
        name: value
        for name in names
        if getattr(options, name) is None and (value := getattr(setup, name)) is not None
    }
    if taken:
        words = (f"--{name.replace('_', '-')} {value:.7g}" for name, value in taken.items())
        say("file", f"The file states {' '.join(words)}, with lengths in mm.")
    return {
        name: value if name == "background" else value / (unit or 1)
        for name, value in taken.items()
    }


def completed(options: ReadOptions, setup: Description) -> Stated:
    """Return the options, with what the file records wherever the user has stated nothing.

    Lengths are in the unit that the user names, and else in mm if the file gives a geometry. If
    neither is so, any length of the user's is in an unknown unit, and the file's pixel size is
    left out. A lab scanner's own images are upright projections that need the logarithm.
    """
    geometry = options.geometry or setup.geometry or "parallel"
    setup, unit = _for_beam(setup, geometry), millimetres_in(options.unit or "")
    given: dict[str, Any] = vars(options) | _from_file(options, setup, unit)
    if setup.geometry and setup.raw:
        given |= {"log": options.log is not False, "order": options.order or "projections"}
    pixel_size = given["pixel_size"] or 1.0
    recorded = None if options.pixel_size else setup.pixel_size or setup.header_size
    in_millimetres = setup.geometry and setup.pixel_size
    distances = given["source_distance"], given["detector_distance"]
    in_pixels = given["pixel_size"] is None
    given.update(geometry=geometry, pixel_size=pixel_size)
    return Stated(
        **given,
        millimetres=unit or (1.0 if in_millimetres else recorded and recorded / pixel_size),
        in_pixels=in_pixels,
        unknown_distance=geometry != "parallel" and distances == (None, None),
    )
