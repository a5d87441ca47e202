"""MATLAB's MAT files."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from . import hdf5
from .base import ReadRequest
from .datasets import angle_names, choose_dataset
from .description import Description, RawScan
from .frames import Frames, as_stack
from .lengths import millimetres_in
from .messages import reading

# A file that begins so is HDF5 inside.
_VERSION_IN_HDF5 = b"MATLAB 7.3"


def _members(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _members(member, f"{name}/{key}")
    else:
        yield name, value


def _setup(members: dict[str, Any], images: str) -> Description:
    """Read the geometry that the Helsinki tomography laboratory's files give beside the images."""
    group = f"{images.rpartition('/')[0]}/parameters/"

    def number(*names: str) -> float | None:
        values = (members.get(group + name) for name in names)
        return next(
            (float(v) for v in values if isinstance(v, int | float) and 0 < v < np.inf), None
        )

    source, whole = number("distanceSourceOrigin"), number("distanceSourceDetector")
    pitch, unit = number("pixelSizePost", "pixelSize"), members.get(group + "distanceUnit", "mm")
    if not (source and whole and pitch and whole >= source and (unit := millimetres_in(str(unit)))):
        return Description()
    kind = "cone" if members[images].ndim == 3 else "fan"
    return Description(kind, unit * source, unit * (whole - source), unit * pitch, raw=False)


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read a file. One of a version before 7.3 cannot be read in parts, so it is read whole."""
    with path.open("rb") as file:
        if file.read(len(_VERSION_IN_HDF5)) == _VERSION_IN_HDF5:
            return hdf5.read(path, request)
    with reading(path):
        members = dict(_members(scipy.io.loadmat(path, simplify_cells=True)))
    arrays = {
        name: each
        for name, each in members.items()
        if isinstance(each, np.ndarray) and each.dtype.kind in "uif"
    }
    shapes = {name: array.shape for name, array in arrays.items()}
    name = choose_dataset(path, shapes, request.dataset)
    shape = as_stack(path, shapes[name], arrays[name].dtype)
    images = Frames(shape, partial(np.ndarray.__getitem__, arrays[name].reshape(shape)), (path,))
    listed = next(iter(angle_names(shapes, name)), None)
    words = f"MAT, {name}" + f", angles in {listed}" * bool(listed)
    angles = arrays[listed].astype(float) if listed else None
    setup = _setup(members, name)._replace(any_order=True)
    return RawScan(words, images, angles=angles, setup=setup)
