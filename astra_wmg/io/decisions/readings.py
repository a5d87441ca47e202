"""What the readings of a file mean: their angles, their layout and their unit."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from ...corrections.flat_field import FlatField
from ...corrections.logarithm import Logarithm
from ...runtime.notes import counted, say
from ...runtime.vectors import Array, ratio
from ..angles import check_unit, guess_unit, read_angles
from ..formats import MRC_SUFFIXES, open_references
from ..frames import Frames, RawScan, Setup
from ..sinograms import CorrectedFrames, mean_image
from . import levels
from .slits import lit_columns


def with_setup(flags: Namespace, setup: Setup) -> Namespace:
    """Return the flags, completed by what the scanner recorded and then by the defaults.

    They gain `millimetres`: the size of their unit of length, if that is known.
    """
    geometry = flags.geometry or setup.geometry or "parallel"
    names = ["pixel_size", "background"]
    if geometry != "parallel":
        names += ["source_distance", "detector_distance"]
    elif setup.pixel_size and setup.source_distance and setup.detector_distance:
        shrink = setup.source_distance / (setup.source_distance + setup.detector_distance)
        setup = setup._replace(pixel_size=setup.pixel_size * shrink)
    if flags.log is False:
        names.remove("background")
    lengths = flags.pixel_size, flags.voxel_size, flags.source_distance, flags.detector_distance
    if not setup.geometry and any(each is not None for each in lengths):
        names.remove("pixel_size")  # The user's lengths are in a unit of the user's.
    taken = {name: getattr(setup, name) for name in names if getattr(flags, name) is None}
    taken = {name: value for name, value in taken.items() if value is not None}
    if taken:
        words = (f"--{name.replace('_', '-')} {value:.7g}" for name, value in taken.items())
        say("file", f"The file states {' '.join(words)}, with lengths in mm.")
    values = {**vars(flags), **taken, "geometry": geometry}
    values["pixel_size"] = values["pixel_size"] or 1.0
    recorded = None if flags.pixel_size else setup.pixel_size or setup.header_size
    lab = setup.geometry and setup.pixel_size
    values["millimetres"] = 1.0 if lab else recorded and recorded / values["pixel_size"]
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
    why = "as they are labelled" if unit else "to judge by their range and steps"
    why = "as --angle-unit says" if flags.angle_unit else why
    if unit and not flags.angle_unit and (path or not scan.setup.geometry):
        check_unit(angles, unit, source)
    unit = flags.angle_unit or unit or guess_unit(angles)
    say(
        "angles",
        f"The {angles.size} angles in {source} run from {angles[0]:g} to {angles[-1]:g} {unit}. "
        "Give --angles or --angle-range for others.",
        f"They are {unit}, {why}.",
    )
    return np.deg2rad(angles) if unit == "degrees" else angles


def arrange(scan: RawScan, angles: Array | None, flags: Namespace) -> tuple[Frames, bool]:
    """Return the images as (views, slices, columns), and whether each had to be transposed."""
    images, order = scan.images, flags.order
    if order is None:
        # ASTRA keeps 3D data as sinograms; the number of angles tells.
        fits = [angles is not None and scan.bare and size == angles.size for size in images.shape]
        if fits == [False, False, True]:  # MATLAB's habit is to have the views last.
            images = images.swapped(1, 2)
            fits = [False, True, False]
        order = "sinograms" if images.shape[0] == 1 or fits[:2] == [False, True] else "projections"
    horizontal = flags.tilt_axis == "horizontal"
    if order == "sinograms":
        images = images.swapped(0, 1)
    elif flags.tilt_axis is None and scan.kind == "MRC":
        horizontal = levels.tilt_axis_is_horizontal(levels.sample(images))
    if horizontal:
        images = images.swapped(1, 2)
    views, slices, columns = images.shape
    axis = "horizontal" if horizontal else "vertical"
    say(
        "layout",
        f"The scan has {counted(views, 'view')}, {counted(slices, 'slice')} and {columns} columns, "
        f"read as {order} with a {axis} axis. See --order and --tilt-axis.",
    )
    return images, horizontal


def view_angles(angles: Array | None, views: int, flags: Namespace) -> Array | None:
    """Return one angle for each view, or None if only the data can tell."""
    if flags.angle_range:
        first, last = flags.angle_range
        say(
            "angles",
            detail=f"As asked, the views run in even steps from {first:g} to {last:g} degrees.",
        )
        return np.deg2rad(np.linspace(first, last, views))
    if angles is None:
        if flags.scan.suffix.lower() in MRC_SUFFIXES:
            raise ValueError(
                "A tilt series needs its angles. Put a .tlt, .rawtlt or .mdoc file of the same "
                "name beside it, or use --angles or --angle-range."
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


def references(
    scan: RawScan, shape: tuple[int, ...], transposed: bool, flags: Namespace
) -> list[Frames | None]:
    """Return the flats and the darks, in the layout of the images, which have `shape`."""
    found: list[Frames | None] = []
    for name, own in (("flats", scan.flats), ("darks", scan.darks)):
        frames = given = open_references(paths) if (paths := getattr(flags, name)) else own
        if frames and given:
            if shape[1] == 1 == frames.shape[0]:  # The lines of an image, for a sinogram.
                frames = frames.swapped(0, 1)
            frames = replace(
                frames.swapped(1, 2) if transposed else frames, exposure=given.exposure
            )
            if frames.shape[1:] != shape[1:]:
                raise ValueError(
                    f"The {name} have shape {frames.shape[1:]}, but the projections have "
                    f"{shape[1:]}. Give matching ones with --{name}."
                )
            say(name, detail=f"The mean of {counted(frames.shape[0], 'image')} is used.")
        found.append(frames)
    return found


def chosen_columns(images: Frames, flats: Frames | None, flags: Namespace) -> range:
    """Return the columns of the flag, or else those that no slit shades."""
    every = range(images.shape[2])
    if flags.columns:
        if len(columns := every[flags.columns]) < 2 or (flags.columns.stop or 0) > len(every):
            raise ValueError(f"--columns must select two or more of the columns 0:{len(every)}.")
        return columns
    if flags.log is False:
        return every
    columns = lit_columns(levels.sample(flats or images), flats is not None)
    if columns != every:
        say(
            "columns",
            f"Only the columns {columns.start}:{columns.stop} of {len(every)} are used, since the "
            "others lie in the shadow of slits. Give --columns to choose.",
        )
    return columns


def _exposed(flat: Array, dark: Array | float, images: Frames, times: float) -> Array:
    """Return a flat for `times` its own exposure, unless the brightest readings say otherwise."""
    brightest = np.nanquantile(ratio(levels.sample(images) - dark, flat - dark), 0.9)
    if not brightest > 0 or abs(np.log(brightest / times)) > abs(np.log(brightest)):
        say(
            "exposure",
            f"The file gives the views {times:.3g} times the exposure of the flats, but they do "
            "not show that, so the flats are used as they are.",
        )
        return flat
    say(
        "exposure",
        f"The views have {times:.3g} times the exposure of the flats, which are scaled to match.",
    )
    return dark + (flat - dark) * np.float32(times)


def correction(
    scan: RawScan, images: Frames, flats: Frames | None, darks: Frames | None, flags: Namespace
) -> CorrectedFrames:
    """Decide how readings become line integrals, binned as the flags say."""
    images = images.binned(flags.bin)
    flat, dark = (
        None if each is None else mean_image(each.binned(flags.bin)) for each in (flats, darks)
    )
    offset = 0.0 if dark is None else dark
    if flat is not None and flats:
        exposures = scan.images.exposure, flats.exposure
        if exposures[0] and exposures[1] and abs(exposures[0] / exposures[1] - 1) > 1e-3:
            flat = _exposed(flat, offset, images, exposures[0] / exposures[1])
        if flags.log is False:
            say(
                "units", detail="The views are divided by the flats, and as asked get no logarithm."
            )
            return CorrectedFrames(images, (FlatField(flat, offset),))
        say("units", detail="The views are divided by the flats, and their logarithm is taken.")
        return CorrectedFrames(images, (FlatField(flat, offset), Logarithm()))
    edge, low, high = levels.levels(levels.sample(images), flags.log)
    evidence = f"The detector's edges read {edge:g}, and the images range from {low:g} to {high:g}."
    # The edges of the detector see no object, so they are bright in a transmission image.
    logarithm = (low >= 0 and edge - low > high - edge) if flags.log is None else flags.log
    if logarithm:
        level = edge if flags.background is None else flags.background
        if level <= 0:
            raise ValueError(
                f"The open beam reads {level:g}, which has no logarithm. Use --no-log or --flats."
            )
        say(
            "units",
            f"The images are taken as counts, so they are divided by the open beam's level of "
            f"{level:g} and their logarithm is taken. See --background, --flats and --no-log.",
            evidence,
        )
        return CorrectedFrames(images, (FlatField(level, offset), Logarithm()))
    level = flags.background
    if level is None:
        level = (
            edge if dark is None and (scan.kind == "MRC" or edge < -0.05 * (high - low)) else 0.0
        )
    subtracted = f", and a background of {level:g} is subtracted" if level else ""
    say(
        "units",
        f"The images are taken as line integrals, so they get no logarithm{subtracted}. Add --log "
        "if they are counts.",
        evidence,
    )
    return CorrectedFrames(images, (FlatField(None, offset + level),))
