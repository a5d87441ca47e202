"""A plain copy of images that can only be read whole, so that no slab decodes them again."""

import math
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..formats.frames import EVERYTHING, Frames, Index, batches
from ..runtime import status
from ..runtime.notes import say
from ..runtime.vectors import Array

# So few rows are read in one or two pieces anyway.
_FEW_ROWS = 64


def _load(path: Path, dtype: np.dtype, shape: tuple[int, ...], index: Index) -> Array:
    return np.array(np.memmap(path, dtype, "r", shape=shape)[index])


def spooled(frames: Frames, path: Path | None, is_3d: bool, rows: int, reserved: int) -> Frames:
    """Copy the images to `path`, if that saves time and leaves the disk `reserved` bytes."""
    if not (path and frames.packed and (rows > _FEW_ROWS or is_3d)):
        return frames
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
    with path.open("wb") as file:
        for batch in batches(frames.shape[0], size // frames.shape[0]):
            images = frames.load((batch, EVERYTHING, EVERYTHING))
            if not np.can_cast(images.dtype, dtype):  # The files of a folder may differ in type.
                return frames
            file.write(np.ascontiguousarray(images, dtype).data)
    return replace(frames, load=partial(_load, path.resolve(), dtype, frames.shape), packed=False)
