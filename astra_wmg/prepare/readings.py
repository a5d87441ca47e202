"""What the readings of a file mean: their angles, their layout and their unit."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from ..formats.angles import check_unit, guess_unit, read_angles
from ..formats.description import Description
from ..formats.frames import Frames, RawScan
from ..formats.lengths import millimetres_in
from ..formats.table import MRC_SUFFIXES, open_references
from ..runtime.notes import counted, say
from ..runtime.vectors import Array, ratio
from ..scan.base import Correction
from ..scan.flat_field import FlatField
from ..scan.hardening import Hardening
from ..scan.lazy import LazyScan
from ..scan.logarithm import Logarithm
from . import levels
from .references import exposure_shown, flat_images, reference_image, warn_of_saturation
from .slits import lit_columns
from .spots import find_spots

# Steps of one degree look like an index. Up to this many of them are taken for angles.
_MOST_DEGREES = 361
# These formats do not say which way the axis runs in their images.
_ANY_WAY_UP = ("TIFF folder", "picture folder", "TIFF", "NumPy")
# Air that differs from the flats by less than this factor is left to the survey.
_SAME_EXPOSURE = 1.1


def with_setup(flags: Namespace, setup: Description) -> Namespace:
    """Return the flags, completed by what the scanner recorded and then by the defaults.

    They gain `millimetres`, which is the size of their unit of length if that is known, and say
    whether the lengths are `in_pixels` and whether the source has an `unknown_distance`.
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
    unit = flags.unit and millimetres_in(flags.unit)
    if not (setup.geometry or unit) and any(each is not None for each in lengths):
        names.remove("pixel_size")  # The user's lengths are in a unit of the user's.
    taken = {name: getattr(setup, name) for name in names if getattr(flags, name) is None}
    taken = {name: value for name, value in taken.items() if value is not None}
    if taken:
        words = (f"--{name.replace('_', '-')} {value:.7g}" for name, value in taken.items())
        say("file", f"The file states {' '.join(words)}, with lengths in mm.")
    taken = {
        name: value / (unit or 1) if name != "background" else value
        for name, value in taken.items()
    }
    values = {**vars(flags), **taken, "geometry": geometry}
    values["in_pixels"] = values["pixel_size"] is None
    distances = values["source_distance"], values["detector_distance"]
    values["unknown_distance"] = geometry != "parallel" and distances == (None, None)
    values["pixel_size"] = values["pixel_size"] or 1.0
    recorded = None if flags.pixel_size else setup.pixel_size or setup.header_size
    lab = setup.geometry and setup.pixel_size
    values["millimetres"] = unit or (1.0 if lab else recorded and recorded / values["pixel_size"])
    if setup.geometry and setup.raw:  # A lab scanner saves upright transmission images.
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
    counts = angles[0] in (0, 1) and (np.diff(angles) == 1).all() and angles.size > _MOST_DEGREES
    if counts and not (unit or flags.angle_unit):
        raise ValueError(
            f"The numbers in {source} only count the views, from {angles[0]:g} to {angles[-1]:g}. "
            "Give the angles with --angles or --angle-range, or add --angle-unit if these are they."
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
    elif flags.tilt_axis is None and scan.kind in _ANY_WAY_UP:
        sample, images = images.peeked(levels.sampled(images))
        horizontal = levels.shadows_move_vertically(sample)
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


def _exposure(
    scan: RawScan, flats: Frames, sample: Array, flat: Array, dark: Array | float
) -> float:
    """Return the views' exposure over that of the flats: as their air shows, or as recorded."""
    times = (scan.images.exposure or 0) / (flats.exposure or np.inf) or 1.0
    if abs(times - 1) > 1e-3:
        brightest = np.nanquantile(ratio(sample - dark, flat - dark), 0.9)
        if brightest > 0 and abs(np.log(brightest / times)) <= abs(np.log(brightest)):
            say(
                "exposure",
                f"The views have {times:.3g} times the exposure of the flats, which are scaled to "
                "match.",
            )
            return times
        say(
            "exposure",
            f"The file gives the views {times:.3g} times the exposure of the flats, but they do "
            "not show that, so it is not applied.",
        )
    shown = exposure_shown(sample, flat, dark)
    if not shown or 1 / _SAME_EXPOSURE < shown < _SAME_EXPOSURE:
        return 1.0
    say(
        "exposure",
        f"Air reads {shown:.3g} times as much in the views as in the flats, which are taken to "
        "have another exposure and are scaled to match.",
    )
    return shown


def _binned_images(images: Array, factor: int) -> Array:
    return Frames(images.shape, images.__getitem__).binned(factor).read()


def _transmission(
    images: Frames, flat_field: FlatField, flat: Array | None, flags: Namespace
) -> LazyScan:
    """Return the binned images with the steps from counts to line integrals."""
    spots = find_spots(images, flat, flags.bin)
    steps: tuple[Correction | None, ...] = (
        spots,
        flat_field,
        Logarithm() if flags.log is not False else None,
    )
    return LazyScan.of(images.binned(flags.bin).swapped(0, 1), *filter(None, steps))


def _with_flats(
    scan: RawScan, images: Frames, flats: Frames, dark: Array | float, flags: Namespace
) -> LazyScan:
    if not warn_of_saturation(flats.read(slice(1)), "flats"):
        warn_of_saturation(levels.sample(images), "views")
    whole, shares = flat_images(flats, None if flags.flats else scan.flat_times, images.shape[0])
    flat, sample = _binned_images(whole, flags.bin), levels.sample(images.binned(flags.bin))
    if (times := _exposure(scan, flats, sample, flat.mean(axis=0), dark)) != 1:
        flat, whole = dark + (flat - dark) * np.float32(times), whole * times
    logarithm = "as asked get no logarithm" if flags.log is False else "their logarithm is taken"
    say("units", detail=f"The views are divided by the flats, and {logarithm}.")
    return _transmission(
        images, FlatField(flat[0] if shares is None else flat, dark, shares), whole, flags
    )


def with_hardening(corrected: LazyScan, setup: Description, flags: Namespace) -> LazyScan:
    """Add the file's curve against beam hardening, unless a flag decides that."""
    if getattr(flags, "beam_hardening", None) is not None:
        return corrected
    if setup.unapplied:
        say(
            "unapplied",
            f"The file names {setup.unapplied}, which is not applied. See --beam-hardening.",
        )
    if not (setup.hardening and corrected.step(Logarithm)):
        return corrected
    listed = ",".join(f"{each:g}" for each in setup.hardening)
    say(
        "hardening",
        f"Beam hardening is corrected with the file's coefficients, {listed}. Give "
        "--beam-hardening to change that.",
    )
    return corrected.then(Hardening(setup.hardening))


def correction(
    scan: RawScan, images: Frames, flats: Frames | None, darks: Frames | None, flags: Namespace
) -> LazyScan:
    """Decide how readings become line integrals, binned as the flags say."""
    dark = _binned_images(reference_image(darks, "darks")[None], flags.bin)[0] if darks else None
    offset = 0.0 if dark is None else dark
    if flats:
        return _with_flats(scan, images, flats, offset, flags)
    whole, images = images, images.binned(flags.bin)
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
        warn_of_saturation(levels.sample(whole), "views")
        return _transmission(whole, FlatField(level, offset), None, flags)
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
    return LazyScan.of(images.swapped(0, 1), FlatField(None, offset + level))
