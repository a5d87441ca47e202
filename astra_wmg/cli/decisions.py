"""Settle what the file leaves open, by the flags or else by the data, and say what was chosen."""

from argparse import Namespace
from typing import Any

import astra
import numpy as np

from ..io import survey
from ..io.angles import check_unit, guess_unit, read_angles
from ..io.correction import Correction, mean_image
from ..io.formats import MRC_SUFFIXES, open_references
from ..io.frames import Frames, RawScan
from ..runtime import status
from ..runtime.vectors import Array


def say(topic: str, text: str) -> None:
    """Print one decision."""
    with status.aside():
        print(f"{topic + ':':<10}{text}".encode("ascii", "backslashreplace").decode(), flush=True)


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
    if unit and not flags.angle_unit:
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
        horizontal = survey.tilt_axis_is_horizontal(survey.sample(images))
    if horizontal:
        images = images.swapped(1, 2)
    views, slices, columns = images.shape
    axis = "horizontal" if horizontal else "vertical"
    say("layout", f"{order}, {axis} axis: {views} views, {slices} slices, {columns} columns")
    return images, horizontal


def view_angles(angles: Array | None, views: int, flags: Namespace) -> Array:
    """Return one angle for each view."""
    if angles is None:
        if flags.angle_range:
            degrees, why = (
                np.linspace(flags.angle_range[0], flags.angle_range[1], views),
                "--angle-range",
            )
        elif flags.scan.suffix.lower() in MRC_SUFFIXES:
            raise ValueError(
                "A tilt series needs its angles. Put a .tlt or .rawtlt file of the same name "
                "beside it, or use --angles or --angle-range."
            )
        else:
            turn = 180 if flags.geometry == "parallel" else 360
            degrees = np.linspace(0, turn, views, endpoint=False)
            why = "ASSUMED, as none were found; see --angles and --angle-range"
        say("angles", f"{views} in even steps, {degrees[0]:g} to {degrees[-1]:g} degrees ({why})")
        return np.deg2rad(degrees)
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
    """Decide how readings become line integrals."""

    def reference(name: str, own: Frames | None) -> Array | None:
        frames = open_references(paths) if (paths := getattr(flags, name)) else own
        if frames is None:
            return None
        if images.shape[1] == 1 == frames.shape[0]:  # The lines of an image, for a sinogram.
            frames = frames.swapped(0, 1)
        frames = frames.swapped(1, 2) if transposed else frames
        if frames.shape[1:] != images.shape[1:]:
            raise ValueError(
                f"The {name} have shape {frames.shape[1:]}, but the projections have "
                f"{images.shape[1:]}. Give matching ones with --{name}."
            )
        say(name, f"the mean of {frames.shape[0]}")
        return mean_image(frames)

    flat, dark = reference("flats", scan.flats), reference("darks", scan.darks)
    offset = 0.0 if dark is None else dark
    if flat is not None:
        logarithm = flags.log is not False
        say(
            "units",
            "transmission: flat-corrected, " + ("then -log" if logarithm else "no logarithm"),
        )
        return Correction(images, flat, offset, logarithm)
    edge, low, high = survey.levels(survey.sample(images))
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


def centre(corrected: Correction, rows: range, angles: Array, flags: Namespace) -> float:
    """Return the detector column of the rotation axis."""
    columns = corrected.images.shape[2]
    if flags.centre is not None:
        if not -0.5 <= flags.centre <= columns - 0.5:
            raise ValueError(
                f"--centre is a detector column, from 0 to {columns - 1}, not {flags.centre:g}."
            )
        value, why = flags.centre, "--centre"
    else:
        tried = {rows[int(share * len(rows))] for share in (0.3, 0.5, 0.7)}
        sinograms = [corrected.sinograms(slice(row, row + 1))[0] for row in sorted(tried)]
        fullest = max(sinograms, key=lambda sinogram: np.nan_to_num(sinogram).std())
        value, why = survey.find_centre(fullest, angles, flags.geometry != "parallel")
    say("centre", f"column {value:.2f} ({why})")
    return float(value)


def geometry(
    shape: tuple[int, int, int], rows: range, angles: Array, axis: float, flags: Namespace
) -> tuple[dict[str, Any], dict[str, Any], float]:
    """Return ASTRA's projection and volume geometry, and the voxel size."""
    _, all_rows, columns = shape
    distances, pitch = (flags.source_distance, flags.detector_distance), flags.pixel_size
    divergent = flags.geometry != "parallel"
    if divergent and (None in distances or distances[1] < 0):
        raise ValueError(
            f"A {flags.geometry} beam needs --source-distance and --detector-distance >= 0."
        )
    if not divergent and distances != (None, None):
        raise ValueError("Distances belong to --geometry fan or cone. Add that flag.")
    at_axis = pitch * distances[0] / sum(distances) if divergent else pitch
    voxel, size = flags.voxel_size or at_axis, columns if flags.size is None else flags.size
    if size < 1:
        raise ValueError(f"--size must be at least 1, not {size}.")
    window = (-size * voxel / 2, size * voxel / 2) * 2
    shift = (columns - 1) / 2 - axis
    say("geometry", f"{flags.geometry} beam, {size} x {size} pixels of size {voxel:g}")
    if flags.geometry != "cone":
        kind = (
            ("fanflat", pitch, columns, angles, *distances)
            if divergent
            else ("parallel", pitch, columns, angles)
        )
        proj_geom = astra.geom_postalignment(astra.create_proj_geom(*kind), shift)
        return proj_geom, astra.create_vol_geom(size, size, *window), voxel

    height = (rows.start + rows.stop - all_rows) / 2
    cone = astra.create_proj_geom("cone", pitch, pitch, len(rows), columns, angles, *distances)
    proj_geom = astra.geom_postalignment(cone, (shift, height))
    proj_geom["Vectors"][:, 1::3] *= -1  # 3D rows run up in y; mirror to match the 2D images.
    slices = max(1, round(len(rows) * at_axis / voxel))
    heights = (height * at_axis + side * slices * voxel / 2 for side in (-1, 1))
    return proj_geom, astra.create_vol_geom(size, size, slices, *window, *heights), voxel
