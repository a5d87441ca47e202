"""NumPy's .npy."""

from pathlib import Path

import numpy as np

from ..runtime.vectors import Array
from .base import Layout, ReadRequest, Writer
from .description import Description, RawScan
from .frames import mapped_frames

SUFFIXES = (".npy",)


def mapped(path: Path) -> Array:
    """Map the array. This reader knows no pickles, whatever the file holds."""
    return np.lib.format.open_memmap(path, "r")


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read the header of an array, which says nothing of what its axes are."""
    setup = Description(any_way_up=True, any_order=True)
    return RawScan("NumPy", mapped_frames(mapped, path), setup=setup)


def _lay_out(path: Path, layout: Layout) -> int:
    with path.open("wb") as file:
        header = {"descr": layout.dtype.str, "fortran_order": False, "shape": layout.stored_shape}
        np.lib.format.write_array_header_1_0(file, header)
        return file.tell()


WRITER = Writer(SUFFIXES, _lay_out)
