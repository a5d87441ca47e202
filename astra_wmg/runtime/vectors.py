"""Arithmetic on batches: contiguous arrays whose last axis holds independent problems."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import contiguous, reshape
from .devices import HOST, device_of, namespace
from .jit import kernel
from .threads import parallel_ranges

# In the solvers it may be the array of a device instead; see devices.py.
Array = NDArray[Any]


@kernel
def _dot(left: Array, right: Array, batch: int) -> Array:
    totals = np.zeros(batch)
    if batch == 1:
        accumulated = 0.0
        for index in range(left.size):
            accumulated += np.float64(left[index]) * np.float64(right[index])
        totals[0] = accumulated
        return totals
    lefts, rights = left.reshape(-1, batch), right.reshape(-1, batch)
    for row in range(lefts.shape[0]):
        for column in range(batch):
            totals[column] += np.float64(lefts[row, column]) * np.float64(rights[row, column])
    return totals


@kernel
def _combine(target: Array, keep: Array, source: Array, gain: Array) -> None:
    batch = keep.size
    if batch == 1:
        kept, gained = keep[0], gain[0]
        for index in range(target.size):
            target[index] = kept * target[index] + gained * source[index]
        return
    targets, sources = target.reshape(-1, batch), source.reshape(-1, batch)
    for row in range(targets.shape[0]):
        for column in range(batch):
            targets[row, column] = (
                keep[column] * targets[row, column] + gain[column] * sources[row, column]
            )


def sums(terms: Array) -> Array:
    """Return the sum of each problem's terms on the host, in float64."""
    xp = namespace(terms)
    # CuPy gives each sum to one block of threads, so a long one must be done an axis at a time.
    while terms.ndim > 1:
        terms = xp.sum(terms, axis=0, dtype=xp.float64)
    return HOST.put(terms)


def dot(left: Array, right: Array) -> Array:
    """Return one inner product per problem, in float64 so that no scale of data overflows."""
    batch = left.shape[-1]
    if (xp := namespace(left)) is not np:
        return sums(xp.astype(left, xp.float64) * right)
    lefts, rights = left.reshape(-1, batch), right.reshape(-1, batch)
    parts = parallel_ranges(
        lambda start, stop: _dot(lefts[start:stop].ravel(), rights[start:stop].ravel(), batch),
        len(lefts),
        left.size,
        parts=8,
    )
    return sum(parts[1:], parts[0])


def norm(vector: Array) -> Array:
    """Return one Euclidean norm per problem."""
    return np.sqrt(dot(vector, vector))


def add_scaled(
    target: Array, gain: Array | float, source: Array, keep: Array | float = 1.0
) -> None:
    """Set `target = keep * target + gain * source` in place, with factors per problem."""
    batch = target.shape[-1]
    if (device := device_of(target)) is not HOST:
        # A number goes to the device with its kernel, and an array needs a copy of its own.
        kept, gained = (
            device.put(np.asarray(each)) if np.size(each) > 1 else float(np.ravel(each)[0])
            for each in (keep, gain)
        )
        if np.any(keep != 1):
            target *= kept
        target += gained * source
        return
    assert target.flags.c_contiguous and target.shape == source.shape
    targets, sources = target.reshape(-1, batch), source.reshape(-1, batch)
    keeps, gains = np.full(batch, keep, target.dtype), np.full(batch, gain, target.dtype)
    parallel_ranges(
        lambda start, stop: _combine(
            targets[start:stop].ravel(), keeps, sources[start:stop].ravel(), gains
        ),
        len(targets),
        target.size,
    )


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, giving zero where the denominator is zero."""
    if (xp := namespace(numerator)) is not np:
        return numerator / xp.where(denominator != 0, denominator, np.inf)
    result = np.zeros(np.broadcast(numerator, denominator).shape, np.result_type(numerator, 1.0))
    return np.divide(numerator, denominator, out=result, where=denominator != 0)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return zeros that start on a cache line, so that vector loads do not straddle two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


@kernel
def _transpose(source: Array, target: Array, first: int, stop: int) -> None:
    for top in range(first, stop, 64):  # A block of both arrays stays in cache.
        for column in range(np.uint64(source.shape[1])):
            for row in range(np.uint64(top), np.uint64(min(top + 64, stop))):
                target[column, row] = source[row, column]


def one_by_one(batch: Array) -> Array:
    """Return a batch with its last axis first, so that each problem is contiguous."""
    shape = batch.shape[-1], *batch.shape[:-1]
    if shape[0] == 1:
        return reshape(batch, *shape)
    if (xp := namespace(batch)) is not np:
        return contiguous(xp.moveaxis(batch, -1, 0))
    source, target = batch.reshape(-1, shape[0]), np.empty(shape, batch.dtype)
    parallel_ranges(
        partial(_transpose, source, target.reshape(shape[0], -1)), len(source), batch.size
    )
    return target


def as_batch(problems: Sequence[Array] | Array) -> Array:
    """Return contiguous arrays, or those along the first axis of one, as a batch."""
    if not isinstance(problems, Sequence | np.ndarray):
        return contiguous(namespace(problems).moveaxis(problems, 0, -1))
    if len(problems) == 1:
        return problems[0][..., None]
    if (xp := namespace(problems[0])) is not np:
        return xp.stack(problems, axis=-1)
    source, target = (
        np.reshape(problems, (len(problems), -1)),
        np.empty((*problems[0].shape, len(problems)), problems[0].dtype),
    )
    parallel_ranges(
        partial(_transpose, source.T, target.reshape(-1, len(source)).T),
        source.shape[1],
        source.size,
    )
    return target
