"""ASTRA's thin kernels on oblong pixels, which give each ray the length of the wrong side."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..geometry import Geometry
from ..runtime.cache import digest
from ..runtime.vectors import Array
from .base import Projector
from .native.tables2d import directions

_THIN = ("linear", "line", "line_fanflat")


def aspect_of(geometry: Geometry, kernel: str) -> float:
    """Return the `aspect` with which our form of a kernel steps as ASTRA's does."""
    height, width = geometry.spacing[1:]
    return 1.0 if geometry.has_square_pixels or kernel == "strip" else float(width / height)


def wrong_lengths(projector: Projector) -> Array:
    """Return the factor by which ASTRA's length of each ray is off."""
    assert projector.geometry is not None
    aspect = projector.aspect if projector.kernel in _THIN else 1.0
    is_flat = np.abs(directions(projector.geometry, aspect)) == 2
    return np.where(is_flat, 1 / aspect, aspect).astype(projector.dtype)


class Mismeasured(Projector):
    """The projector `true`, with each ray's weights times its entry of `factors`."""

    def __init__(self, true: Projector) -> None:
        self.true, self.factors = true, wrong_lengths(true)
        self.name, self.kernel, self.geometry = true.name, true.kernel, true.geometry
        self.dims, self.dimsd, self.dtype = true.dims, true.dimsd, true.dtype
        self.key, self.aspect = digest(true.key, "mismeasured"), true.aspect

    def forward(self, images: Array) -> Array:
        return self.true.forward(images) * self.factors[..., None]

    def back(self, data: Array) -> Array:
        return self.true.back(data * self.factors[..., None])

    def rows(self) -> Iterator[csr_array]:
        first = 0
        for block in self.true.rows() or ():
            yield diags_array(self.factors.ravel()[first : first + block.shape[0]]) @ block
            first += block.shape[0]


def as_in_astra(true: Projector) -> Projector:
    """Return a projector with the lengths that ASTRA gives its rays."""
    return Mismeasured(true) if true.aspect != 1 and true.kernel in _THIN else true
