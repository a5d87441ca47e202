"""Continue the rows of a detector that cuts the object off.

The filter would take the cut for an edge, and draw a bright rim. So each row goes on as the shadow
of a uniform disc about the axis would, if that had the row's mean and its last value.
"""

import numpy as np

from ..runtime.vectors import Array, ratio

# The disc's radius is one of these, or between them, in distances of the row's end from the axis.
_RADII = 1 + np.linspace(0, 1.5**0.5, 64) ** 2
# A row is cut off if its last values are this many times the noise.
_CLEARLY = 3
# That must hold for this many of them, so that one outlier is no cut.
_LAST_FEW = 4
# The noise is measured on this many columns at the end.
_NEAR = 16


def _end_over_mean(radii: Array) -> Array:
    """Return the last value of a disc's shadow over its mean, on a detector from -1 to 1."""
    ends = np.sqrt(radii**2 - 1)
    return 2 * ends / (ends + radii**2 * np.arcsin(1 / radii))


def overhangs(data: Array, reaches: tuple[float, float]) -> Array:
    """Return how many columns the object goes on beyond each end, as (side, row, view).

    `reaches` are the distances of the detector's ends from the axis, in columns.
    """
    means, widths = data.mean(axis=2), np.zeros((2, *data.shape[:2]), np.float32)
    if data.shape[2] <= _NEAR:
        return widths
    for side, lines in enumerate((data, data[..., ::-1])):
        last, noise = lines[..., 0], np.abs(np.diff(lines[..., :_NEAR], 2)).mean(axis=2) / 2
        least = (lines[..., :_LAST_FEW] * np.sign(lines[..., :1])).min(axis=2)
        radii = np.interp(ratio(last, means), _end_over_mean(_RADII), _RADII)
        reach = np.clip(reaches[side], 0, data.shape[2])
        widths[side] = (radii - 1) * reach * (least > _CLEARLY * noise)
    return widths


def continued(
    data: Array, widths: Array, reaches: tuple[float, float], padding: tuple[int, int]
) -> Array:
    """Return the data with `padding` more columns, which hold the shadows of such discs."""
    wider = np.pad(data, ((0, 0), (0, 0), padding))
    sides = wider[..., : padding[0] + 1][..., ::-1], wider[..., -padding[1] - 1 :]
    for side, width, reach in zip(sides, widths[..., None], reaches, strict=True):
        steps = np.arange(1, min(side.shape[2], int(width.max()) + 1), dtype=np.float32)
        span = np.float32(2 * max(reach, 0))
        squares = 1 - steps * (span + steps) / np.maximum(width * (span + width), 1e-3)
        side[..., 1 : len(steps) + 1] = side[..., :1] * np.sqrt(np.maximum(squares, 0))
    return wider
