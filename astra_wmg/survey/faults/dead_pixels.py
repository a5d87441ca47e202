"""Find detector pixels that do not respond to the object: dead ones, and gaps between modules.

A pixel is suspect if it stands still while the others are noisy, or if it jumps wildly from view to
view. It is dead if it also steps away from the pixels on both sides, which the edge of an object
does not do. In a cone beam, the same search down the columns finds dead rows.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...runtime.notes import counted
from ...runtime.threads import row_by_row
from ...runtime.vectors import Array
from ...scan.base import Block, Correction
from ..views import median
from .erratic import find_erratic_pixels
from .evidence import LEAST_STEP, Evidence

# A living pixel varies at least by its noise. A dead one varies by less than this share of it.
_STILL = 0.02
# No object makes a pixel jump between views by this many times what a typical one varies in all.
_WILD = 4
# The step to its neighbours is this many times the next one, unlike at the object's own edge.
_STEP = 3


@dataclass(frozen=True, eq=False)
class DeadPixels(Correction):
    """Leaves out, in every view, the (row, column) for which `dead` is true."""

    dead: Array

    topic = "dead"
    leaves_out = needs_proof = True

    def apply(self, block: Block) -> Block:
        np.copyto(block.values, np.nan, where=block.own_rows(self.dead)[:, None])
        return block

    def describe(self) -> str:
        pixels = counted(int(self.dead.sum()), "detector pixel")
        return f"The solve leaves out {pixels} whose readings do not follow the object."


class DeadRows(DeadPixels):
    """Dead pixels among which are runs along a row. An image with an empty slice explains those."""

    needs_proof = False


def find_dead_pixels(scan: Evidence, signal: Array) -> tuple[DeadPixels, ...]:
    """Return two rivals: the pixels that are surely dead, and those with all that stand still.

    The latter may be air that saturates the detector.
    """
    sample, noise, least = scan.glance.sample, scan.noise.by_row, LEAST_STEP * signal
    dead, still = row_by_row(_dead_in_rows, sample, noise, least)
    kind = DeadPixels
    # Without noise, a dead row cannot be told from air between two objects.
    if scan.pooled and np.quantile(np.ptp(sample, axis=1), 0.25) > 0:
        noise, least = (np.full(sample.shape[2], np.median(each)) for each in (noise, least))
        # Where the object begins, a row may well vary far more than those before it.
        surely, maybe = row_by_row(partial(_dead_in_rows, wild=False), sample.T, noise, least)
        kind = DeadRows if (surely.T & ~dead).any() else DeadPixels
        dead, still = dead | surely.T, still | maybe.T
    dead |= find_erratic_pixels(scan.corrected_by(DeadPixels(dead)) if dead.any() else scan, signal)
    sure = (kind(dead),) if dead.any() else ()
    return (*sure, DeadPixels(dead | still)) if (still & ~dead).any() else sure


def _dead_in_rows(
    sample: Array, noise: Array, least: Array, wild: bool = True
) -> tuple[Array, Array]:
    """Say which (row, column) of (rows, some views, columns) are dead, and which may be.

    `noise` and `least` are given for each row. The latter is the smallest step to a living
    neighbour that matters. Without `wild`, only pixels that stand still are sought.
    """
    variation, columns = sample.std(axis=1, dtype=float), sample.shape[2]
    typical = np.quantile(variation, 0.75, axis=1, keepdims=True)
    still = variation <= _STILL * np.minimum(noise[:, None], typical)
    odd = still.copy()
    if wild:
        # Around a small object the typical pixel sees air. Its shadow changes too, but smoothly.
        jumps, bends = (median(np.abs(np.diff(sample, k, axis=1)), 1) for k in (1, 2))
        odd |= (jumps > _WILD * np.maximum(typical, least[:, None])) & (bends > jumps)
    # Where even air is noisy, a pixel that stands still may be dead whatever it reads.
    still &= (variation[:, [0, -1]] > _STILL * noise[:, None]).all(axis=1, keepdims=True)
    still &= noise[:, None] > 0
    dead = np.zeros_like(still)
    for row in np.flatnonzero(odd.any(axis=1) & (typical[:, 0] > 0)):
        steps = np.abs(np.diff(sample[row])).mean(axis=0)
        for first, stop in np.flatnonzero(np.diff(odd[row], prepend=0, append=0)).reshape(-1, 2):
            # Each side is the step that bounds the run, and the next step beyond it.
            sides = [(first - 1, first - 2)] if first > 1 else []
            sides += [(stop - 1, stop)] if stop < columns - 1 else []
            air = len(sides) < 2 and np.abs(sample[row, :, first:stop]).mean() < least[row]
            dead[row, first:stop] |= bool(sides and not air) and all(
                steps[edge] > max(_STEP * steps[beyond], least[row]) for edge, beyond in sides
            )
    return dead, still
