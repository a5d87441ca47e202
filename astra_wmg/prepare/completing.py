"""Complete the user's options by what the scanner recorded."""

from typing import Any

from ..formats.description import Description
from ..formats.lengths import millimetres_in
from ..runtime.notes import say
from .options import ReadOptions, Stated, magnification

_DISTANCES = ("source_distance", "detector_distance")


def _lengths(
    options: ReadOptions, setup: Description, geometry: str, unit: float
) -> dict[str, Any]:
    """Return those of the file's lengths that apply to a kind of beam, in a `unit` of so many mm.

    A parallel beam has the pixel's size at the axis, and a distance only for the phase.
    """
    pitch, at_axis, near, beyond, way = (
        None if (value := getattr(setup, name)) is None else value / unit
        for name in ("pixel_size", "sample_pixel", *_DISTANCES, "propagation")
    )
    if geometry == "parallel":
        times = magnification(near, beyond)
        pitch = None if setup.behind_optics else pitch and pitch / (times if setup.geometry else 1)
        way = (way or (beyond and beyond / times)) if options.phase else None
        return {"pixel_size": at_axis or pitch, "detector_distance": way}
    near = options.source_distance or near
    beyond = beyond if options.detector_distance is None else options.detector_distance
    if not setup.geometry and None in (near, beyond):  # One distance alone describes no beam.
        near = beyond = None
    pitch = at_axis * magnification(near, beyond) if at_axis else pitch
    return {"pixel_size": pitch, "source_distance": near, "detector_distance": beyond}


def _from_file(
    options: ReadOptions, setup: Description, geometry: str, unit: float | None
) -> dict[str, float]:
    """Return the numbers that the file states and the user does not."""
    stated = {
        "background": None if options.log is False else setup.background,
        "energy": setup.energy if options.phase else None,
    }
    own = options.pixel_size, options.voxel_size, options.source_distance, options.detector_distance
    if setup.geometry or unit or own == (None,) * len(own):
        stated = _lengths(options, setup, geometry, unit or 1) | stated
    taken = {
        name: value
        for name, value in stated.items()
        if value is not None and getattr(options, name) is None
    }
    if taken:
        words = (f"--{name.replace('_', '-')} {value:.7g}" for name, value in taken.items())
        say("file", f"The file states {' '.join(words)}, with lengths in {options.unit or 'mm'}.")
    return taken


def completed(options: ReadOptions, setup: Description) -> Stated:
    """Return the options, with what the file records wherever the user has stated nothing.

    Lengths are in the unit that the user names, and else in mm if the file gives a geometry. If
    neither is so, any length of the user's is in an unknown unit, and the file's lengths are left
    out. A lab scanner's own images, and those for a phase, need the logarithm.
    """
    if options.energy and not options.phase:
        raise ValueError("--energy belongs to --phase. Add that flag.")
    geometry, unit = (
        options.geometry or setup.geometry or "parallel",
        millimetres_in(options.unit or ""),
    )
    taken = _from_file(options, setup, geometry, unit)
    given: dict[str, Any] = vars(options) | taken
    if (setup.geometry and setup.raw) or options.phase:
        given["log"] = options.log is not False
    pixel_size, in_pixels = given["pixel_size"] or 1.0, given["pixel_size"] is None
    millimetres = unit or (
        1.0 if setup.geometry and (setup.pixel_size or setup.sample_pixel) else None
    )
    if not millimetres and not options.pixel_size:
        # The unit is then the file's pixel, or its mm.
        recorded = _lengths(ReadOptions(), setup, geometry, 1)["pixel_size"] or setup.header_size
        millimetres = 1.0 if "pixel_size" in taken else recorded
    given.update(geometry=geometry, pixel_size=pixel_size)
    return Stated(
        **given,
        millimetres=millimetres,
        in_pixels=in_pixels,
        unknown_distance=geometry != "parallel" and all(given[name] is None for name in _DISTANCES),
    )
