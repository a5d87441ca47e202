"""Which axis of a file's images counts the views, and which way the rotation axis runs."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..formats.description import Description, RawScan
from ..formats.frames import Frames
from ..formats.messages import listing
from ..runtime.notes import counted, say
from ..runtime.vectors import Array
from . import levels
from .options import ReadOptions

# The axis is taken for horizontal if the mass of columns is this many times as steady as of rows.
_CLEARLY = 3
# In a tilt series, whose axis is often horizontal, they need only vary by this share as much.
_LIKELY = 0.8
# Readings below this share of the brightest are raised to it, lest their logarithm be all noise.
_DARKEST = 0.01


class Arranged(NamedTuple):
    """A scan's frames as (image, row, column), with the rotation axis along the columns.

    `flat_times` gives, for each flat, how many views were taken before it. `lit` says which
    pixels lie within a round field, if the views show one.
    """

    views: Frames
    flats: Frames | None
    darks: Frames | None
    flat_times: Array | None
    lit: Array | None = None

    def each(self, change: Callable[[Frames], Frames]) -> "Arranged":
        """Return the views, the flats and the darks after the same change."""
        flats, darks = (each and change(each) for each in (self.flats, self.darks))
        return self._replace(views=change(self.views), flats=flats, darks=darks)

    def cropped(self, columns: range) -> "Arranged":
        """Return some columns of all frames."""
        if len(columns) == self.views.shape[2]:
            return self
        lit = None if self.lit is None else self.lit[:, columns.start : columns.stop]
        return self.each(lambda frames: frames.cropped(columns))._replace(lit=lit)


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
    if min(images.shape[1:]) < levels.FEWEST_LINES or len(images) < 4:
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


def may_lie_in_columns(scan: RawScan) -> bool:
    """Say whether a lone image looks like a sinogram with a view in each column.

    All views have about the same mass, whereas the detector's pixels differ in theirs. And one end
    of the detector sees air, which changes little from view to view.
    """
    if scan.images.shape[0] > 1 or min(scan.images.shape[1:]) < levels.FEWEST_LINES:
        return False
    image = np.nan_to_num(scan.images.read()[0], posinf=0, neginf=0)
    changes = image.std(axis=1)
    sees_air = 2 * changes[[0, -1]].min() < np.quantile(changes, _LIKELY)
    return bool(sees_air and image.mean(axis=0).std() < image.mean(axis=1).std())


def _turned(frames: Frames, quarters: int | None) -> Frames:
    """Undo so many quarter turns of the axis. With None it is horizontal, either way round."""
    if quarters is None or quarters % 2:  # A few columns then cost as much as the whole image.
        frames = replace(frames.swapped(1, 2), packed=True)
    frames = frames.flipped(1) if quarters in (1, 2) else frames
    return frames.flipped(2) if quarters in (2, 3) else frames


def _quarter_turns(
    sample: Array | None, setup: Description, tilt_axis: str | None
) -> tuple[int | None, Description]:
    """Return how the axis lies in the images, and their description once they are upright."""
    quarters = None if setup.axis_angle is None else round(setup.axis_angle / 90)
    if quarters is not None and tilt_axis in (None, ("vertical", "horizontal")[quarters % 2]):
        assert setup.axis_angle is not None
        say(
            "tilt axis",
            f"The file turns it by {setup.axis_angle:g} degrees, which is undone. See --roll.",
        )
        quarters, setup = (
            quarters % 4,
            setup._replace(roll=setup.axis_angle - 90 * quarters or None),
        )
    elif tilt_axis is None and setup.any_way_up and sample is not None:
        test = _tilt_axis_is_horizontal if setup.tilt_series else _shadows_move_vertically
        step = max(min(sample.shape[1:]) // (2 * levels.SMALL), 1)
        quarters = None if test(Frames.of(sample).binned(step).read()) else 0
    else:
        quarters = None if tilt_axis == "horizontal" else 0
    if quarters is None or quarters % 2:
        pitch, at_axis = (
            each and each * setup.aspect for each in (setup.pixel_size, setup.sample_pixel)
        )
        setup = setup._replace(pixel_size=pitch, sample_pixel=at_axis, aspect=1 / setup.aspect)
    return quarters, setup


def _like_views(
    name: str, frames: Frames | None, views: Frames, quarters: int | None
) -> Frames | None:
    """Return the flats or the darks in the layout of the views."""
    if frames is None:
        return None
    if views.shape[1] == 1 == frames.shape[0]:  # The lines of an image, for a sinogram.
        frames = frames.swapped(0, 1 if frames.shape[2] == views.shape[2] else 2)
        frames = frames if frames.shape[1] == 1 else frames.swapped(1, 2)
    if (frames := _turned(frames, quarters)).shape[1:] != views.shape[1:]:
        raise ValueError(
            f"The {name} in {frames.files[0]} have shape {frames.shape[1:]}, but the projections "
            f"have {views.shape[1:]}. Give matching ones with --{name}."
        )
    count, files = counted(frames.shape[0], "image"), listing(frames.files)
    say(name, f"The mean of {count} is used, from {files}. Give --{name} for others.")
    return frames


def arranged(scan: RawScan, angles: Array | None, options: ReadOptions) -> tuple[RawScan, Arranged]:
    """Return the scan with its description, and its frames, in one layout whichever the file has.

    The rotation axis is vertical, unless the user or the file says otherwise, or the format leaves
    that open and a sample of the projections shows a horizontal one. A lab scanner's own images are
    projections. In a lone sinogram a horizontal axis means that each column is a view.
    """
    setup, axis, order = scan.setup, options.tilt_axis, options.order
    order = order or ("projections" if setup.geometry and setup.raw else None)
    if in_columns := scan.images.shape[0] == 1 and order != "projections" and axis == "horizontal":
        scan, axis = replace(scan, images=scan.images.swapped(1, 2)), "vertical"
    images, order = _ordered(scan, angles, order)
    sample = None
    if order == "projections":
        sample, images = images.peeked(levels.sampled(images))
    elif setup.any_way_up:  # The file's height is then that of the list of views.
        setup = setup._replace(aspect=1.0)
    quarters, setup = _quarter_turns(sample, setup, axis)
    images = _turned(images, quarters)
    views, slices, columns = images.shape
    how = f"a {'vertical' if quarters in (0, 2) else 'horizontal'} axis"
    say(
        "layout",
        f"The scan has {counted(views, 'view')}, {counted(slices, 'slice')} and {columns} columns, "
        f"read as {order} with {'a view in each column' if in_columns else how}. See --order and "
        "--tilt-axis.",
    )
    flats, darks = (
        _like_views(name, getattr(scan, name), images, quarters) for name in ("flats", "darks")
    )
    return replace(scan, setup=setup), Arranged(images, flats, darks, scan.flat_times)
