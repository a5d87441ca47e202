"""Scans as small values that can be binned, widened and compared."""

from .scan import Geometry, from_astra, from_index_space
from .units import GOLDEN_STEPS, angles_look_like_degrees

__all__ = ["GOLDEN_STEPS", "Geometry", "angles_look_like_degrees", "from_astra", "from_index_space"]
