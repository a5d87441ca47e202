"""A plain copy of images that are slow to read by rows, so that no slab reads them again."""

import math
import shutil
import tempfile
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ..formats.frames import EVERYTHING, Frames, Index, batches
from ..runtime import status
from ..runtime.notes import say
from ..runtime.vectors import Array

# The place for the copy: a name that the caller removes, an open temporary file, or none.
Spool = Path | IO[bytes] | None

# So few rows are read in one or two pieces anyway.
_FEW_ROWS = 64
# Plain images in many files are copied up to this many bytes, which takes a second or two.
_QUICK_COPY = 2**30


def _load(file: Path | IO[bytes], dtype: np.dtype, shape: tuple[int, ...], index: Index) -> Array:
    return np.array(np.memmap(file, dtype, "r", shape=shape)[index])


def spooled(frames: Frames, spool: Spool, rows: float, reserved: int) -> Frames:
    """Copy the images, if that pays for so many `rows`, and `reserved` bytes stay free."""
    in_many_files = len(frames.files) > _FEW_ROWS / 2
    if spool is None or rows <= _FEW_ROWS or not (frames.packed or in_many_files):
        return frames
    dtype = frames.load((slice(1), slice(1), EVERYTHING)).dtype
    size = dtype.itemsize * math.prod(frames.shape)
    if not frames.packed and size > _QUICK_COPY:
        return frames
    folder = spool.parent if isinstance(spool, Path) else tempfile.gettempdir()
    if size + reserved > shutil.disk_usage(folder).free:
        say(
            "copy",
            f"There is no room in {folder} for a plain copy of the images, so they are read again "
            "for each slab, which is slow.",
        )
        return frames
    status.stage("copying the images")
    with spool.open("wb") if isinstance(spool, Path) else nullcontext(spool) as file:
        file.seek(0)
        for batch in batches(frames.shape[0], size // frames.shape[0]):
            images = frames.load((batch, EVERYTHING, EVERYTHING))
            if not np.can_cast(images.dtype, dtype):  # The files of a folder may differ in type.
                return frames
            file.write(np.ascontiguousarray(images, dtype).data)
        file.flush()
    return replace(frames, load=partial(_load, spool, dtype, frames.shape), packed=False)
