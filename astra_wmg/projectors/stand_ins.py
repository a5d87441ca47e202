"""The projectors that come close to an exact one in less time, and with which a solve begins."""

from typing import Any

import numpy as np

from ..geometry import Geometry
from .base import Projector
from .fourier_merits import is_quicker
from .native.sheared import Sheared, is_slightly_rolled
from .rebinned import fourier_form


def has_stand_in(geometry: Geometry, kernel: str | None, stacked: bool = False) -> bool:
    """Say whether one of our exact projectors has a stand-in that is clearly quicker."""
    return is_slightly_rolled(geometry) or is_quicker(geometry, kernel, stacked)


def stand_in(
    geometry: Geometry, dtype: np.dtype[Any], kernel: str = "linear", model: Projector | None = None
) -> Projector:
    """Return the stand-in: in Fourier space for a slice, and sheared for a rolled detector."""
    if geometry.ndim == 3:
        return Sheared(geometry, dtype)
    return fourier_form(geometry, dtype, kernel, model)
