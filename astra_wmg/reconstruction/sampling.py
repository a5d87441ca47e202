"""The parts of a problem that the survey looks at."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..multigrid.binning import Binning
from ..objective.batch import Batch
from ..objective.bounds import Bounds
from ..projectors.choice import regridded
from ..runtime import status
from ..runtime.devices import HOST
from .cuts import rays_through
from .problem import Problem, check_scale
from .slabs import THINNEST_COUPLED, Slab
from .stages import can_bin

# Slices that are surveyed, of those with this share of the fullest one's energy, by some views.
_SAMPLES, _FILLED, _VIEWS = 3, 0.25, 8
# Of a scan too large to read whole: the most blocks of rows, their least and most rows, and the
# slices of a slab in which to look for edges.
_BLOCKS, _ROWS, _SLICES = 6, (8, 32), 12

# The most columns of the scan in which a margin is sought.
OVERVIEW = 64

Reader = Callable[[Problem, bool], Batch]


class Samples(NamedTuple):
    """Batches of one problem each.

    Attributes
    ----------
    slices, blocks
        Some slices, and each with those that are coupled to it. If `pooled`, one slab of a volume,
        and blocks of detector rows that together stand for all.
    overviews, scale
        Where to look for matter outside the grid, and the factor by which that is binned.
    """

    slices: list[Batch]
    blocks: list[Batch]
    overviews: list[Batch]
    scale: int = 1
    pooled: bool = False


def stack_samples(problem: Problem, indices: list[int], coupled: bool, read: Reader) -> Samples:
    """Read some slices of a stack, or a problem that is no stack."""
    blocks = slices = [read(problem.part(slice(index, index + 1)), False) for index in indices]
    if coupled:
        last = problem.dims[0] - THINNEST_COUPLED
        firsts = (max(0, min(index - THINNEST_COUPLED // 2, last)) for index in indices)
        blocks = [read(problem.part(slice(k, k + THINNEST_COUPLED)), True) for k in firsts]
    return Samples(slices, blocks, slices)


def volume_samples(problem: Problem, read: Reader) -> Samples:
    """Read evenly spread rows of a large scan, and the fullest of three thin slabs."""
    rows, slices = problem.geometry.dimsd[0], problem.dims[0]
    size = min(int(np.clip(rows // (2 * _BLOCKS), *_ROWS)), rows)
    count = int(np.clip(rows // (2 * size), 1, _BLOCKS))
    firsts = ((np.arange(count) + 0.5) * rows / count - size / 2).astype(int)
    blocks = [read(problem.rows(slice(first, first + size)), False) for first in firsts]

    def thin(place: float) -> Batch:
        first = max(0, int(place * slices) - _SLICES // 2)
        chosen = slice(first, min(first + _SLICES, slices))
        return read(problem.slab(chosen, *rays_through(problem.geometry, chosen, (0, 0, 0))), False)

    fullest = max(map(thin, (0.5, 0.3, 0.7)), key=lambda each: each.data[:, 0].std(dtype=float))
    return Samples([fullest], blocks, [], pooled=True)


def device_overview(batch: Batch) -> tuple[Batch, int]:
    """Bin a scan on its device until it is small. Return it on the host, and the factor."""
    scale, batch = 1, replace(batch, start=None, bounds=Bounds())
    while batch.geometry.dimsd[-1] > OVERVIEW and can_bin(batch.geometry):
        binning, scale = Binning(batch.geometry), 2 * scale
        batch = binning.bin(batch, regridded(batch.system.projector, binning.coarse))
    system = batch.system.projected_by(batch.system.projector.model)
    return replace(batch, system=system).moved(HOST), scale


def sample_slices(problem: Problem, slabs: tuple[Slab, ...], thorough: bool) -> list[int]:
    """Return a few slices, spread over those that hold the specimen.

    If `thorough`, all arrays are read and checked; otherwise only a few views.
    """
    status.stage("checking the data")
    step, energies, peak = max(1, problem.geometry.dimsd[0] // _VIEWS), [], 0.0
    for slab in slabs:
        part = problem.part(slab.kept)
        if thorough:
            part.read_volume()
        data = part.read_data()[0][::step] if thorough else part.every(step).read_data()[0]
        # In the product of neighbours, the noise of an empty slice cancels.
        energies += np.einsum("vcs,vcs->s", data, np.roll(data, 1, axis=1), dtype=float).tolist()
        peak = max(peak, float(np.abs(data).max()))
    check_scale(peak)
    filled = np.flatnonzero(np.array(energies) >= min(_FILLED * max(energies), max(energies)))
    picks = (np.arange(_SAMPLES) + 0.5) * len(filled) / _SAMPLES
    return sorted({int(filled[int(pick)]) for pick in picks})
