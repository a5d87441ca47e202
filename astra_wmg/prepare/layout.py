"""Which axis of a file's images counts the views, and which way the rotation axis runs."""

from typing import NamedTuple

import numpy as np

from ..formats.description import RawScan
from ..formats.frames import Frames
from ..runtime.notes import counted, say
from ..runtime.vectors import Array
from . import levels
from .options import Stated

# The direction of the axis shows only in images with this many rows and columns.
_FEWEST_LINES = 16
# The axis is taken for horizontal if the mass of columns is this many times as steady as of rows.
_CLEARLY = 3
# In a tilt series, whose axis is often horizontal, they need only vary by this share as much.
_LIKELY = 0.8
# Readings below this share of the brightest are raised to it, lest their logarithm be all noise.
_DARKEST = 0.01


class Arranged(NamedTuple):
    """A scan's frames as (image, row, column), with the rotation axis along the columns.

    `flat_times` gives, for each flat, how many views were taken before it.
    """

    views: Frames
    flats: Frames | None
    darks: Frames | None
    flat_times: Array | None

    def cropped(self, columns: range) -> "Arranged":
        """Return some columns of all frames."""
        if len(columns) == self.views.shape[2]:
            return self
        flats, darks = (each and each.cropped(columns) for each in (self.flats, self.darks))
        return Arranged(self.views.cropped(columns), flats, darks, self.flat_times)


def _tilt_axis_is_horizontal(images: Array) -> bool:
    """Say so if columns keep their mass from view to view better than rows do, as slices must."""
    images = np.abs(np.nan_to_num(images - np.nanmedian(images)))
    columns, rows = (images.mean(axis=k).std(axis=0).mean() for k in (1, 2))
    return bool(columns < _LIKELY * rows)


def _shadows_move_vertically(images: Array) -> bool:
    """Say whether the axis is horizontal, by what changes from view to view.

    Shadows move across the axis, so each line across it keeps its mass and those along it do not.
    That holds for line integrals, and it is not yet known whether the images are those. So they
    are tried with and without the logarithm, and the clearer verdict counts.
    """
    if min(images.shape[1:]) < _FEWEST_LINES or len(images) < 4:
        return False
    images, verdicts = np.nan_to_num(images, posinf=0, neginf=0), [0.0]
    with np.errstate(all="ignore"):  # Images that never change give NaN, which is no verdict.
        for values in (images, np.log(np.maximum(images, _DARKEST * images.max()))):
            changes = values - values.mean(axis=0, dtype=float)
            changes -= changes.mean(axis=(1, 2), keepdims=True)
            rows, columns = (changes.mean(axis=k).var() * changes.shape[k] for k in (2, 1))
            verdicts.append(np.log(rows / columns))
    return bool(max(verdicts, key=abs) > np.log(_CLEARLY))


def _ordered(scan: RawScan, angles: Array | None, order: str | None) -> tuple[Frames, str]:
    """Return the images with the views first, and what the file was taken to be a stack of.

    A lone image is a sinogram, and a stack holds projections. But where the format fixes no order,
    the views lie along the axis that is as long as the list of angles. ASTRA keeps them second,
    and MATLAB's habit is to have them last.
    """
    images = scan.images
    if order is None:
        count = angles.size if angles is not None and scan.setup.any_order else None
        fits = [size == count for size in images.shape]
        if fits == [False, False, True]:
            images, fits = images.swapped(1, 2), [False, True, False]
        order = "sinograms" if images.shape[0] == 1 or fits[:2] == [False, True] else "projections"
    return (images.swapped(0, 1) if order == "sinograms" else images), order


def _like_views(name: str, given: Frames | None, views: Frames, transposed: bool) -> Frames | None:
    """Return the flats or the darks in the layout of the views."""
    if given is None:
        return None
    frames = given
    if views.shape[1] == 1 == frames.shape[0]:  # The lines of an image, for a sinogram.
        frames = frames.swapped(0, 1)
    frames = frames.swapped(1, 2) if transposed else frames
    if frames.shape[1:] != views.shape[1:]:
        raise ValueError(
            f"The {name} have shape {frames.shape[1:]}, but the projections have "
            f"{views.shape[1:]}. Give matching ones with --{name}."
        )
    say(name, detail=f"The mean of {counted(frames.shape[0], 'image')} is used.")
    return frames


def arranged(scan: RawScan, angles: Array | None, options: Stated) -> Arranged:
    """Return the frames in one layout, whichever the file has.

    The rotation axis is vertical, unless the user says otherwise, or the format leaves that open
    and a sample of the projections shows a horizontal one.
    """
    images, order = _ordered(scan, angles, options.order)
    horizontal = options.tilt_axis == "horizontal"
    if order == "projections" and options.tilt_axis is None and scan.setup.any_way_up:
        sample, images = images.peeked(levels.sampled(images))
        test = _tilt_axis_is_horizontal if scan.setup.tilt_series else _shadows_move_vertically
        horizontal = test(sample)
    images = images.swapped(1, 2) if horizontal else images
    views, slices, columns = images.shape
    axis = "horizontal" if horizontal else "vertical"
    say(
        "layout",
        f"The scan has {counted(views, 'view')}, {counted(slices, 'slice')} and {columns} columns, "
        f"read as {order} with a {axis} axis. See --order and --tilt-axis.",
    )
    flats = _like_views("flats", scan.flats, images, horizontal)
    darks = _like_views("darks", scan.darks, images, horizontal)
    return Arranged(images, flats, darks, scan.flat_times)
