"""Operations on arrays of any device that the Array API lacks, or that NumPy does better."""

from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
import scipy
from scipy.sparse import csr_array

from .devices import HOST, device_of, namespace
from .threads import parallel_ranges, thread_count

# Below this size, waking threads for an FFT takes longer than they save.
_WORTH_THREADS = 2**18


def copy(array: Any) -> Any:
    """Return a contiguous copy."""
    device = device_of(array)
    result = device.xp.empty(array.shape, dtype=array.dtype, device=device.place)
    result[...] = array
    return result


def fill(target: Any, source: Any) -> None:
    """Copy an array into one of its shape and device, whatever their types."""
    if not isinstance(target, np.ndarray):
        target[...] = namespace(target).astype(source, target.dtype, copy=False)
    elif target.ndim:  # Most of the time goes to fresh pages, which threads can take side by side.
        parallel_ranges(
            lambda *part: np.copyto(target[slice(*part)], source[slice(*part)], "unsafe"),
            len(target),
            target.size,
        )
    else:
        target[...] = source


def largest_size(array: Any) -> float:
    """Return the largest absolute value, which is not finite if any value is not."""
    if (xp := namespace(array)) is not np:
        return float(xp.max(xp.abs(array)))
    ends = parallel_ranges(
        lambda *part: (array[slice(*part)].min(), array[slice(*part)].max()), len(array), array.size
    )
    return float(np.abs(ends).max())


def contiguous(array: Any) -> Any:
    """Return a contiguous array. On a device that cannot be told, so it is a copy."""
    return np.ascontiguousarray(array) if isinstance(array, np.ndarray) else copy(array)


def reshape(array: Any, *shape: int) -> Any:
    """Return an array in another shape."""
    return namespace(array).reshape(array, shape)


def any_of(array: Any) -> bool:
    """Say whether any value is not zero."""
    return bool(namespace(array).any(array))


def as_factor(mask: Any) -> Any:
    """Return booleans in a form by which floats can be multiplied."""
    xp = namespace(mask)
    return mask if xp is np else xp.astype(mask, xp.float32)


def on_axis(axis: int, part: slice) -> tuple[Any, ...]:
    """Return the index for a part of one axis."""
    return (*[slice(None)] * axis, part, ...)


def padded(array: Any, widths: tuple[int, ...], value: float | None = None) -> Any:
    """Pad both ends of the first axes with a value, or else with the nearest entries."""
    xp = namespace(array)
    for axis, width in enumerate(widths):
        shape = (*array.shape[:axis], width, *array.shape[axis + 1 :])
        ends = (array[on_axis(axis, part)] for part in (slice(1), slice(-1, None)))
        low, high = (
            xp.broadcast_to(end if value is None else xp.full_like(end, value), shape)
            for end in ends
        )
        array = xp.concat([low, array, high], axis=axis)
    return array


def along(matrix: csr_array, values: Any, axis: int) -> Any:
    """Apply a matrix with few entries to a row along one axis."""
    if (device := device_of(values)) is HOST:
        moved = np.moveaxis(values, axis, 0)
        product = matrix @ moved.reshape(len(moved), -1)
        return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)
    # A device gathers the first entry of all rows, then the second, and so on.
    places = matrix.indptr[:-1] + np.arange(np.diff(matrix.indptr).max())[:, None]
    exists, places = places < matrix.indptr[1:], np.minimum(places, matrix.nnz - 1)
    columns = device.put(matrix.indices[places].astype(np.int64))
    factors = (exists * matrix.data[places]).reshape(*places.shape, *[1] * (values.ndim - axis - 1))
    factors = device.put(factors)
    terms = (
        device.xp.take(values, columns[k, ...], axis=axis) * factors[k, ...]
        for k in range(len(places))
    )
    return reduce(iadd, terms)


def correlated(values: Any, taps: Any, axis: int) -> Any:
    """Filter along an axis with an odd number of taps, taking zeros beyond the ends."""
    size, reach = values.shape[axis], len(taps) // 2
    offsets = range(-min(reach, size - 1), min(reach, size - 1) + 1)
    diagonals = [np.float32(taps[reach + each]) for each in offsets]
    matrix = scipy.sparse.diags_array(diagonals, offsets=offsets, shape=(size, size), format="csr")
    return contiguous(along(matrix, values, axis))


def _fft_threads(array: Any) -> int:
    return thread_count() if array.size >= _WORTH_THREADS else 1


def rfftn(array: Any, grid: tuple[int, ...], axes: tuple[int, ...]) -> Any:
    """Return the half spectrum of an array, padded to `grid`."""
    if isinstance(array, np.ndarray):
        return scipy.fft.rfftn(array, grid, axes, workers=_fft_threads(array))
    return namespace(array).fft.rfftn(array, s=grid, axes=axes)


def _filtered_by_ducc(array: Any, gain: Any, grid: tuple[int, ...], axes: tuple[int, ...]) -> Any:
    import ducc0  # Its FFT takes two thirds of the time of SciPy's.

    sizes, threads = dict(zip(axes, grid, strict=True)), _fft_threads(array)
    wider = np.zeros([sizes.get(*each) for each in enumerate(array.shape)], array.dtype)
    wider[tuple(map(slice, array.shape))] = array
    spectrum = ducc0.fft.r2c(wider, axes, nthreads=threads)
    spectrum *= gain
    inverse = {"forward": False, "inorm": 2, "allow_overwriting_input": True}
    return ducc0.fft.c2r(spectrum, axes, grid[-1], out=wider, nthreads=threads, **inverse)


def filtered(array: Any, gain: Any, grid: tuple[int, ...], axes: tuple[int, ...]) -> Any:
    """Return an array whose half spectrum on the padded `grid` has been multiplied by `gain`."""
    if isinstance(array, np.ndarray):
        wider = _filtered_by_ducc(array, gain, grid, axes)
    else:
        spectrum = rfftn(array, grid, axes)
        spectrum *= gain
        wider = namespace(spectrum).fft.irfftn(spectrum, s=grid, axes=axes)
        del spectrum  # Frees its memory first.
    return contiguous(wider[tuple(map(slice, array.shape))])
