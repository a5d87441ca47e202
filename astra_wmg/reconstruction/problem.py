"""The user's arrays: their checks, and their way into and out of the solvers' layout."""

import sys
import warnings
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..geometry import Geometry, likely_unit
from ..objective.batch import Batch
from ..objective.bounds import Bounds
from ..objective.system import System
from ..projectors.base import Projector
from ..projectors.stack import Stack
from ..runtime.arrays import any_of, copy, reshape
from ..runtime.devices import HOST, Device, Resident, namespace, unwrapped
from ..runtime.vectors import Array
from ..survey.extent import field_radius, in_plane
from .surroundings import Surroundings

_RAY_ARRAYS = ("sinogram", "weights", "sinogram_mask")
_LABELS = {
    "sinogram": "The sinogram",
    "weights": "The weights (SinogramWeightId)",
    "sinogram_mask": "The sinogram mask",
    "volume_mask": "The volume mask",
    "x0": "The start volume",
    "min_value": "The lower bound",
    "max_value": "The upper bound",
}
# Sums over rays and pixels must stay within float32.
_SMALLEST, _LARGEST = 1e-25, 1e25
# No scan needs a grid of more fields of view than this.
_WIDEST_GRID = 5
_ALL = slice(None)


def is_dask_array(value: object) -> bool:
    """Say so without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def check_scale(peak: float) -> None:
    """Refuse data whose largest value is out of range."""
    if peak > _LARGEST or 0 < peak < _SMALLEST:
        raise ValueError(
            f"The sinogram reaches {peak:.3g}, beyond what float32 sums can hold. Rescale it "
            f"to between {_SMALLEST:g} and {_LARGEST:g}."
        )


class _Window:
    """A part of an array on disk, which is read only when it is indexed."""

    def __init__(self, array: Any, index: tuple[slice, ...]) -> None:
        self._array, self._index = array, index
        self.shape = np.broadcast_to(0, array.shape)[index if array.shape else ()].shape

    def lazily(self) -> Any:
        """Return the part itself where that reads nothing, and else this window on it."""
        if isinstance(self._array, np.ndarray) or is_dask_array(self._array) or not self.shape:
            return self._array[self._index] if self.shape else self._array
        return self

    def __getitem__(self, index: Any) -> Any:
        return self._array[self._index][index]


@dataclass(frozen=True)
class Arrays:
    """Anything that has a shape and can be sliced. Bounds may also be numbers."""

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


@dataclass(frozen=True)
class Problem:
    """A scan with its arrays. In a stack, `geometry` is that of one slice.

    Attributes
    ----------
    slices
        The length of the leading axis of a stack, otherwise None. Arrays without that axis are
        shared by all slices.
    from_3d
        Whether the stack stands for a 3D geometry, whose slices are neighbours.
    surroundings
        For a slab of a scan whose rays cross slices, what else those rays see.
    """

    geometry: Geometry
    arrays: Arrays
    slices: int | None = None
    from_3d: bool = False
    surroundings: Surroundings | None = None
    is_part: bool = False

    @cached_property
    def dims(self) -> tuple[int, ...]:
        """Shape of the result."""
        return self.geometry.dims if self.slices is None else (self.slices, *self.geometry.dims)

    @property
    def bounded(self) -> bool:
        """Whether there is a bound."""
        return self.arrays.min_value is not None or self.arrays.max_value is not None

    def part(self, slices: slice) -> "Problem":
        """Return some slices of a stack, without reading more than those."""
        if self.slices is None:
            return self
        given = self.arrays.given().items()
        arrays = {name: value[slices] if len(value.shape) == 3 else value for name, value in given}
        return replace(self, arrays=Arrays(**arrays), slices=len(range(self.slices)[slices]))

    def slab(self, slices: slice, rows: slice = _ALL, views: slice = _ALL) -> "Problem":
        """Return some slices of a 3D scan with some of its rays, without reading any yet."""
        arrays = {
            name: _Window(value, (rows, views) if name in _RAY_ARRAYS else (slices,)).lazily()
            for name, value in self.arrays.given().items()
        }
        return Problem(self.geometry.cropped(slices, rows, views), Arrays(**arrays), is_part=True)

    def rows(self, rows: slice) -> "Problem":
        """Return some detector rows of a 3D scan, with none of the volume's arrays."""
        given = self.slab(_ALL, rows).arrays.given()
        rays = Arrays(**{name: given[name] for name in _RAY_ARRAYS if name in given})
        return Problem(self.geometry.cropped(_ALL, rows, _ALL), rays, is_part=True)

    def every(self, step: int) -> "Problem":
        """Return a stack with only some views of its data, for `read_data`."""
        given = self.arrays.given()
        rays = {name: given[name][..., ::step, :] for name in _RAY_ARRAYS if name in given}
        return replace(self, arrays=Arrays(**rays))

    def _read(self, name: str, coupled: bool, device: Device) -> Array | None:
        if (value := getattr(self.arrays, name)) is None:
            return None
        xp, array, is_mask = device.xp, value[...] if value.shape else value, name.endswith("mask")
        if not isinstance(array, Resident):
            array = np.asarray(array, None if device is HOST else np.float32)
        array = device.put(array)
        if is_mask and array.dtype != xp.bool:
            if any_of(array != array):
                raise ValueError(f"{_LABELS[name]} holds NaN. Use 0 to leave out, 1 to keep.")
            array = array != 0
        if array.ndim > self.geometry.ndim:
            array = xp.moveaxis(array, 0, -1)
        elif array.ndim:
            array = array[..., None]
        result = device.zeros(array.shape, bool if is_mask else np.float32)
        with np.errstate(over="ignore"):
            result[...] = array if device is HOST else xp.astype(array, result.dtype, copy=False)
        return result[..., None] if coupled and result.ndim else result

    def read_data(self, coupled: bool = False, device: Device = HOST) -> tuple[Array, Array | None]:
        """Return the checked data, zero where it does not count, and the weights, mask included."""
        data, weights, mask = (self._read(name, coupled, device) for name in _RAY_ARRAYS)
        xp = device.xp
        assert data is not None
        if mask is not None and not xp.all(mask):
            weights = (
                xp.astype(mask, xp.float32) if weights is None else xp.where(mask, weights, 0.0)
            )
        if weights is not None:
            if bad := int(xp.count_nonzero(~(xp.isfinite(weights) & (weights >= 0)))):
                raise ValueError(
                    f"{_LABELS['weights']} must be finite and >= 0, but {bad} are not. Give "
                    "unusable rays the weight 0."
                )
            data = xp.where(weights > 0, data, 0.0)
            weights = weights if any_of(weights != 1) else None
        if bad := int(xp.count_nonzero(~xp.isfinite(data))):
            raise ValueError(
                f"The sinogram holds {bad} NaN or infinite values. Mask them with SinogramMaskId "
                "(sinogram_mask in Python), or replace them."
            )
        peak = max(float(xp.max(data)), -float(xp.min(data)))
        # Some slices of a stack, and some rows of a detector, may be next to zero.
        check_scale(peak if self.slices is None and not self.is_part else max(peak, _SMALLEST))
        return data, weights

    def read_volume(
        self, coupled: bool = False, device: Device = HOST
    ) -> tuple[Array | None, Array | None, Bounds]:
        """Return the checked mask, start and bounds."""
        names, xp = ("volume_mask", "x0", "min_value", "max_value"), device.xp
        mask, start, lower, upper = (self._read(name, coupled, device) for name in names)
        if start is not None and (bad := int(xp.count_nonzero(~xp.isfinite(start)))):
            raise ValueError(f"{_LABELS['x0']} holds {bad} NaN or infinite values. Set them to 0.")
        for name, bound, unusable in (("min_value", lower, np.inf), ("max_value", upper, -np.inf)):
            if bound is not None and any_of(xp.isnan(bound) | (bound == unusable)):
                raise ValueError(f"{_LABELS[name]} cannot be NaN or {unusable}. Give a number.")
        if lower is not None and upper is not None and any_of(lower > upper):
            raise ValueError(
                "The lower bound (MinConstraint) lies above the upper (MaxConstraint). Swap them."
            )
        return (
            None if mask is None or xp.all(mask) else mask,
            start if start is not None and any_of(start) else None,
            Bounds(lower, upper),
        )

    def load(self, projector: Projector, coupled: bool, device: Device = HOST) -> Batch:
        """Read everything into a batch: of independent slices, or of one `coupled` stack."""
        data, weights = self.read_data(coupled, device)
        mask, start, bounds = self.read_volume(coupled, device)
        projector = Stack(projector, self.slices or 1) if coupled else projector
        shape = (*projector.dims, data.shape[-1])
        if start is not None and start.shape != shape:
            start = copy(device.xp.broadcast_to(start, shape))
        if coupled and mask is not None:  # Differences between slices index the mask by slice.
            mask = copy(device.xp.broadcast_to(mask, shape))
        return Batch(System(projector, weights, mask, device=device), data, start, bounds)

    def to_user(self, images: Array) -> Array:
        """Return a batch in the user's axis order."""
        if self.slices is None:
            return reshape(images, *self.dims)
        return namespace(images).moveaxis(reshape(images, *self.geometry.dims, -1), -1, 0)


def _as_array(name: str, value: Any) -> Any:
    value = unwrapped(value)
    if np.ma.isMaskedArray(value):
        if np.ma.is_masked(value):
            raise TypeError(
                f"{_LABELS[name]} is a masked array. Pass its data, and the inverse of its mask "
                "as sinogram_mask or volume_mask."
            )
        value = value.data
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        value = np.asarray(value)
    if np.dtype(value.dtype).kind not in "buif":
        raise TypeError(f"{_LABELS[name]} must hold real numbers, not {value.dtype}.")
    return value


def _shape_error(name: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> ValueError:
    if name not in _RAY_ARRAYS:
        axes = ("slices", "rows", "columns")[-len(expected) :]
    else:
        axes = ("slices or detector rows", "angles", "detector columns")[-len(expected) :]
    tail = shape[-len(expected) :]
    transposed = sorted(tail) == sorted(expected) and tail != expected
    cure = "It looks transposed: reorder its axes." if transposed else "Check the geometry."
    return ValueError(
        f"{_LABELS[name]} has shape {shape}, but the geometry needs {expected}, that is "
        f"({', '.join(axes)}). {cure}"
    )


def make_problem(geometry: Geometry, arrays: Arrays) -> Problem:
    """Check types and shapes, which reads no data, and see whether the scan is a stack."""
    if arrays.sinogram is None:
        raise TypeError("The sinogram must be an array, not None.")
    given = {name: _as_array(name, value) for name, value in arrays.given().items()}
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
        one = scan.dimsd if name in _RAY_ARRAYS else scan.dims
        whole = one if slices is None else (slices, *one)
        allowed = {
            "sinogram": [whole],
            "min_value": [whole, one, ()],
            "max_value": [whole, one, ()],
        }
        if tuple(value.shape) not in allowed.get(name, [whole, one]):
            raise _shape_error(name, tuple(value.shape), whole)
    if likely_unit(geometry.proj_geom.get("ProjectionAngles", ())) == "degrees":
        warnings.warn(
            "The projection angles look like degrees, but ASTRA takes radians. Convert them with "
            "numpy.deg2rad.",
            stacklevel=3,
        )
    widest = max(geometry.dims[axis] for axis in in_plane(geometry))
    if (times := widest / max(2 * field_radius(geometry), 1)) > _WIDEST_GRID:
        warnings.warn(
            f"The grid is {times:.0f} times as wide as the field of view. Are the volume's window, "
            "the detector's pitch and the distances all in the same units? Without a window, "
            "a pixel has the size 1.",
            stacklevel=3,
        )
    return Problem(plane or geometry, Arrays(**given), slices, from_3d=plane is not None)
