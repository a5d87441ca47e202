"""Scans as small values that can be binned, widened and compared."""

from .scan import Geometry, from_astra, from_index_space
from .units import likely_unit

__all__ = ["Geometry", "from_astra", "from_index_space", "likely_unit"]
