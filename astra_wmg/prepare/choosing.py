"""The views, rows and columns of a scan that are used."""

from typing import NamedTuple

import numpy as np

from ..formats.description import RawScan
from ..formats.frames import Frames
from ..runtime.notes import say
from ..runtime.vectors import Array
from . import levels
from .angles import view_angles
from .gaps import places_of_files
from .layout import Arranged
from .options import Stated
from .slits import lit_columns


class ViewSeries(NamedTuple):
    """Every view that the scanner took, with those that are skipped or whose files are missing.

    Attributes
    ----------
    angles
        One for each view, in radians. Unless they are `stated`, they are half a turn for now.
    kept
        The numbers of the views that are used.
    images
        The number of each one's image in the file.
    """

    angles: Array
    stated: bool
    kept: Array
    images: Array

    def frames(self, frames: Frames) -> Frames:
        """Return an image for every view. Until the angles are known, neighbours stand in."""
        if len(self.kept) == len(self.angles):
            return frames
        nearest = np.searchsorted(self.kept, range(len(self.angles)))
        return frames.picked(self.images[nearest.clip(max=len(self.kept) - 1)])


def unskipped(views: int, options: Stated) -> Array:
    """Return the numbers of the images that the user has not left out."""
    skipped = np.zeros(views, bool)
    for part in options.skip_views:
        if not range(views)[part] or (part.stop or 0) > views:
            raise ValueError(f"--skip-views must name some of the views 0:{views}.")
        skipped[part] = True
    if skipped.all():
        raise ValueError("--skip-views leaves no view. Name fewer.")
    if skipped.any():
        say("skipped", detail=f"As asked, {skipped.sum()} of the {views} views are left out.")
    return np.flatnonzero(~skipped)


def chosen_views(scan: RawScan, images: int, listed: Array | None, options: Stated) -> ViewSeries:
    """Give each of so many `images` its place in the series, and the series its angles."""
    places, views = places_of_files(scan.numbers, listed, images)
    angles, chosen = view_angles(listed, views, scan.setup, options), unskipped(images, options)
    if angles is None:
        return ViewSeries(
            np.linspace(0, np.pi, views, endpoint=False), False, places[chosen], chosen
        )
    return ViewSeries(angles, True, places[chosen], chosen)


def chosen_rows(height: int, width: int, options: Stated) -> range:
    """Return the file's rows that are to become slices."""
    chosen = options.slices or slice(None)
    rows = range(height)[chosen]
    if not rows or (chosen.stop or 0) > height:
        raise ValueError(f"--slices must select some of the slices 0:{height}.")
    if options.bin > max(1, width // 2):
        raise ValueError(f"--bin {options.bin} leaves nothing of {width} columns. Lower it.")
    return rows


def binned_rows(rows: range, height: int, factor: int) -> range:
    """Return the binned rows that hold some of the file's, of which there are `height`."""
    if height < factor:
        return rows
    last = height // factor - 1
    return range(min(rows.start // factor, last), min(-(-rows.stop // factor), last + 1))


def chosen_columns(frames: Arranged, options: Stated) -> range:
    """Return the columns that the user gives, or else those that no slit shades."""
    every = range(frames.views.shape[2])
    if options.columns:
        if len(columns := every[options.columns]) < 2 or (options.columns.stop or 0) > len(every):
            raise ValueError(f"--columns must select two or more of the columns 0:{len(every)}.")
        return columns
    if options.log is False or frames.lit is not None:
        return every
    columns = lit_columns(levels.sample(frames.flats or frames.views), frames.flats is not None)
    if columns != every:
        say(
            "columns",
            f"Only the columns {columns.start}:{columns.stop} of {len(every)} are used, since the "
            "others lie in the shadow of slits. Give --columns to choose.",
        )
    return columns
