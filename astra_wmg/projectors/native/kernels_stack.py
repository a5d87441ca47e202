"""Joseph kernels for GROUP images at once, vectorised across the images.

The weights of a step serve all images. Each call handles a strip of rows, copied to a
buffer that fits in cache and has one zero column at its left and two at its right.
"""

from typing import Any

import numpy as np

from ...runtime.jit import kernel
from ...runtime.simd import load, store, zeros
from ...runtime.vectors import Array
from .rays import clip_steps

GROUP = 32


@kernel
def sweep_strip(
    strip: Array, top: int, runs: Array, starts: Array, slopes: Array, packed: Any, back: bool
) -> None:
    """Add the projection of a strip to `packed`, or with `back` the reverse."""
    like = zeros(strip, GROUP)
    rows, stride, size = strip.shape[0], strip.shape[1], strip.shape[1] - 3
    one = strip.dtype.type(1)
    for run in range(len(runs)):
        for ray in range(runs[run, 0], runs[run, 0] + runs[run, 1]):
            slope = slopes[ray]
            start = strip.dtype.type(starts[ray] + top * slope + 1)
            first, stop = np.int64(0), rows
            end = start + rows * slope
            if min(start, end) < 0 or max(start, end) > size:
                first, stop = clip_steps(start - 1.0, np.float64(slope), size, first, stop)
            value = load(packed, ray * GROUP, like)
            step = strip.dtype.type(first)
            if back:
                for row in range(first, stop):
                    position = start + step * slope
                    left = int(position)
                    share = value * (position - np.trunc(position))
                    index = (row * stride + left) * GROUP
                    store(strip, index, load(strip, index, like) + (value - share))
                    store(strip, index + GROUP, load(strip, index + GROUP, like) + share)
                    step += one
            elif first < stop:
                for row in range(first, stop):
                    position = start + step * slope
                    index = (row * stride + int(position)) * GROUP
                    low, high = load(strip, index, like), load(strip, index + GROUP, like)
                    value += low + (high - low) * (position - np.trunc(position))
                    step += one
                store(packed, ray * GROUP, value)
