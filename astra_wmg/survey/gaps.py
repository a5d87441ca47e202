"""Find detector pixels that do not answer to the object: dead ones, and gaps between modules."""

import numpy as np

from ..runtime.vectors import Array

# They vary less than this share of the noise, or this many times more than the typical pixel.
_STILL, _WILD = 0.02, 4
# The step to their neighbours is this many times the next one, unlike at the object's own edge.
_STEP = 3


def dead_pixels(sample: Array, noise: Array, least: Array, wild: bool = True) -> Array:
    """Say which (row, column) of (rows, some views, columns) are dead.

    `noise` and `least` are per row; the latter is the smallest step to the living that matters.
    Without `wild`, only those that stand still are sought.
    """
    variation, columns = sample.std(axis=1, dtype=float), sample.shape[2]
    typical = np.quantile(variation, 0.75, axis=1, keepdims=True)
    still = variation <= _STILL * np.minimum(noise[:, None], typical)
    changes = np.sort(np.abs(np.diff(sample, axis=1)), axis=1)
    odd = still | (wild & (changes[:, changes.shape[1] // 2] > _WILD * typical))
    # Where even air is noisy, a pixel that stands still is dead whatever it reads.
    dead = still & (variation[:, [0, -1]] > _STILL * noise[:, None]).all(axis=1, keepdims=True)
    for row in np.flatnonzero(odd.any(axis=1) & (typical[:, 0] > 0)):
        steps = np.abs(np.diff(sample[row])).mean(axis=0)
        for first, stop in np.flatnonzero(np.diff(odd[row], prepend=0, append=0)).reshape(-1, 2):
            sides = [(first - 1, first - 2)] * int(first > 1) + [(stop - 1, stop)] * int(
                stop < columns - 1
            )
            air = len(sides) < 2 and np.abs(sample[row, :, first:stop]).mean() < least[row]
            dead[row, first:stop] |= bool(sides and not air) and all(
                steps[edge] > max(_STEP * steps[beyond], least[row]) for edge, beyond in sides
            )
    return dead
