"""Data Exchange, the layout of HDF5 that TomoPy and many synchrotrons use."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from .base import ReadRequest
from .description import Description, RawScan
from .frames import Frames
from .hdf5_files import (
    angles_in,
    first_energy,
    first_pixel,
    frames_of,
    length_in,
    linked_files,
    names_in,
    numbers_in,
    open_hdf5,
)
from .messages import ScanError, reading

_VIEWS = "/exchange/data"
_ANGLES = "/exchange/theta"
_INSTRUMENT = "measurement/instrument"
_PLAN = "process/acquisition"
# Where writers describe the objective, whose resolution is the size of a pixel at the sample.
_LENSES = ("detection_system/objective", "objective")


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


def _references(path: Path, file: Any, name: str) -> Frames | None:
    """Return flats or darks. Where none were taken, writers leave one frame empty or unwritten."""
    if name not in file:
        return None
    if (dataset := file.get(name)) is not None and not dataset.is_virtual:
        is_one = dataset.ndim == 2 or len(dataset) == 1
        is_unwritten = not (dataset.id.get_storage_size() or dataset.external)
        if not dataset.size or (is_one and (is_unwritten or not dataset[()].any())):
            return None
    return _frames(path, file, name)


def _number(file: Any, name: str) -> float | None:
    values = numbers_in(file.get(name))
    return None if values is None else float(values[0])


def _angles(file: Any, views: int) -> tuple[Array | None, str | None]:
    """Return the measured angles, or else those that the scan was set to take."""
    if _ANGLES in file:
        return angles_in(file, _ANGLES)
    start, step = (_number(file, f"{_PLAN}/rotation/rotation_{name}") for name in ("start", "step"))
    return ((start or 0) + step * np.arange(views), "degrees") if step else (None, None)


def _flat_times(file: Any, flats: Frames | None, angles: Array | None) -> Array | None:
    """Return how many views came before each flat, if the file gives the flats' angles."""
    at = numbers_in(file.get(f"{_ANGLES}_white"))
    if at is None or angles is None or not flats or len(at) != flats.shape[0] or not np.ptp(at):
        return None
    nearest = np.array([np.abs(angles - each).argmin() for each in at])
    return nearest + (nearest > len(angles) / 2)


def _setup(file: Any) -> Description:
    def pixel(*names: str) -> float | None:
        return first_pixel((file.get(f"{_INSTRUMENT}/{name}") for name in names), "m")

    wide = pixel("detector/actual_pixel_size_x", *(f"{each}/resolution" for each in _LENSES))
    tall, pitch = pixel("detector/actual_pixel_size_y"), pixel("detector/pixel_size_x")
    energies = (file.get(f"{_INSTRUMENT}/{each}/energy") for each in ("monochromator", "source"))
    return Description(
        pixel_size=pitch and pitch * (_number(file, f"{_INSTRUMENT}/detector/binning_x") or 1),
        sample_pixel=wide,
        behind_optics=True,
        aspect=tall / wide if tall and wide else 1.0,
        detector_distance=length_in(file.get(f"{_INSTRUMENT}/detector/distance"), "m"),
        energy=first_energy(energies, "j"),
        dark=_number(file, f"{_PLAN}/dark_fields/dark_field_value"),
        in_degrees=True,
    )


def read(path: Path, request: ReadRequest) -> RawScan | None:
    """Read a file that has /exchange/data, unless the user asks for something else in it."""
    if request.entry is not None or f"/{(request.dataset or _VIEWS).strip('/')}" != _VIEWS:
        return None
    with reading(path), open_hdf5(path) as file:
        if _VIEWS not in file:
            return None
        flats, darks = (_references(path, file, f"{_VIEWS}_{name}") for name in ("white", "dark"))
        images = _frames(path, file, _VIEWS)
        angles, unit = _angles(file, images.shape[0])
        return RawScan(
            "DXchange",
            images,
            flats,
            darks,
            angles,
            unit,
            setup=_setup(file),
            other_files=linked_files(file, names_in(file)),
            flat_times=_flat_times(file, flats, angles),
        )
