"""Forward differences in pixel units, none across the border of the image or of its mask."""

from typing import Any

import numpy as np
import scipy.sparse

from ..runtime.arrays import as_factor, on_axis
from ..runtime.devices import device_of, namespace
from ..runtime.jit import kernel
from ..runtime.threads import parallel_ranges
from ..runtime.vectors import Array


def _neighbours(axis: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    return on_axis(axis, slice(-1)), on_axis(axis, slice(1, None))


def gradient(images: Array, mask: Array | None, last_gain: float = 1.0) -> Array:
    """Return the differences of a batch, with a new first axis for their direction.

    Those along the last axis of the image are multiplied by `last_gain`.
    """
    device = device_of(images)
    field = device.xp.zeros(
        (images.ndim - 1, *images.shape), dtype=images.dtype, device=device.place
    )
    for axis in range(images.ndim - 1):
        here, there = _neighbours(axis)
        steps = images[there] - images[here]
        if mask is not None:
            steps *= as_factor(mask[here] & mask[there])
        field[axis, *here] = steps
    if last_gain != 1:
        field[-1, ...] *= last_gain
    return field


def gradient_transpose(field: Array, last_gain: float = 1.0) -> Array:
    """Apply the transpose of `gradient` to a field that is zero wherever `gradient` is."""
    images = namespace(field).zeros_like(field[0, ...])
    for axis in range(field.shape[0]):
        component = field[axis, ...]
        if last_gain != 1 and axis == field.shape[0] - 1:
            component = last_gain * component
        here, there = _neighbours(axis)
        images -= component
        images[there] += component[here]
    return images


@kernel
def _stencil(x: Array, out: Array, step: int, factors: Array, first: int, stop: int) -> None:
    diagonal, weight, last_weight = factors[0], factors[1], factors[2]
    planes, lines, length = x.shape
    for index in range(first, stop):
        i, j = divmod(index, lines)
        line, result = x[i, j], out[i, j]
        # At a border a pixel stands in for its missing neighbour, so that difference is zero.
        up, down = x[max(i - 1, 0), j], x[min(i + 1, planes - 1), j]
        front, rear = x[i, max(j - 1, 0)], x[i, min(j + 1, lines - 1)]
        for k in range(length):
            value = line[k]
            across = (value - up[k]) + (value - down[k]) + (value - front[k]) + (value - rear[k])
            result[k] = diagonal * value + weight * across
        ahead, results_ahead = line[step:], result[step:]
        for k in range(length - step):
            result[k] += last_weight * (line[k] - ahead[k])
        for k in range(length - step):
            results_ahead[k] += last_weight * (ahead[k] - line[k])


def apply_penalty(
    images: Array, identity: float, laplacian: float, mask: Array | None, last_gain: float = 1.0
) -> Array:
    """Apply `identity * I + laplacian * grad^T grad` to a batch."""
    if laplacian == 0:
        return identity * images
    if mask is not None or namespace(images) is not np:
        field = gradient(images, mask, last_gain)
        return identity * images + laplacian * gradient_transpose(field, last_gain)
    batch = images.shape[-1]
    factors = np.array([identity, laplacian, laplacian * last_gain**2], images.dtype)
    lines = images.reshape(images.shape[0], -1, images.shape[-2] * batch)
    out = np.empty_like(lines)
    parallel_ranges(
        lambda *part: _stencil(lines, out, batch, factors, *part),
        lines.shape[0] * lines.shape[1],
        images.size,
    )
    return out.reshape(images.shape)


def gradient_matrix(dims: tuple[int, ...], mask: Array | None = None) -> scipy.sparse.csr_array:
    """Return `gradient` as a sparse matrix, without its zero rows."""
    pixels = np.arange(np.prod(dims)).reshape(dims)
    pairs = []
    for axis in range(len(dims)):
        here, there = _neighbours(axis)
        pair = np.stack([pixels[here].ravel(), pixels[there].ravel()], axis=1)
        pairs.append(pair if mask is None else pair[mask.ravel()[pair].all(axis=1)])
    columns = np.concatenate(pairs).ravel()
    count = columns.size // 2
    entries = np.tile([-1.0, 1.0], count), columns, 2 * np.arange(count + 1)
    return scipy.sparse.csr_array(entries, shape=(count, pixels.size))
