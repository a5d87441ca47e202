"""What the readings of a file mean: their angles, their layout and their unit."""

from argparse import Namespace

import numpy as np

from ...runtime.notes import say
from ...runtime.vectors import Array
from ..angles import check_unit, guess_unit, read_angles
from ..correction import Correction, mean_image
from ..formats import MRC_SUFFIXES, open_references
from ..frames import Frames, RawScan, Setup
from . import levels


def with_setup(flags: Namespace, setup: Setup) -> Namespace:
    """Return the flags, completed by what the scanner recorded and then by the defaults."""
    geometry = flags.geometry or setup.geometry or "parallel"
    names = ["pixel_size", "background"]
    if geometry != "parallel":
        names += ["source_distance", "detector_distance"]
    elif setup.pixel_size and setup.source_distance and setup.detector_distance:
        shrink = setup.source_distance / (setup.source_distance + setup.detector_distance)
        setup = setup._replace(pixel_size=setup.pixel_size * shrink)
    if flags.log is False:
        names.remove("background")
    taken = {name: getattr(setup, name) for name in names if getattr(flags, name) is None}
    taken = {name: value for name, value in taken.items() if value is not None}
    if taken:
        words = (f"--{name.replace('_', '-')} {value:.7g}" for name, value in taken.items())
        say("file", f"{' '.join(words)} (lengths in mm)")
    values = {**vars(flags), **taken, "geometry": geometry}
    values["pixel_size"] = values["pixel_size"] or 1.0
    if setup.geometry:  # A lab scanner saves upright transmission images.
        values |= {"log": flags.log is not False, "order": flags.order or "projections"}
    return Namespace(**values)


def listed_angles(scan: RawScan, flags: Namespace) -> Array | None:
    """Return the angles in radians, if a file lists them."""
    if flags.angle_range:
        if flags.angles or flags.angle_subset or flags.angle_unit:
            raise ValueError("--angle-range replaces the other flags for angles. Give only one.")
        return None
    angles, unit, source = scan.angles, scan.angle_unit, "the scan"
    if path := flags.angles or scan.angle_file:
        (angles, unit), source = read_angles(path), str(path)
    if angles is None:
        return None
    angles = angles[flags.angle_subset or slice(None)]
    if not angles.size or not np.isfinite(angles).all():
        raise ValueError(
            f"The angles in {source} are empty or not finite. Give others with --angles."
        )
    why = "--angle-unit" if flags.angle_unit else "as labelled" if unit else "judged by their range"
    if unit and not flags.angle_unit and (path or not scan.setup.geometry):
        check_unit(angles, unit, source)
    unit = flags.angle_unit or unit or guess_unit(angles)
    say("angles", f"{angles.size} from {source}, {angles[0]:g} to {angles[-1]:g} {unit} ({why})")
    return np.deg2rad(angles) if unit == "degrees" else angles


def arrange(scan: RawScan, angles: Array | None, flags: Namespace) -> tuple[Frames, bool]:
    """Return the images as (views, slices, columns), and whether each had to be transposed."""
    images, order = scan.images, flags.order
    if order is None:
        # ASTRA keeps 3D data as sinograms; the number of angles tells.
        counted = angles is not None and images.shape[1] == angles.size != images.shape[0]
        order = (
            "sinograms"
            if images.shape[0] == 1 or (counted and scan.kind == "NumPy")
            else "projections"
        )
    horizontal = flags.tilt_axis == "horizontal"
    if order == "sinograms":
        images = images.swapped(0, 1)
    elif flags.tilt_axis is None and scan.kind == "MRC":
        horizontal = levels.tilt_axis_is_horizontal(levels.sample(images))
    if horizontal:
        images = images.swapped(1, 2)
    views, slices, columns = images.shape
    axis = "horizontal" if horizontal else "vertical"
    say("layout", f"{order}, {axis} axis: {views} views, {slices} slices, {columns} columns")
    return images, horizontal


def view_angles(angles: Array | None, views: int, flags: Namespace) -> Array | None:
    """Return one angle for each view, or None if only the data can tell."""
    if flags.angle_range:
        first, last = flags.angle_range
        say("angles", f"{views} in even steps, {first:g} to {last:g} degrees (--angle-range)")
        return np.deg2rad(np.linspace(first, last, views))
    if angles is None:
        if flags.scan.suffix.lower() in MRC_SUFFIXES:
            raise ValueError(
                "A tilt series needs its angles. Put a .tlt or .rawtlt file of the same name "
                "beside it, or use --angles or --angle-range."
            )
        return None
    if angles.size != views:
        cure = "Give a list with one angle per image with --angles, or use --angle-range."
        if angles.size > views:
            # Flats and darks are usually taken while the stage stands still.
            start = int(np.argmax(np.abs(angles - angles[0]) > 1e-4)) - 1
            start = min(max(start, 0), angles.size - views)
            cure = (
                "If the list also covers flats and darks, pick the right ones, perhaps with "
                f"--angle-subset {start}:{start + views}."
            )
        raise ValueError(f"There are {angles.size} angles for {views} images. {cure}")
    return angles


def correction(scan: RawScan, images: Frames, transposed: bool, flags: Namespace) -> Correction:
    """Decide how readings become line integrals, binned as the flags say."""
    shape, images = images.shape, images.binned(flags.bin)

    def reference(name: str, own: Frames | None) -> Array | None:
        frames = open_references(paths) if (paths := getattr(flags, name)) else own
        if frames is None:
            return None
        if shape[1] == 1 == frames.shape[0]:  # The lines of an image, for a sinogram.
            frames = frames.swapped(0, 1)
        frames = frames.swapped(1, 2) if transposed else frames
        if frames.shape[1:] != shape[1:]:
            raise ValueError(
                f"The {name} have shape {frames.shape[1:]}, but the projections have "
                f"{shape[1:]}. Give matching ones with --{name}."
            )
        say(name, f"the mean of {frames.shape[0]}")
        return mean_image(frames.binned(flags.bin))

    flat, dark = reference("flats", scan.flats), reference("darks", scan.darks)
    offset = 0.0 if dark is None else dark
    if flat is not None:
        logarithm = flags.log is not False
        say(
            "units",
            "transmission: flat-corrected, " + ("then -log" if logarithm else "no logarithm"),
        )
        return Correction(images, flat, offset, logarithm)
    edge, low, high = levels.levels(levels.sample(images), flags.log)
    # The edges of the detector see no object: bright there means transmission.
    logarithm = (low >= 0 and edge - low > high - edge) if flags.log is None else flags.log
    if logarithm:
        level = edge if flags.background is None else flags.background
        if level <= 0:
            raise ValueError(
                f"The open beam reads {level:g}, which has no logarithm. Use --no-log or --flats."
            )
        say("units", f"transmission: divided by the open-beam level {level:g}, then -log")
        return Correction(images, level, offset, True)
    level = flags.background
    if level is None:
        level = (
            edge if dark is None and (scan.kind == "MRC" or edge < -0.05 * (high - low)) else 0.0
        )
    say("units", f"line integrals: no logarithm, background {level:g} subtracted")
    return Correction(images, None, offset + level, False)
