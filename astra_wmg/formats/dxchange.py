"""Data Exchange, the layout of HDF5 that TomoPy and many synchrotrons use."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .base import ReadRequest
from .description import Description, RawScan
from .frames import Frames
from .hdf5_files import angles_in, first_length, frames_of, linked_files, names_in, open_hdf5
from .messages import ScanError, reading

_VIEWS = "/exchange/data"
_ANGLES = "/exchange/theta"
# Where writers put the size of a pixel at the sample.
_PIXEL_SIZES = (
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/detection_system/objective/resolution",
    "measurement/instrument/objective/resolution",
)


def _frames(path: Path, file: Any, name: str) -> Frames:
    """Return a dataset as (angle, y, x), whatever order its `axes` attribute gives."""
    frames, stated = frames_of(path, file, name), file[name].attrs.get("axes")
    if stated is None:
        return frames
    words = [w.decode() if isinstance(w, bytes) else str(w) for w in np.ravel(stated)]
    axes = [word.strip().lower() for word in re.split("[:,]", ":".join(words))]
    order = [{"y": 1, "x": 2}.get(axis, 0) for axis in axes]
    if len(order) == file[name].ndim == 2:  # The missing axis was put first.
        order = [*{0, 1, 2} - set(order), *order]
    if sorted(order) != [0, 1, 2]:
        raise ScanError(
            f"{name} in {path} has the axes {':'.join(axes)!a}, not theta, y and x. "
            "Repair that attribute."
        )
    for place in range(2):
        other = order.index(place)
        frames, order[other] = frames.swapped(place, other), order[place]
        order[place] = place
    return frames


def read(path: Path, request: ReadRequest) -> RawScan | None:
    """Read a file that has /exchange/data, unless the user asks for something else in it."""
    if request.entry is not None or f"/{(request.dataset or _VIEWS).strip('/')}" != _VIEWS:
        return None
    with reading(path), open_hdf5(path) as file:
        if _VIEWS not in file:
            return None
        flats, darks = (
            _frames(path, file, name) if name in file else None
            for name in (f"{_VIEWS}_white", f"{_VIEWS}_dark")
        )
        angles, unit = angles_in(file, _ANGLES) if _ANGLES in file else (None, None)
        return RawScan(
            "DXchange",
            _frames(path, file, _VIEWS),
            flats,
            darks,
            angles,
            unit,
            setup=Description(pixel_size=first_length(map(file.get, _PIXEL_SIZES))),
            other_files=linked_files(file, names_in(file)),
        )
