"""The angles that a file lists or the user gives, in radians."""

import numpy as np

from ..formats.angle_files import read_angles
from ..formats.description import Description, RawScan
from ..geometry import likely_unit
from ..runtime.notes import say
from ..runtime.vectors import Array
from .options import ReadOptions
from .refusing import refuse

# Steps of one degree look like an index. Up to this many of them are taken for angles.
_MOST_DEGREES = 361
# The readings of a stage that stands still differ by less than this many radians.
_STILL = 1e-4


def check_unit(angles: Array, unit: str, source: str, options: ReadOptions) -> None:
    """Refuse a unit that the numbers contradict."""
    if likely_unit(angles) not in (None, unit) and np.ptp(angles) > 1:
        refuse(
            f"{source} speaks of {unit}, but its angles run from {angles.min():g} to "
            f"{angles.max():g}.",
            "Say which they are with --angle-unit.",
            options,
        )


def guess_unit(angles: Array) -> str:
    """Return the unit that the numbers show, or say that they do not.

    They are radians if they span at most 2 pi and are not all whole, or if they take golden steps.
    Otherwise they are in the unit in which their step is a round number, and failing that they are
    degrees if they span more than 30.
    """
    if unit := likely_unit(angles):
        return unit
    raise ValueError(
        f"The angles run from {angles.min():g} to {angles.max():g}, which could be degrees or "
        "radians. Say which with --angle-unit."
    )


def listed_angles(scan: RawScan, options: ReadOptions) -> Array | None:
    """Return the angles in radians, if a file lists them.

    Their unit is the one that the user gives, or else the one that the file names, or else the one
    that the numbers show. A long list that only counts the views is refused.
    """
    if options.angle_range:
        if options.angles or options.angle_subset or options.angle_unit:
            raise ValueError("--angle-range replaces the other flags for angles. Give only one.")
        return None
    angles, unit, source = scan.angles, scan.angle_unit, "the scan"
    if path := scan.angle_file:
        (angles, unit), source = read_angles(path), str(path)
    if angles is None:
        return None
    angles = angles[options.angle_subset or slice(None)]
    if not angles.size or not np.isfinite(angles).all():
        raise ValueError(
            f"The angles in {source} are empty or not finite. Give others with --angles."
        )
    counts = angles[0] in (0, 1) and (np.diff(angles) == 1).all() and angles.size > _MOST_DEGREES
    if counts and not (unit or options.angle_unit):
        refuse(
            f"The numbers in {source} only count the views, from {angles[0]:g} to {angles[-1]:g}.",
            "Give the angles with --angles or --angle-range, or --angle-unit if these are they.",
            options,
        )
    why = "as they are labelled" if unit else "to judge by their format, range and steps"
    why = "as --angle-unit says" if options.angle_unit else why
    if (
        unit
        and not options.angle_unit
        and (path or not (scan.setup.geometry or scan.setup.any_way_up))
    ):
        check_unit(angles, unit, source, options)
    is_usual = scan.setup.in_degrees and not (path or likely_unit(angles))
    unit = options.angle_unit or unit or ("degrees" if is_usual else guess_unit(angles))
    say(
        "angles",
        f"The {angles.size} angles in {source} run from {angles[0]:g} to {angles[-1]:g} {unit}. "
        "Give --angles or --angle-range for others.",
        f"They are {unit}, {why}.",
    )
    return np.deg2rad(angles) if unit == "degrees" else angles


def view_angles(
    angles: Array | None, views: int, setup: Description, options: ReadOptions
) -> Array | None:
    """Return one angle for each view, or None if only the data can tell."""
    if options.angle_range:
        first, last = options.angle_range
        say(
            "angles",
            detail=f"As asked, the views run in even steps from {first:g} to {last:g} degrees.",
        )
        return np.deg2rad(np.linspace(first, last, views))
    if angles is None:
        if setup.tilt_series:
            raise ValueError(
                "A tilt series needs its angles. Put a .tlt, .rawtlt or .mdoc file of the same "
                "name beside it, or use --angles or --angle-range."
            )
        return None
    if angles.size != views:
        cure = "Give a list with one angle per image with --angles, or use --angle-range."
        if angles.size > views:
            # Flats and darks are usually taken while the stage stands still.
            start = int(np.argmax(np.abs(angles - angles[0]) > _STILL)) - 1
            start = min(max(start, 0), angles.size - views)
            cure = (
                "If the list also covers flats and darks, pick the right ones, perhaps with "
                f"--angle-subset {start}:{start + views}."
            )
        raise ValueError(f"There are {angles.size} angles for {views} images. {cure}")
    return angles
