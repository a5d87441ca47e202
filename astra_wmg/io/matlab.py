"""MAT files up to version 7. From 7.3 on they are HDF5."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..runtime.vectors import Array
from .datasets import angle_names, choose_dataset
from .frames import Frames, RawScan, as_stack, reading


def _arrays(value: Any, name: str = "") -> Iterator[tuple[str, Array]]:
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _arrays(member, f"{name}/{key}")
    elif isinstance(value, np.ndarray) and value.dtype.kind in "uif":
        yield name, value


def read_mat(path: Path, dataset: str | None) -> RawScan:
    """Read a whole file; this format cannot be read in parts."""
    with reading(path):
        arrays = dict(_arrays(scipy.io.loadmat(path, simplify_cells=True)))
    shapes = {name: array.shape for name, array in arrays.items()}
    name = choose_dataset(path, shapes, dataset)
    shape = as_stack(path, shapes[name], arrays[name].dtype)
    images = Frames(shape, partial(np.ndarray.__getitem__, arrays[name].reshape(shape)), (path,))
    listed = next(iter(angle_names(shapes, name)), None)
    kind = f"MAT, {name}" + f", angles in {listed}" * bool(listed)
    return RawScan(kind, images, angles=arrays[listed].astype(float) if listed else None, bare=True)
