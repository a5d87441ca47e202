"""Steps from data to data. Each is a frozen value that holds what was fitted.

`ORDER` states the order in which they apply. The first five turn a detector's readings into line
integrals, and the reader of a file chooses them; `Hardening` may also be an option. The others
repair the faults that the survey finds. A step depends only on where a reading lies in the whole
scan, so a scan that is corrected in blocks of rows equals the scan corrected whole.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..runtime.vectors import Array
from .bad_views import BadViews
from .base import Block, Correction
from .beam_level import BeamLevel
from .dead_pixels import DeadPixels
from .flat_field import FlatField
from .hardening import Hardening
from .logarithm import Logarithm
from .outliers import Outliers
from .seam import Seam
from .spots import Spots
from .steadying import Steadying
from .stripes import Stripes

ORDER: tuple[type[Correction], ...] = (
    Spots,
    FlatField,
    Logarithm,
    Hardening,
    Steadying,
    DeadPixels,
    BadViews,
    BeamLevel,
    Outliers,
    Stripes,
    Seam,
)


def corrected(
    steps: Sequence[Correction], read: Callable[[range], Block], rows: range, height: int
) -> Array:
    """Return some rows of a scan after the steps, as (rows, views, columns).

    `read` returns any rows of the detector, which has `height` in all. It is asked for as many more
    on each side as the steps need. Unless the first step is `Spots` or a `FlatField`, which
    make a copy, what it returns is overwritten.
    """
    reach = sum(step.reach for step in steps)
    block = read(range(max(rows.start - reach, 0), min(rows.stop + reach, height)))
    with np.errstate(all="ignore"):  # A reading that has no value becomes NaN, as it should.
        for step in sorted(steps, key=lambda step: ORDER.index(type(step))):
            block = step.apply(block)
    return block.values[rows.start - block.rows.start : rows.stop - block.rows.start]
