"""Find bright spots in raw views.

No object makes a reading brighter than the open beam. A spot is also small, and shows in one view
only. Dimmer spots are left to the survey, which tells them from pores and cracks.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ..formats.frames import EVERYTHING, Frames, batches
from ..runtime import status
from ..runtime.notes import counted, say
from ..runtime.vectors import Array
from ..scan.base import Block, Correction
from ..survey.views import spread
from . import levels

# A spot passes the open beam, and the views around it, by this share of the beam.
_BRIGHTER = 0.15
# Noise alone does not reach this many standard deviations, even among millions of readings.
NOISES = 6
# A spot has at most this many pixels.
_LARGEST = 36
# Spots cover less than this share of the detector.
_COVERED = 0.02
# The fringe of an edge may move by this many columns between views.
_MOVE = 2
# With fewer rows than this, a spot cannot be told from a crack that is brighter than all else.
FEWEST_ROWS = 4
# This many readings tell the open beam and the noise.
_ENOUGH = 2**22


@dataclass(frozen=True, eq=False)
class Spots(Correction):
    """Subtracts `excess` from the readings at `places`, which are (row, view, column).

    A place may occur several times, since the spots are found before the detector is binned.
    """

    places: Array
    excess: Array

    topic = "spots"

    def of_views(self, views: Array) -> "Spots":
        kept = np.isin(self.places[:, 1], views)
        places = self.places[kept]
        places[:, 1] = np.searchsorted(views, places[:, 1])
        return Spots(places, self.excess[kept])

    def apply(self, block: Block) -> Block:
        rows, views, columns = self.places.T
        here = (rows >= block.rows.start) & (rows < block.rows.stop) & np.isin(views, block.views)
        values, own = block.values.copy(), (views[here] - block.views.start) // block.views.step
        np.subtract.at(
            values, (rows[here] - block.rows.start, own, columns[here]), self.excess[here]
        )
        return block._replace(values=values)


def _patch_sizes(pixels: Array, columns: int) -> Array:
    """Return the size of the connected patch of each of some pixels, given by rising numbers."""
    beside = np.array([np.where((pixels + 1) % columns, pixels + 1, -1), pixels + columns])
    others = np.searchsorted(pixels, beside).clip(0, len(pixels) - 1)
    touch = pixels[others] == beside
    links = np.ones(touch.sum(), bool), (np.nonzero(touch)[1], others[touch])
    graph = scipy.sparse.coo_array(links, shape=(len(pixels),) * 2)
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return np.bincount(labels)[labels]


def _spots_in(
    image: Array, others: list[Array], ceiling: float, step: float
) -> tuple[Array, Array]:
    """Return the (row, column) of a view's spots, and their excess over the views beside it."""

    def finite(values: Array) -> Array:
        return np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)

    bright = np.flatnonzero(image > np.float32(ceiling + step))
    bright = bright[np.isfinite(image.flat[bright])]
    if bright.size:
        bright = bright[_patch_sizes(bright, image.shape[1]) <= _LARGEST]
    rows, columns = np.divmod(bright, image.shape[1])
    near = (columns + np.arange(-_MOVE, _MOVE + 1)[:, None]).clip(0, image.shape[1] - 1)
    own, around = finite(image[rows, columns]), finite(np.array([x[rows, near] for x in others]))
    # A real fringe shows in the views on both sides, and another spot in at most one.
    spots = ~(around.max(axis=1) > own - step).all(axis=0)
    beside = around[:, _MOVE, spots]
    usual = np.where(np.ptp(beside, axis=0) > step, beside.min(axis=0), beside.mean(axis=0))
    return np.column_stack([rows, columns])[spots], own[spots] - usual


def find_spots(images: Frames, flat: Array | None, binning: int) -> Spots | None:
    """Return the step that takes the spots out of the binned images, if there are any."""
    count, rows, columns = images.shape
    if count < 3 or (flat is None and rows < FEWEST_ROWS):
        return None
    sample = levels.sample(images)
    if not np.isfinite(sample).all():
        sample = np.nan_to_num(sample, posinf=0, neginf=0)
    lines = sample[:, :: 1 + sample.size // _ENOUGH]
    ceiling = float(np.quantile(lines, 1 - _COVERED))
    ceiling = ceiling if flat is None else max(ceiling, float(np.nanmedian(flat)))
    step = max(_BRIGHTER * ceiling, NOISES * spread(np.diff(lines, 2)) / 6**0.5)
    # A hot pixel or a fringe is bright in most views, and need not be looked for in the others.
    bright = sample[:, (sample > ceiling + step).any(axis=0)]
    if not (bright.size and (np.median(bright, axis=0) < ceiling + step).any()):
        return None
    status.stage("looking for spots")
    del sample, lines
    places, excess = [], []
    for batch in batches(count, 4 * rows * columns):
        low = max(batch.start - 1, 0)
        frames = images[slice(low, batch.stop + 1), EVERYTHING, EVERYTHING]
        for view in range(count)[batch]:
            others = [frames[k - low] for k in (view - 1, view + 1) if 0 <= k < count]
            found, sizes = _spots_in(frames[view - low], others, ceiling, step)
            places.append(np.insert(found, 1, view, axis=1))
            excess.append(sizes)
    tall = binning if rows >= binning else 1
    binned = np.concatenate(places) // [tall, 1, binning]
    inside = (binned < [rows // tall, count, columns // binning]).all(axis=1)
    if not inside.any():
        return None
    say(
        "spots",
        f"The views beside them replace {counted(int(inside.sum()), 'reading')} in small spots "
        "that are brighter than the open beam.",
    )
    return Spots(binned[inside], np.concatenate(excess)[inside] / np.float32(tall * binning))
