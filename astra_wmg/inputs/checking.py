"""Check the types and shapes of the user's arrays against the geometry, before any is read."""

from typing import Any

import numpy as np

from ..geometry import Geometry
from ..runtime.devices import unwrapped
from ..scan.lazy import LazyScan, is_dask_array
from .arrays import LABELS, RAY_ARRAYS, Arrays
from .problem import Problem


def _as_array(name: str, value: Any) -> Any:
    value = unwrapped(value)
    # A Dask array shows only the kind of its blocks, and not whether any value is masked.
    if np.ma.is_masked(value) or (is_dask_array(value) and np.ma.isMaskedArray(value._meta)):
        raise TypeError(
            f"{LABELS[name]} is a masked array. Pass its data, and the inverse of its mask as "
            "sinogram_mask or volume_mask."
        )
    if np.ma.isMaskedArray(value):
        value = value.data
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        value = np.asarray(value)
    if np.dtype(value.dtype).kind not in "buif":
        word = " or be 'auto'" * (name == "max_value")
        raise TypeError(f"{LABELS[name]} must hold real numbers{word}, not {value.dtype}.")
    return value


def _shape_error(name: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> ValueError:
    if name not in RAY_ARRAYS:
        axes = ("slices", "rows", "columns")[-len(expected) :]
    else:
        axes = ("slices or detector rows", "angles", "detector columns")[-len(expected) :]
    tail = shape[-len(expected) :]
    transposed = sorted(tail) == sorted(expected) and tail != expected
    cure = "It looks transposed: reorder its axes." if transposed else "Check the geometry."
    return ValueError(
        f"{LABELS[name]} has shape {shape}, but the geometry needs {expected}, that is "
        f"({', '.join(axes)}). {cure}"
    )


def make_problem(geometry: Geometry, arrays: Arrays) -> Problem:
    """Check types and shapes, which reads no data, and see whether the scan is a stack."""
    if arrays.sinogram is None:
        raise TypeError("The sinogram must be an array, not None.")
    given = {
        name: _as_array(name, value) for name, value in vars(arrays).items() if value is not None
    }
    for name, absent in (("min_value", -np.inf), ("max_value", np.inf)):
        if name in given and given[name].shape == () and np.asarray(given[name]) == absent:
            del given[name]
    shape = tuple(given["sinogram"].shape)
    plane = geometry.slice_geometry()
    slices = geometry.dims[0] if plane else None
    if geometry.ndim == 2 and len(shape) == 3 and shape[0] > 0:
        slices = shape[0]
        if shape[1:] != geometry.dimsd == (shape[0], shape[2]):
            raise _shape_error("sinogram", shape, (shape[1], *geometry.dimsd))
    for name, value in given.items():
        scan = plane or geometry
        one = scan.dimsd if name in RAY_ARRAYS else scan.dims
        whole = one if slices is None else (slices, *one)
        allowed = {
            "sinogram": [whole],
            "min_value": [whole, one, ()],
            "max_value": [whole, one, ()],
        }
        if tuple(value.shape) not in allowed.get(name, [whole, one]):
            raise _shape_error(name, tuple(value.shape), whole)
    given["sinogram"] = LazyScan.of(given["sinogram"])
    return Problem(plane or geometry, Arrays(**given), slices, from_3d=plane is not None)
