"""Tell a reconstruction from one step of a script's own method.

Ordered subsets, DART and denoising between runs rely on SIRT keeping what the data do not
determine. A solve would go to its own minimiser, so such a run does what SIRT does instead.
"""

import threading
from typing import NamedTuple

import numpy as np

from ..runtime.vectors import Array

# Scripts that want the whole reconstruction from one run ask for more iterations than this.
FEW = 25
# One such run may be a second look at the same scan. Two in a row are a loop.
_STEPS_OF_A_LOOP = 2
# A mask is scattered if more than this share of its pixels have a neighbour outside it.
_SCATTERED = 0.4


class Call(NamedTuple):
    """One run, by digests of its angles, its mask of rays, its sinogram, and the volume."""

    shape: tuple[int, ...]
    angles: str
    mask: str
    data: str
    found: str
    written: str = ""


class _History(threading.local):
    last: Call | None = None
    steps = 0


_history = _History()


def _is_scattered(mask: Array) -> bool:
    """Say whether a mask frees single pixels and thin seams, as that of DART does."""
    free = mask != 0
    inner = free.copy()
    for axis in range(free.ndim):
        one, other = np.moveaxis(inner, axis, 0), np.moveaxis(free, axis, 0)
        one[1:] &= other[:-1]
        one[:-1] &= other[1:]
    return bool(np.count_nonzero(inner) < (1 - _SCATTERED) * np.count_nonzero(free))


def is_step(call: Call, iterations: int, volume: Array, mask: Array | None) -> bool:
    """Say whether a run builds on the runs before it. Slice after slice in one volume do not."""
    last = _history.last
    if (
        last is None
        or last.shape != call.shape
        or iterations > FEW
        or not np.ptp(volume)
        or (last.angles == call.angles and last.data != call.data)
    ):
        _history.steps = 0
    elif (last.angles, last.mask, last.written) != (call.angles, call.mask, call.found):
        _history.steps += 1
    return _history.steps >= _STEPS_OF_A_LOOP or (mask is not None and _is_scattered(mask))


def remember(call: Call) -> None:
    """Note a run that has ended."""
    _history.last = call
