"""What the layers above need from any projector."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..geometry import Geometry
from ..runtime.vectors import Array


class Projector(ABC):
    """A linear map from arrays of shape `dims` to those of shape `dimsd`, which never changes.

    It works on batches, whose last axis counts independent problems.

    Attributes
    ----------
    name
        The name by which messages call it.
    key
        It is equal for projectors with equal matrices, and None where that cannot be known.
    kernel
        ASTRA's name for its weights, if it has one.
    geometry
        The scan, if known.
    on_gpu
        Whether it runs there. Its back projection then only approximates the transpose.
    aspect
        It is 1, unless the kernel steps through oblong pixels as ASTRA's does. See `Planar`.
    deviation
        For a projector that only stands in for an exact one, this is how far their minimisers may
        lie apart, relative to the norm of the image's Laplacian.
    """

    name: str
    dims: tuple[int, ...]
    dimsd: tuple[int, ...]
    dtype: np.dtype[Any]
    key: str | None = None
    kernel: str | None = None
    geometry: Geometry | None = None
    on_gpu = False
    deviation = 0.0
    aspect = 1.0

    @abstractmethod
    def forward(self, images: Array) -> Array:
        """Project a contiguous batch of images into a new array."""

    @abstractmethod
    def back(self, data: Array) -> Array:
        """Back-project a contiguous batch of data into a new array."""

    def rows(self) -> Iterator[csr_array] | None:
        """Return the matrix as consecutive blocks of rows, or None if it is not accessible."""
        return None

    def binned(self, factor: int) -> "Projector | None":
        """Return the projector of square blocks of pixels, if a coarser grid gives it exactly."""
        return None

    @property
    def plane(self) -> "Projector":
        """The projector that multigrid coarsens: that of one slice for a stack, else this one."""
        return self

    @property
    def model(self) -> "Projector":
        """The projector from which coarse operators are built: this one, or one close to it."""
        return self
