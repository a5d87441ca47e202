"""MRC, the format of electron microscopes."""

import json
import math
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from .base import Layout, ReadRequest, Record, Writer
from .description import Description, RawScan
from .frames import mapped_frames
from .lengths import MILLIMETRES

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")
# The byte of the header at which IMOD puts its stamp, and then its flags.
_IMOD_OFFSET = 152
# The letters 'IMOD' as a number.
_IMOD_STAMP = 1146047817
# A label of the header holds this many characters.
_LABEL_WIDTH = 80
# The header has ten labels, and mrcfile uses the first.
_FREE_LABELS = 9


def _header(path: Path) -> Any:
    import mrcfile

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Older microscopes leave out the format's stamps.
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            return file.header


def _pixel_size(path: Path) -> float | None:
    """Return a pixel's size in mm. Writers that do not know it give 0 or 1 angstrom."""
    header = _header(path)
    size = float(header.cella.x) / (int(header.mx) or int(header.nx))
    return size * MILLIMETRES["angstrom"] if 0 < size < np.inf and size != 1 else None


def _mapped(path: Path) -> Array:
    import mrcfile

    header = _header(path)
    shape, dtype = (
        mrcfile.utils.data_shape_from_header(header),
        mrcfile.utils.data_dtype_from_header(header),
    )
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_OFFSET)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:  # The bit for signed bytes.
        dtype = np.dtype(np.uint8)
    offset = header.nbytes + int(header.nsymbt)
    if (
        min(shape) < 1
        or offset + np.prod(shape, dtype=float) * dtype.itemsize > path.stat().st_size
    ):
        raise ValueError(f"its header claims the shape {shape}, which the file cannot hold")
    return np.memmap(path, dtype, "r", offset, shape)


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read a tilt series. Its angles are in a file of the same name, by IMOD or SerialEM."""
    lists = map(path.with_suffix, (".tlt", ".rawtlt", f"{path.suffix}.mdoc", ".mdoc"))
    return RawScan(
        "MRC",
        mapped_frames(_mapped, path),
        angle_file=next(filter(Path.is_file, lists), None),
        setup=Description(header_size=_pixel_size(path), tilt_series=True, any_way_up=True),
    )


def _lay_out(path: Path, layout: Layout) -> int:
    import mrcfile

    with mrcfile.new_mmap(path, layout.stored_shape, mrc_mode=2) as file:
        return int(file.header.nbytes)


def _statistics(image: Array) -> tuple[float, ...]:
    return image.min(), image.max(), image.mean(dtype=float), np.square(image, dtype=float).mean()


def _describe(path: Path, layout: Layout, values: Array, record: Record) -> None:
    import mrcfile

    low, high, means, squares = np.transpose([_statistics(image) for image in values])
    mean, square = means.mean(), squares.mean()
    # JSON keeps any file name plain text.
    words = " ".join(f"{name}={json.dumps(value)}" for name, value in record.items())
    with mrcfile.mmap(path, "r+") as file:
        header, file.voxel_size = file.header, tuple(layout.sizes("angstrom")[::-1])
        header.dmin, header.dmax = low.min(), high.max()
        header.dmean, header.rms = mean, math.sqrt(max(square - mean**2, 0))
        for label in textwrap.wrap(f"astra_wmg {words}", _LABEL_WIDTH, max_lines=_FREE_LABELS):
            file.add_label(label)


WRITER = Writer(SUFFIXES[:1], _lay_out, _describe)
