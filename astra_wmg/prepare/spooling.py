"""A plain copy of images that can only be read whole, so that no slab decodes them again."""

import math
import shutil
from functools import partial
from pathlib import Path

import numpy as np

from ..formats.frames import EVERYTHING, Frames, Index
from ..runtime import status
from ..runtime.notes import say
from ..runtime.vectors import Array

_BYTES_AT_ONCE = 2**25


def _load(path: Path, dtype: np.dtype, shape: tuple[int, ...], index: Index) -> Array:
    return np.array(np.memmap(path, dtype, "r", shape=shape)[index])


def spooled(frames: Frames, path: Path, reserved: int) -> Frames:
    """Copy the images to `path`, if the disk then still has `reserved` bytes free."""
    dtype = frames.load((slice(1), slice(1), EVERYTHING)).dtype
    size = dtype.itemsize * math.prod(frames.shape)
    if size + reserved > shutil.disk_usage(path.parent).free:
        say(
            "copy",
            "The disk has no room for a plain copy of the images, so they are decoded again for "
            "each slab, which is slow.",
        )
        return frames
    status.stage("copying the images")
    step = max(1, _BYTES_AT_ONCE * frames.shape[0] // size)
    with path.open("wb") as file:
        for first in range(0, frames.shape[0], step):
            images = frames.load((slice(first, first + step), EVERYTHING, EVERYTHING))
            if not np.can_cast(images.dtype, dtype):  # The files of a folder may differ in type.
                return frames
            file.write(np.ascontiguousarray(images, dtype).data)
    return Frames(frames.shape, partial(_load, path.resolve(), dtype, frames.shape), frames.files)
