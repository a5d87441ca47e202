"""Several frames that were taken at each angle."""

from dataclasses import replace

import numpy as np

from ..formats.description import RawScan
from ..formats.frames import Frames
from ..formats.numbering import if_running
from ..runtime.notes import say
from ..runtime.vectors import Array
from . import levels
from .layout import Arranged

# Images are unlike if the power of their difference is this many times that of others.
_UNLIKE = 1.5
# Images are binned to about this many columns, so that a move outweighs the noise.
_COLUMNS = 64


def _are_repeats(images: Frames, bounds: Array) -> bool:
    """Say whether images differ less within a burst than from its last to the next one's first."""
    whole = np.flatnonzero(np.diff(bounds)[:-1] > 1)
    some = whole[:: max(len(whole) // levels.SAMPLES, 1)]
    numbers = np.stack([bounds[some], bounds[some] + 1, bounds[some + 1] - 1, bounds[some + 1]], 1)
    small = images.picked(numbers.ravel()).binned(max(images.shape[2] // _COLUMNS, 1)).read()
    first, second, last, following = small.reshape(len(some), 4, -1).swapaxes(0, 1)
    within, across, alike = (
        np.nanmean(np.square(one - other))
        for one, other in ((first, second), (last, following), (first, following))
    )
    if within > _UNLIKE * alike:
        raise ValueError(
            "The images of each view differ more than the views do, so they are channels, and no "
            "repeats. Give each channel a folder of its own."
        )
    return bool(across > _UNLIKE * within)


def one_image_a_view(
    scan: RawScan, frames: Arranged, angles: int | None
) -> tuple[RawScan, Arranged]:
    """Return the scan with the mean of each burst of frames, if it has such.

    The names of the files propose the bursts, or else a list of so many `angles` that divides the
    images. They stand if there is an angle for each of those that the names show, or if the images
    bear them out. With an angle for each image, every image stays a view.
    """
    count, named = frames.views.shape[0], scan.bursts
    if named is not None and len(named) == count:
        bounds = np.flatnonzero(np.diff(named, prepend=np.nan, append=np.nan))
    elif angles and not count % angles:
        bounds, named = np.arange(0, count + 1, count // angles), None
    else:
        return scan, frames
    views = len(bounds) - 1
    if angles == count or not np.count_nonzero(np.diff(bounds) > 1) > 1:
        return scan, frames
    if not ((angles == views and named is not None) or _are_repeats(frames.views, bounds)):
        return scan, frames
    say("frames", f"The {count} images are repeats at {views} angles, so each view is their mean.")
    times = None if frames.flat_times is None else np.searchsorted(bounds, frames.flat_times)
    numbers = None if named is None else if_running(named[bounds[:-1]])
    averaged = frames._replace(views=frames.views.averaged(bounds), flat_times=times)
    return replace(scan, numbers=numbers), averaged
