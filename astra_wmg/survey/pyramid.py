"""The corrected scan at half its resolution, a quarter, and so on. Each is made only once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..inputs.arrays import Arrays
from ..inputs.problem import ALL, Problem
from ..inputs.rows import Rows, visits
from ..multigrid.binning import Binning, binnings, oversampled
from ..runtime import memory, status
from ..runtime.vectors import Array
from ..scan.lazy import LazyScan, is_dask_array

# The slices of a volume's mask and bounds that are read at once. The number is even.
_SLICES = 32


class Pyramid:
    """A scan and those of its binned versions that have been asked for.

    The survey looks for a margin in them, and a scan that is solved in slabs is first solved on
    one. A version of more than `room` bytes is kept in a temporary file.
    """

    def __init__(self, scan: Problem, room: float) -> None:
        self.scan, self.room = scan, room
        self._levels: dict[tuple[str, ...], Problem] = {}

    def level(self, steps: Sequence[Binning], in_memory: bool = False) -> Problem:
        """Return the data after some steps of binning, without the arrays of the volume."""
        if not steps:
            return self.scan
        key = tuple(step.coarse.key for step in steps)
        if key not in self._levels:
            self._levels[key] = _binned(self.level(steps[:-1]), steps[-1], self.room)
        if in_memory:
            self._levels[key] = self._levels[key].in_memory()
        return self._levels[key]

    def miniature(self, columns: float) -> tuple[tuple[Binning, ...], Problem]:
        """Return the steps that bin the scan to at most so many columns, and their result."""

        def is_too_large(scan: Geometry, _: int) -> bool:
            return max(scan.dimsd[-1], max(scan.dims) / 2) > columns or oversampled(scan)

        steps = binnings(self.scan.geometry, is_too_large, keep_wide_rays=True)
        return steps, self.level(steps)

    def release(self) -> None:
        """Free all data that are kept here."""
        self.scan, self._levels = replace(self.scan, held=None), {}


def _binned_block(binning: Binning, block: Rows) -> Array:
    """Return some detector rows binned, with their weights along a last axis."""
    weights = None if block.weights is None else block.weights[..., None]
    data, weights = binning.bin_rays(block.values[..., None], weights)
    return np.concatenate([data, np.ones_like(data) if weights is None else weights], axis=-1)


def _binned(problem: Problem, binning: Binning, room: float) -> Problem:
    """Read all data once, which also checks them. For a Dask array, only lay out those tasks."""
    if not binning.bins_rays:
        return replace(problem.rows(ALL), geometry=binning.coarse)
    if problem.held:
        held = binning.bin_rays(*problem.held)
        data, weights = (None if each is None else each[..., 0] for each in held)
        return Problem(binning.coarse, Arrays(LazyScan.of(data), weights), held=held)
    status.stage("binning the scan")
    shape, blocks = (*binning.coarse.dimsd, 2), visits(problem, partial(_binned_block, binning))
    if is_dask_array(problem.readings.source):
        import dask.array

        binned: Any = dask.array.concatenate(
            [
                dask.array.from_delayed(
                    dask.delayed(call, pure=False)(**arrays),
                    (max(len(rows) // 2, 1), *shape[1:]),
                    np.float32,
                )
                for rows, call, arrays in blocks
            ]
        )
    else:
        binned = memory.scratch(shape, room)
        for rows, call, given in blocks:
            binned[rows.start // 2 : max(rows.stop // 2, 1)] = call(**given)
    return Problem(binning.coarse, Arrays(LazyScan.of(binned[..., 0]), binned[..., 1]))


def binned_volume(problem: Problem, binning: Binning) -> dict[str, Array | None]:
    """Return the binned mask of a volume and the loosest of its bounds, by their keywords."""
    masks, lows, highs = [], [], []
    for first in range(0, problem.dims[0], _SLICES):
        part = problem.part(slice(first, first + _SLICES))
        mask, _, bounds = part.read_volume()
        whole = np.broadcast_to(True, ((part.dims[0] + 1) // 2, *binning.coarse.dims[1:]))
        masks.append(whole if mask is None else binning.restrict(mask)[..., 0])
        lows += [] if bounds.lower is None else [bounds.lower.min()]
        highs += [] if bounds.upper is None else [bounds.upper.max()]
    return {
        "volume_mask": None if all(mask.all() for mask in masks) else np.concatenate(masks),
        "min_value": np.asarray(min(lows)) if lows else None,
        "max_value": np.asarray(max(highs)) if highs else None,
    }
