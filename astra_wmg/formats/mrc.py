"""MRC, the format of electron microscopes."""

import json
import math
import textwrap
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from . import mdoc
from .base import RECORD, Layout, ReadRequest, Record, Writer
from .description import Description, RawScan
from .frames import Frames, Index, mapped_frames
from .lengths import MILLIMETRES
from .messages import reading

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")
# The byte of the header at which IMOD puts its stamp, and then its flags.
_IMOD_OFFSET = 152
# The letters 'IMOD' as a number.
_IMOD_STAMP = 1146047817
# The byte at which two numbers say how the extended header is laid out.
_COUNTS_OFFSET = 128
# The version of MRC2014, whose bytes are signed.
_STANDARD = 20140
_HALF_A_BYTE = 128
_FEI_TYPES = (b"FEI1", b"FEI2")
# FEI's older header has floats for each image. The first is the tilt, and this one the pixel.
_OLD_FEI_PIXEL = 11
# The bytes that each of SerialEM's flags adds to a section's part of the extended header.
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
# A label of the header holds this many characters.
_LABEL_WIDTH = 80
# The header has ten labels, and mrcfile uses the first.
_FREE_LABELS = 9


def _header(path: Path) -> Any:
    import mrcfile

    quiet = warnings.catch_warnings(action="ignore")  # Older microscopes leave out the stamps.
    with reading(path), quiet, mrcfile.open(path, permissive=True, header_only=True) as file:
        return file.header


def _field(header: Any, offset: int, kind: str) -> int:
    """Return an integer in the part of the header that the standard leaves free."""
    dtype = np.dtype(kind).newbyteorder(header.mode.dtype.byteorder)
    return int(np.frombuffer(header.tobytes(), dtype, 1, offset)[0])


def _is_imods(header: Any) -> bool:
    return _field(header, _IMOD_OFFSET, "i4") == _IMOD_STAMP


def _has_signed_bytes(header: Any) -> bool:
    """Follow IMOD's flag, or else the range that the header states, or else the standard."""
    if _is_imods(header):
        return bool(_field(header, _IMOD_OFFSET + 4, "i4") & 1)
    if header.dmin < 0 or header.dmax >= _HALF_A_BYTE:
        return bool(-header.dmin > header.dmax - _HALF_A_BYTE)
    return bool(header.nversion >= _STANDARD)


def _mapped(path: Path) -> Array:
    import mrcfile

    header = _header(path)
    shape, dtype = (
        mrcfile.utils.data_shape_from_header(header),
        mrcfile.utils.data_dtype_from_header(header),
    )
    if dtype == np.int8 and not _has_signed_bytes(header):
        dtype = np.dtype(np.uint8)
    offset = header.nbytes + int(header.nsymbt)
    if (
        min(shape) < 1
        or offset + np.prod(shape, dtype=float) * dtype.itemsize > path.stat().st_size
    ):
        raise ValueError(f"its header claims the shape {shape}, which the file cannot hold")
    return np.memmap(path, dtype, "r", offset, shape)


def _load_shifted(frames: Frames, index: Index) -> Array:
    return frames[index].view(np.uint8) ^ _HALF_A_BYTE


def _images(path: Path, header: Any) -> Frames:
    """Return the images as IMOD reads them, whose first row is the lowest."""
    frames = mapped_frames(_mapped, path)
    if not _is_imods(header):
        is_feis = header.exttyp in _FEI_TYPES and header.nversion == _STANDARD
        return frames.flipped(1) if is_feis or header.mapr == -2 else frames
    # IMOD stores its bytes less 128 in order to meet the standard.
    is_shifted = header.mode == 0 and _has_signed_bytes(header)
    return replace(frames, load=partial(_load_shifted, frames)) if is_shifted else frames


def _extended(path: Path, header: Any, count: int) -> tuple[Array | None, float]:
    """Return the tilts in degrees and the pixel in metres, if the extended header has them."""
    import mrcfile

    content, order = (
        np.fromfile(path, np.uint8, header.nsymbt, offset=header.nbytes),
        header.mode.dtype.byteorder,
    )
    integers, reals = (_field(header, _COUNTS_OFFSET + 2 * k, "i2") for k in range(2))

    def column(kind: str, offset: int, stride: int) -> Array | None:
        if not offset + np.dtype(kind).itemsize <= stride <= len(content) // count:
            return None
        return np.ndarray(count, kind, content, offset, stride).astype(float)

    tilts = sizes = None
    if header.exttyp in _FEI_TYPES and len(content) >= 4:
        fields, stride = (
            mrcfile.dtypes.get_ext_header_dtype(b"FEI1").fields,
            int(content[:4].view("<i4")[0]),
        )
        tilts, sizes = (
            column("<f8", fields[name][1], stride) for name in ("Alpha tilt", "Pixel size X")
        )
    elif integers == 0 and reals > _OLD_FEI_PIXEL:
        tilts, sizes = (column(f"{order}f4", 4 * k, 4 * reals) for k in (0, _OLD_FEI_PIXEL))
    elif reals & 1 and (hundredths := column(f"{order}i2", 0, integers)) is not None:
        # For SerialEM these are the bytes of a section and flags, of which the first is the tilt.
        tilts = (
            hundredths / 100
            if integers == np.dot(_SERIALEM_BYTES, reals >> np.arange(len(_SERIALEM_BYTES)) & 1)
            else None
        )
    turns = tilts is not None and np.isfinite(tilts).all() and np.ptp(tilts) > 0
    return tilts if turns else None, 0.0 if sizes is None else float(sizes[0])


def _pixel_size(header: Any, metres: float) -> float | None:
    """Return a pixel's size in mm. Writers that do not know it give 0 or 1 angstrom."""
    size = float(header.cella.x) / (int(header.mx) or int(header.nx))
    if 0 < size < np.inf and size != 1:
        return size * MILLIMETRES["angstrom"]
    return metres * MILLIMETRES["m"] if 0 < metres < 1 / MILLIMETRES["m"] else None


def _axis_angle(header: Any, descriptions: list[Path]) -> float | None:
    """Return the angle of the tilt axis. An aligned stack keeps a title that no longer holds."""
    titles = b"\n".join(header.label).decode("latin_1")
    if "transformed" in titles:
        return None
    angles = (*map(mdoc.axis_in, descriptions), mdoc.axis_in_titles(titles))
    return next((angle for angle in angles if angle is not None), None)


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read a tilt series. A list of angles of the same name prevails over those in its header."""
    images = _images(path, header := _header(path))
    with reading(path):
        tilts, metres = _extended(path, header, images.shape[0])
    beside = map(path.with_suffix, (".tlt", ".rawtlt", f"{path.suffix}.mdoc", ".mdoc"))
    lists = list(filter(Path.is_file, beside))
    descriptions = [
        each for each in (request.angle_file, *lists) if each and each.suffix.lower() == ".mdoc"
    ]
    setup = Description(
        header_size=_pixel_size(header, metres),
        axis_angle=_axis_angle(header, descriptions),
        tilt_series=True,
        any_way_up=True,
    )
    return RawScan(
        "MRC",
        images,
        angles=tilts,
        angle_unit="degrees",
        angle_file=next(iter(lists), None),
        setup=setup,
        other_files=tuple(descriptions),
    )


def _lay_out(path: Path, layout: Layout) -> int:
    import mrcfile

    mode = mrcfile.utils.mode_from_dtype(layout.dtype)
    with mrcfile.new_mmap(path, layout.stored_shape, mrc_mode=mode) as file:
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
        for label in textwrap.wrap(f"{RECORD} {words}", _LABEL_WIDTH, max_lines=_FREE_LABELS):
            file.add_label(label)


# Programs disagree on the sign of bytes in this format.
WRITER = Writer(SUFFIXES[:1], _lay_out, _describe, {"uint8": "uint16"})
