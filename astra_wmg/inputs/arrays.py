"""The user's arrays, and their way into the layout of the solvers."""

import sys
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..runtime.arrays import any_of
from ..runtime.devices import HOST, Device, Resident
from ..runtime.vectors import Array

RAY_ARRAYS = ("sinogram", "weights", "sinogram_mask")
LABELS = {
    "sinogram": "The sinogram",
    "weights": "The weights (SinogramWeightId)",
    "sinogram_mask": "The sinogram mask",
    "volume_mask": "The volume mask",
    "x0": "The start volume",
    "min_value": "The lower bound",
    "max_value": "The upper bound",
}
# Dask reads this many slices of an array on disk in one task.
_CHUNK = 8


def is_dask_array(value: object) -> bool:
    """Say whether a value is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


class _Window:
    """A part of an array on disk, which is read only when it is indexed."""

    def __init__(self, array: Any, index: tuple[slice, ...]) -> None:
        self._array, self._index = array, index
        self.shape = np.broadcast_to(0, array.shape)[index].shape

    def __getitem__(self, index: Any) -> Any:
        return self._array[self._index][index]


def window_on(array: Any, *index: slice) -> Any:
    """Return a part of any array without reading it. A number stays what it is."""
    if not array.shape:
        return array
    if isinstance(array, np.ndarray) or is_dask_array(array):
        return array[index]
    return _Window(array, index)


class _OnDisk:
    """Hides a NumPy array from Dask, which would copy it whole, even from a memory map."""

    def __init__(self, array: Array) -> None:
        self._array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, index: Any) -> Array:
        return np.array(self._array[index])


@dataclass(frozen=True)
class Arrays:
    """Each of these is anything that has a shape and can be sliced. Bounds may also be numbers."""

    sinogram: Any
    weights: Any = None
    sinogram_mask: Any = None
    volume_mask: Any = None
    x0: Any = None
    min_value: Any = None
    max_value: Any = None

    def given(self) -> dict[str, Any]:
        """Return those that are present, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def for_dask(self, slices: int = _CHUNK) -> "Arrays":
        """Return the same with every large array as a Dask array, in chunks of so many slices."""
        import dask.array

        def lazy(value: Any) -> Any:
            if is_dask_array(value) or len(value.shape) < 3:
                return value
            value = _OnDisk(value) if isinstance(value, np.ndarray) else value
            meta, chunks = np.empty((0, 0, 0), value.dtype), (slices, -1, -1)
            return dask.array.from_array(value, chunks, name=False, fancy=False, meta=meta)

        return Arrays(**{name: lazy(value) for name, value in self.given().items()})

    def read(self, name: str, ndim: int, device: Device) -> Array | None:
        """Return a copy of one array on a device, in float32 or as booleans.

        A scan has `ndim` axes. The copy has one more at the end, for the slices of a stack.
        """
        if (value := getattr(self, name)) is None:
            return None
        xp, array, is_mask = device.xp, value[...] if value.shape else value, name.endswith("mask")
        if not isinstance(array, Resident):
            array = np.asarray(array, None if device is HOST else np.float32)
        array = device.put(array)
        if is_mask and array.dtype != xp.bool:
            if any_of(array != array):
                raise ValueError(f"{LABELS[name]} holds NaN. Use 0 to leave out, 1 to keep.")
            array = array != 0
        if array.ndim > ndim:
            array = xp.moveaxis(array, 0, -1)
        elif array.ndim:
            array = array[..., None]
        result = device.zeros(array.shape, bool if is_mask else np.float32)
        with np.errstate(over="ignore"):
            result[...] = array if device is HOST else xp.astype(array, result.dtype, copy=False)
        return result
