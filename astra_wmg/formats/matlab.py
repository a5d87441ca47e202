"""MAT files up to version 7. From 7.3 on they are HDF5."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .datasets import angle_names, choose_dataset
from .description import Description
from .frames import Frames, RawScan, as_stack, reading
from .lengths import millimetres_in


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


def read_mat(path: Path, dataset: str | None) -> RawScan:
    """Read a whole file; this format cannot be read in parts."""
    with reading(path):
        members = dict(_members(scipy.io.loadmat(path, simplify_cells=True)))
    arrays = {
        name: each
        for name, each in members.items()
        if isinstance(each, np.ndarray) and each.dtype.kind in "uif"
    }
    shapes = {name: array.shape for name, array in arrays.items()}
    name = choose_dataset(path, shapes, dataset)
    shape = as_stack(path, shapes[name], arrays[name].dtype)
    images = Frames(shape, partial(np.ndarray.__getitem__, arrays[name].reshape(shape)), (path,))
    listed = next(iter(angle_names(shapes, name)), None)
    kind = f"MAT, {name}" + f", angles in {listed}" * bool(listed)
    angles = arrays[listed].astype(float) if listed else None
    return RawScan(kind, images, angles=angles, setup=_setup(members, name), bare=True)
