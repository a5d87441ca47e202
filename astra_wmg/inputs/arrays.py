"""The user's arrays, and their way into the layout of the solvers."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..runtime.arrays import any_of, fill
from ..runtime.devices import HOST, Device, Resident
from ..runtime.vectors import Array
from ..scan.lazy import LazyScan, is_dask_array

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


@dataclass(frozen=True)
class Arrays:
    """Each of these is anything that has a shape and can be sliced. Bounds may also be numbers.

    In a `Problem`, the sinogram is a `LazyScan`, whose source is the user's array.
    """

    sinogram: Any
    weights: Any = None
    sinogram_mask: Any = None
    volume_mask: Any = None
    x0: Any = None
    min_value: Any = None
    max_value: Any = None

    def given(self) -> dict[str, Any]:
        """Return those that are present, by name, as they are stored."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["sinogram"] = self.sinogram.stored()
        return {name: value for name, value in values.items() if value is not None}

    def holding(self, sinogram: Any = None, **others: Any) -> "Arrays":
        """Return other arrays in the place of those `given`. The scan keeps its steps."""
        return Arrays(self.sinogram.holding(sinogram), **others)

    def for_dask(self, slices: int = _CHUNK) -> "Arrays":
        """Return the same with every large array as a Dask array, in chunks of so many slices."""
        import dask.array

        def lazy(value: Any) -> Any:
            if is_dask_array(value) or len(value.shape) < 3:
                return value
            # Dask would copy a NumPy array whole, even from a memory map.
            value = LazyScan.of(value) if isinstance(value, np.ndarray) else value
            meta, chunks = np.empty((0, 0, 0), value.dtype), (slices, -1, -1)
            return dask.array.from_array(value, chunks, name=False, fancy=False, meta=meta)

        return self.holding(**{name: lazy(value) for name, value in self.given().items()})

    def read(self, name: str, ndim: int, device: Device) -> Array | None:
        """Return a copy of one array on a device, in float32 or as booleans.

        A scan has `ndim` axes. The copy has one more at the end, for the slices of a stack.
        """
        if (value := self.given().get(name)) is None:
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
            fill(result, array)
        return result
