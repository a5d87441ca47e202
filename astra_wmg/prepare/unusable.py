"""Count the readings that have no usable value."""

import math

import numpy as np

from ..runtime import status
from ..runtime.notes import counted, say
from ..scan.lazy import LazyScan
from ..scan.steadying import Steadying

# The scan is read in parts of this many rows.
_ROWS_AT_ONCE = 32


def has_unusable(sinogram: LazyScan) -> bool:
    """Read a whole scan, and say whether it needs a mask. One with no usable value is refused."""
    status.stage("reading the scan")
    pixels = unusable = 0
    for first in range(0, len(sinogram), _ROWS_AT_ONCE):
        bad = np.isnan(sinogram[first : first + _ROWS_AT_ONCE])
        pixels, unusable = (
            pixels + int(bad.all(axis=1).sum()),
            unusable + int(np.count_nonzero(bad)),
        )
    if unusable == math.prod(sinogram.shape):
        raise ValueError("No reading is usable. Check that the flats and darks are not swapped.")
    if not unusable:
        say("masked", detail="Every reading can be used.")
        return False
    moved = ", or because the alignment moved them off the detector"
    say(
        "masked",
        f"The solve leaves out {counted(unusable, 'reading')} without a usable value, among them "
        f"all those of {counted(pixels, 'detector pixel')}.",
        "That is because they are not finite, or because they or their flat are not above the dark"
        f"{moved if sinogram.step(Steadying) else ''}.",
    )
    return True
