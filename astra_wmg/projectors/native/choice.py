"""Choose between our own Joseph projectors."""

from typing import Any

import numpy as np

from ...geometry import Geometry
from ..base import Projector
from .joseph3d import Joseph3D
from .planar import Planar
from .upright import Upright, is_upright


def joseph(geometry: Geometry, dtype: np.dtype[Any]) -> Projector:
    """Return the quickest of our Joseph projectors that fits a scan."""
    if geometry.ndim == 2:
        return Planar(geometry, dtype)
    return (Upright if is_upright(geometry) else Joseph3D)(geometry, dtype)
