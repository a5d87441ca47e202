"""Zeiss Xradia's .txrm and .xrm. Streams and signs are those of DXchange and CIL."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from .base import ReadRequest
from .description import Description, RawScan
from .frames import Frames, Index
from .lengths import MILLIMETRES
from .messages import ScanError, reading

# The types of pixels that the codes in DataType stand for.
_TYPES = {5: "<u2", 10: "<f4"}
# The code in XrayGeometry of a cone beam.
_CONE_BEAM = 1
# Each storage ImageData1, ImageData2, ... holds this many images.
_IMAGES_A_STORAGE = 100


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    import olefile

    with reading(path), path.open("rb") as stream, olefile.OleFileIO(stream) as file:
        yield file


def _numbers(file: Any, name: str, dtype: str = "<f4") -> Array:
    return np.frombuffer(file.openstream(name).read() if file.exists(name) else b"", dtype)


def _whole(file: Any, name: str) -> int | None:
    return next(map(int, _numbers(file, name, "<u4")), None)


def _load(path: Path, names: Sequence[str], dtype: str, columns: int, index: Index) -> Array:
    with _open(path) as file:
        images = (_numbers(file, name, dtype).reshape(-1, columns) for name in names[index[0]])
        return np.stack([image[index[1:]].copy() for image in images])


def _frames(file: Any, path: Path, names: list[str], kind: int | None, group: str = "") -> Frames:
    rows, columns = (_whole(file, f"ImageInfo/Image{side}") or 0 for side in ("Height", "Width"))
    if kind not in _TYPES:
        raise ScanError(f"{path} holds images of the unknown type {kind}. Export them as TIFF.")
    for name in names:
        if file.get_size(name) != rows * columns * np.dtype(_TYPES[kind]).itemsize:
            raise ValueError(f"{name} does not hold {rows} x {columns} pixels")
    load = partial(_load, path.resolve(), names, _TYPES[kind], columns)
    times = [
        _numbers(file, group + name)[: len(names)] for name in ("ImageInfo/ExpTimes", "ExpTime")
    ]
    exposure = next((float(np.median(each)) for each in times if each.size), 0.0)
    return Frames(
        (len(names), rows, columns), load, (path,), True, exposure if exposure > 0 else None
    )


def _flats(file: Any, path: Path, kind: int | None) -> Frames | None:
    several = (f"MultiReferenceData/Image{number}" for number in count(1))
    for names in (takewhile(file.exists, several), filter(file.exists, ["ReferenceData/Image"])):
        if found := list(names):
            group = found[0].partition("/")[0]
            own = _whole(file, f"{group}/DataType") or _whole(file, f"{group}/ImageInfo/DataType")
            return _frames(file, path, found, own or kind, f"{group}/")
    return None


def _setup(file: Any, views: int) -> Description:
    pixel, near, beyond = (
        next((abs(value) for value in _numbers(file, f"ImageInfo/{name}").tolist()), 0.0)
        for name in ("PixelSize", "StoRADistance", "DtoRADistance")
    )
    if not np.isfinite([pixel, near, beyond]).all():
        raise ValueError("its pixel size or distances are not finite")
    pixel *= MILLIMETRES["um"]
    # The file lists the shifts that would correct the images.
    moves = [-_numbers(file, f"Alignment/{axis}-Shifts")[:views].astype(float) for axis in "XY"]
    moved = all(len(each) == views for each in moves) and np.isfinite(moves).all() and np.any(moves)
    shifts = (moves[0], moves[1]) if moved else None
    # In CIL, the first row is the lowest.
    setup = Description(
        "parallel", pixel_size=pixel or None, reversed=True, shifts=shifts, mirror=(1, -1)
    )
    if np.any(_numbers(file, "ReconSettings/BeamHardening")):
        setup = setup._replace(unapplied="a constant against beam hardening")
    if _whole(file, "ImageInfo/XrayGeometry") not in (_CONE_BEAM, None) or not near:
        return setup
    return setup._replace(
        geometry="cone",
        source_distance=near,
        detector_distance=beyond,
        pixel_size=pixel * (near + beyond) / near or None,
    )


def _image_names(file: Any) -> list[str]:
    every = (f"ImageData{index // _IMAGES_A_STORAGE + 1}/Image{index + 1}" for index in count())
    return list(takewhile(file.exists, every))


def read_reference(path: Path, request: ReadRequest) -> RawScan:
    """Read an .xrm file, which holds one image, such as a flat."""
    with _open(path) as file:
        names, kind = _image_names(file)[:1], _whole(file, "ImageInfo/DataType")
        return RawScan("Zeiss Xradia", _frames(file, path, names, kind))


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read a scan's description, and check that its images are there."""
    with _open(path) as file:
        if _whole(file, "ImageInfo/AcquisitionMode"):
            raise ScanError(f"{path} holds no tomography. Name the .txrm of the projections.")
        # A scan that was stopped has fewer images than were planned.
        stated = [_whole(file, f"ImageInfo/{name}") for name in ("NoOfImages", "ImagesTaken")]
        names = _image_names(file)
        views = min(filter(None, stated), default=len(names))
        if not 0 < views <= len(names):
            raise ValueError(f"it lists {views} images and holds {len(names)}")
        kind, angles = _whole(file, "ImageInfo/DataType"), _numbers(file, "ImageInfo/Angles")
        return RawScan(
            "Zeiss Xradia",
            _frames(file, path, names[:views], kind),
            _flats(file, path, kind),
            angles=angles[:views].astype(float) if angles.size else None,
            angle_unit="degrees",
            setup=_setup(file, views),
        )
