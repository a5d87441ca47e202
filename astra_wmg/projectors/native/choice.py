"""Choose between our own Joseph projectors."""

from typing import Any

import numpy as np

from ...geometry import Geometry
from ..base import Projector
from .joseph3d import Joseph3D
from .planar import Planar
from .turned import turned
from .upright import Upright, is_upright


def joseph(geometry: Geometry, dtype: np.dtype[Any]) -> Projector:
    """Return the quickest of our Joseph projectors that fits a scan."""
    if geometry.ndim == 2:
        return Planar(geometry, dtype)
    if is_upright(geometry):
        return Upright(geometry, dtype)
    return turned(geometry, dtype) or Joseph3D(geometry, dtype)
