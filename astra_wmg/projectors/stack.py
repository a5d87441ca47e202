"""Slices that share a 2D scan, as one 3D problem."""

from ..runtime.arrays import reshape
from ..runtime.vectors import Array
from .base import Projector


class Stack(Projector):
    """Applies a 2D projector to every slice. The slice axis comes last, next to the batch."""

    def __init__(self, plane: Projector, slices: int) -> None:
        self._plane = plane
        self.name, self.dtype = plane.name, plane.dtype
        self.dims, self.dimsd = (*plane.dims, slices), (*plane.dimsd, slices)

    @property
    def plane(self) -> Projector:
        return self._plane

    def forward(self, images: Array) -> Array:
        return reshape(self._plane.forward(reshape(images, *self._plane.dims, -1)), *self.dimsd, -1)

    def back(self, data: Array) -> Array:
        return reshape(self._plane.back(reshape(data, *self._plane.dimsd, -1)), *self.dims, -1)
