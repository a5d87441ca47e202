"""What our 2D and 3D Joseph projectors share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...geometry import Geometry
from ...runtime.cache import digest
from ..base import Projector
from .rays import joseph_rows


class Joseph(Projector):
    """Matrix-free; the back projection is the transpose, up to rounding."""

    name = "joseph"
    geometry: Geometry

    def __init__(self, geometry: Geometry, dtype: np.dtype[Any]) -> None:
        self.geometry, self.dtype = geometry, dtype
        self.dims, self.dimsd = geometry.dims, geometry.dimsd
        self.key = digest(self.name, geometry.key, dtype)

    def rows(self) -> Iterator[csr_array]:
        return joseph_rows(self.geometry, self.dtype)
