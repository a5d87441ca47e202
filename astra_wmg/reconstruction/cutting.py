"""The problems into which a cut scan falls: the binned scan, and each slab within its solution."""

import itertools
import math
import tempfile
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..multigrid.binning import Binning
from ..objective.batch import Batch
from ..objective.widening import widened_mask
from ..projectors.choice import joseph
from ..runtime import memory, status
from ..runtime.devices import HOST
from ..runtime.vectors import Array
from ..survey.repairs import repair
from .cuts import heights_crossed, rays_through
from .outside import split_margin
from .plan import Plan
from .planning import SCRATCH_SHARE
from .problem import Arrays, Problem, is_dask_array
from .sampling import OVERVIEW
from .settings import TOLERANCE, Settings
from .slabs import Slab
from .stages import can_bin
from .surroundings import Surroundings

# Detector rows that are read, repaired and binned at once.
_ROWS = 32


def scratch(shape: tuple[int, ...], budget: float) -> Array:
    """Return an array for work: in memory if it is small, and else in a temporary file."""
    if 4 * math.prod(shape) <= SCRATCH_SHARE / 2 * budget:
        return np.empty(shape, np.float32)
    with tempfile.TemporaryFile() as file:
        # Without this, a full disk would kill the process at its first write to the map.
        for _ in range(shape[0]):
            file.write(bytes(4 * math.prod(shape[1:])))
        file.flush()
        return np.memmap(file, np.float32, "r+", shape=shape)


def _binned_rows(part: Problem, binning: Binning, rings: bool, **arrays: Any) -> Array:
    """Return some detector rows binned, with their weights along a last axis."""
    part = replace(part, arrays=Arrays(**arrays))
    batch = part.load(joseph(part.geometry, np.dtype(np.float32)), coupled=False)
    batch = repair(batch)[0] if rings else batch
    data, weights = binning.bin_rays(batch.data, batch.system.weights)
    return np.concatenate([data, np.ones_like(data) if weights is None else weights], axis=-1)


def _binned_data(problem: Problem, binning: Binning, rings: bool, budget: float) -> Any:
    """Read all data once, which also checks them. For a Dask array, only lay out those tasks."""
    rows, shape = problem.geometry.dimsd[0], binning.coarse.dimsd
    edges = [*range(0, max(rows - _ROWS // 2, 1), _ROWS), rows]
    lazy = is_dask_array(problem.arrays.sinogram)
    binned: Any = [] if lazy else scratch((*shape, 2), budget)
    for first, stop in itertools.pairwise(edges):
        part = problem.rows(slice(first, stop))
        work = partial(_binned_rows, replace(part, arrays=Arrays(None)), binning, rings)
        if lazy:
            import dask.array

            task = dask.delayed(work, pure=False)(**part.arrays.given())
            size = ((stop - first) // 2, *shape[1:], 2)
            binned.append(dask.array.from_delayed(task, size, np.float32))
        else:
            binned[first // 2 : stop // 2] = work(**part.arrays.given())
    return dask.array.concatenate(binned) if lazy else binned


def binned_problem(problem: Problem, rings: bool, budget: float) -> Problem:
    """Return the binned scan. Its bounds are the loosest of the user's, and it has no start."""
    status.stage("binning the scan")
    binning, masks, lows, highs = Binning(problem.geometry), [], [], []
    for first in range(0, problem.dims[0], _ROWS):
        mask, _, bounds = problem.slab(slice(first, first + _ROWS)).read_volume()
        count = (min(_ROWS, problem.dims[0] - first) + 1) // 2
        whole = np.broadcast_to(True, (count, *binning.coarse.dims[1:]))
        masks.append(whole if mask is None else binning.restrict(mask)[..., 0])
        lows += [] if bounds.lower is None else [bounds.lower.min()]
        highs += [] if bounds.upper is None else [bounds.upper.max()]
    data = _binned_data(problem, binning, rings, budget)
    arrays = Arrays(
        data[..., 0],
        data[..., 1],
        volume_mask=None if all(mask.all() for mask in masks) else np.concatenate(masks),
        min_value=np.asarray(min(lows)) if lows else None,
        max_value=np.asarray(max(highs)) if highs else None,
    )
    return Problem(binning.coarse, arrays)


def overview(problem: Problem) -> tuple[Batch, int]:
    """Return a scan binned until it is small, and by what factor."""
    scale = 1
    while problem.geometry.dimsd[-1] > OVERVIEW and can_bin(problem.geometry):
        problem, scale = binned_problem(problem, False, memory.budget(None)), 2 * scale
    return problem.load(joseph(problem.geometry, np.dtype(np.float32)), coupled=False), scale


def widened_problem(binned: Problem, plan: Plan) -> Problem:
    """Return the binned scan with the plan's margin as a part of its grid."""
    widths, mask = split_margin(binned.geometry, plan.margin, 2)[0], binned.arrays.volume_mask
    mask = None if mask is None else widened_mask(mask, widths)
    return Problem(binned.geometry.widened(widths), replace(binned.arrays, volume_mask=mask))


def slab_settings(plan: Plan) -> Settings:
    """Return the options of a part of a problem, for which the plan has decided everything."""
    return replace(
        plan.settings,
        regularization=plan.regularization,
        edge_scale=plan.edge_scale,
        margin=split_margin(plan.grid, plan.margin, 2)[1] if plan.cut else plan.margin,
        rings=plan.settings.rings is True,
        noise_weights=False,
        nested=bool(plan.binned or plan.outside or plan.cut),
        uncut=True,
        vectors=HOST,
        progress=False,
    )


def binned_settings(problem: Problem, plan: Plan, budget: float) -> Settings:
    """Return the options with which the binned scan stands for the whole."""
    factor = Binning(problem.geometry).lambda_factor(plan.settings.penalty)
    return Settings(
        regularization=factor * (plan.regularization or 0.0),
        edge_scale=plan.edge_scale and 2 * plan.edge_scale,
        penalty=plan.settings.penalty,
        tolerance=TOLERANCE,
        backend=plan.settings.backend,
        max_memory=int((1 - SCRATCH_SHARE) * budget),
        threads=plan.settings.threads,
        progress=False,
        margin=0,
        rings=False,
        noise_weights=False,
    )


class BinnedSolution(NamedTuple):
    """The image of the binned scan, which may be on disk or lazy, and its root mean square."""

    image: Any
    typical: Any

    @classmethod
    def of(cls, image: Any) -> "BinnedSolution":
        """Measure an image, without holding a copy."""
        return cls(image, (np.einsum("ijk,ijk->", image, image, dtype=float) / image.size) ** 0.5)


def surrounded_slab(problem: Problem, plan: Plan, slab: Slab, binned: BinnedSolution) -> Problem:
    """Return a slab with its rays, and with the part of the binned solution that they cross."""
    geometry = problem.geometry
    outer, near = split_margin(geometry, plan.margin, 2)
    part = problem.slab(slab.solved, *rays_through(geometry, slab.solved, near))
    ground = part.geometry.widened((0, *(2 * width + 2 for width in outer[1:])))
    low, high = np.add(heights_crossed(ground), slab.solved.start) / 2 + outer[0]
    corner = [far - close // 2 for far, close in zip(outer, near, strict=True)]
    corner[0] += slab.solved.start // 2
    end = (slab.solved.stop + near[0] + 1) // 2 + outer[0]
    first = max(0, min(int(low) - 1, corner[0]))
    stop = min(binned.image.shape[0], max(int(high) + 2, end))
    corner[0] -= first
    around = Surroundings(binned.image[first:stop], tuple(corner), 1, binned.typical)
    return replace(part, surroundings=around)
