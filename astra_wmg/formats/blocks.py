"""Images that lie in their files as plain blocks of values, so that any rows can be read alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..runtime.vectors import Array
from .frames import Index
from .messages import reading


class StoredImage(NamedTuple):
    """Where an image of (rows, columns) begins in a file, and the type of its values."""

    path: Path
    offset: int
    dtype: np.dtype
    shape: tuple[int, int]

    def part(self, rows: slice, columns: slice) -> Array:
        """Read some rows and columns."""
        chosen, width = range(self.shape[0])[rows], self.shape[1]
        count = chosen[-1] + 1 - chosen[0]
        offset = self.offset + chosen[0] * width * self.dtype.itemsize
        with reading(self.path):
            values = np.fromfile(self.path, self.dtype, count * width, offset=offset)
            return np.ascontiguousarray(values.reshape(count, width)[:: chosen.step, columns])


def load_stored(images: Sequence[StoredImage], index: Index) -> Array:
    """Return a part of a stack of such images."""
    return np.stack([image.part(*index[1:]) for image in images[index[0]]])
