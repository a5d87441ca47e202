"""MATLAB's MAT files."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from . import hdf5
from .base import ReadRequest
from .datasets import angle_names, choose_dataset
from .description import Description, RawScan
from .frames import Frames, as_stack
from .hdf5_files import numbers_in, open_hdf5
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


def _in_hdf5(path: Path, group: str) -> dict[str, Any]:
    """Return the single numbers and the texts of a structure in a file of version 7.3."""
    members: dict[str, Any] = {}
    with reading(path), open_hdf5(path) as file:
        for name, member in file.get(group, {}).items():
            if member.attrs.get("MATLAB_class") == b"char":
                members[group + name] = member[()].astype("<u2").tobytes().decode("utf-16-le")
            elif getattr(member, "size", 0) == 1 and (values := numbers_in(member)) is not None:
                members[group + name] = float(values[0])
    return members


def _with_geometry(scan: RawScan, members: dict[str, Any], group: str) -> RawScan:
    """Add the geometry that HelTomo's files give in a `group` beside the images."""

    def number(*names: str) -> float | None:
        values = (members.get(group + name) for name in names)
        return next(
            (float(v) for v in values if isinstance(v, int | float) and 0 < v < np.inf), None
        )

    source, whole = number("distanceSourceOrigin"), number("distanceSourceDetector")
    pitch, unit = number("pixelSizePost", "pixelSize"), members.get(group + "distanceUnit", "mm")
    if not (source and whole and pitch and whole >= source and (unit := millimetres_in(str(unit)))):
        return scan
    # HelTomo keeps a cone beam as ASTRA does in MATLAB, by (column, view, row).
    is_cone = scan.images.shape[0] > 1
    setup = Description(
        "cone" if is_cone else "fan",
        unit * source,
        unit * (whole - source),
        unit * pitch,
        raw=False,
        any_order=True,
    )
    return replace(scan, images=scan.images.swapped(0, 2) if is_cone else scan.images, setup=setup)


def _parameters(images: str) -> str:
    return f"{images.rpartition('/')[0]}/parameters/"


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read a file. One of a version before 7.3 cannot be read in parts, so it is read whole."""
    with path.open("rb") as file:
        if file.read(len(_VERSION_IN_HDF5)) == _VERSION_IN_HDF5:
            scan, name = hdf5.read_named(path, request)
            return _with_geometry(scan, _in_hdf5(path, group := _parameters(name)), group)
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
    images = Frames.of(arrays[name].reshape(shape), path)
    listed = next(iter(angle_names(shapes, name)), None)
    words = f"MAT, {name}" + f", angles in {listed}" * bool(listed)
    angles = arrays[listed].astype(float) if listed else None
    scan = RawScan(words, images, angles=angles, setup=Description(any_order=True))
    return _with_geometry(scan, members, _parameters(name))
