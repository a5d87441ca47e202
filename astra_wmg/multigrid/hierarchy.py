"""A scan and its binned versions, each with a preconditioner."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ..geometry import Geometry
from ..objective.batch import Batch
from ..objective.system import System
from ..projectors.accelerated import is_quicker
from ..projectors.choice import joseph, regridded
from ..projectors.fourier import Fourier
from ..runtime import memory
from ..runtime.vectors import Array
from .binning import Binning
from .cycles.base import Cycle
from .cycles.filtered import Filtered
from .cycles.pruned import Pruned
from .cycles.response import Response

# Rays times steps below which the pruned cycle alone was as quick as nesting.
_WORTH_NESTING, _WORTH_NESTING_ROUGH = 8e6, 5e8
# On smaller images, lambda from a binned scan fell behind CGLS on same-projector data.
_FEWEST_PIXELS = 200**2
# The most rays times steps for the coarsest level, whose W P then takes a few tens of MB.
_COARSEST_WORK = 5e7
# The filter is slow on a missing wedge, so there the pruned cycle serves up to about 500 MB.
_COARSEST_WEDGE_WORK = 1e9
# In 3D, W P is slow to build: this is about 40 voxels a side, whatever the size of the scan.
_COARSEST_VOLUME_WORK = 4e6
# Without smoothing, the pruned cycle stays the quicker up to this many times that.
_ROUGH_VOLUME = 8
# Smaller levels take hundredths of a second on the CPU, where the transpose is exact.
_WORTH_THE_GPU = 3e7
# A binned level needs this many pixels along each axis to say anything about lambda.
_SHORTEST_SIDE = 12
# Thinner volumes are mostly their top and bottom, which binning misplaces.
_FEWEST_SLICES = 8


@dataclass(frozen=True)
class Level:
    """One resolution of a problem.

    Attributes
    ----------
    cycle
        Its preconditioner, still without a penalty.
    binnings
        The steps that lead here from full resolution.
    """

    batch: Batch
    cycle: Cycle
    binnings: tuple[Binning, ...] = ()

    def strength_factor(self, penalty: str) -> float:
        """Return this level's lambda relative to that at full resolution."""
        return math.prod(step.strength_factor(penalty) for step in self.binnings)

    @property
    def place(self) -> str:
        """Where this level is, in words."""
        return f"binned by {2 ** len(self.binnings)}" if self.binnings else "at full size"

    @property
    def rays(self) -> float:
        """The number of full-resolution rays for which one of these stands."""
        return math.prod(step.rays for step in self.binnings)

    def __str__(self) -> str:
        projector, share = self.batch.system.projector, self.batch.system.tally.share
        pixels, rays = (" x ".join(map(str, shape)) for shape in (projector.dims, projector.dimsd))
        return (
            f"{pixels} pixels, {rays} rays, {projector.name}, {self.cycle.name}: "
            f"{share:.2g} pairs an iteration, {memory.readable(self.cycle.nbytes)}"
        )


@dataclass(frozen=True)
class Hierarchy:
    """Levels, the finest first."""

    levels: Sequence[Level]

    @property
    def nbytes(self) -> int:
        """Memory held by the preconditioners."""
        return sum(level.cycle.nbytes for level in self.levels)

    def ascend(
        self,
        solve: Callable[[Level, Array | None], Array],
        first: int = -1,
        start: Array | None = None,
    ) -> Array | None:
        """Solve the binned levels from `first` up, each from the last; return the next start."""
        for level in self.levels[first:0:-1]:
            start = level.binnings[-1].interpolate(solve(level, start), level.batch.system.mask)
        return start

    def __str__(self) -> str:
        return "\n".join(f"level {index}: {level}" for index, level in enumerate(self.levels, 1))


def _work(geometry: Geometry) -> int:
    return math.prod(geometry.dimsd) * max(geometry.dims)


def _coarsest_work(geometry: Geometry, on_gpu: bool) -> float:
    if geometry.ndim == 3:
        return _COARSEST_VOLUME_WORK
    return _COARSEST_WEDGE_WORK if geometry.limited_angle and not on_gpu else _COARSEST_WORK


def _can_bin(geometry: Geometry) -> bool:
    sides = [size for axis, size in enumerate(geometry.dims) if axis != geometry.rotation_axis]
    return (
        min(*sides, geometry.dimsd[-1]) >= 2 * _SHORTEST_SIDE
        and min(geometry.dims) >= _FEWEST_SLICES
    )


def binning_keeps_lambda(dims: tuple[int, ...]) -> bool:
    """Say whether an image is large enough for lambda to be chosen on a binned level."""
    return math.prod(dims) >= _FEWEST_PIXELS


def worth_nesting(geometry: Geometry, rough: bool, on_gpu: bool) -> bool:
    """Say whether a start from a binned scan makes the solve quicker.

    `rough` says that no penalty smooths the image, which makes the filter alone slow.
    """
    if on_gpu:  # The pruned cycle would project on the CPU.
        return max(geometry.dims) >= 2 * _SHORTEST_SIDE
    if not (binning_keeps_lambda(geometry.dims) and _can_bin(geometry)):
        return False
    if geometry.ndim == 3:
        return _work(geometry) > _COARSEST_VOLUME_WORK * (_ROUGH_VOLUME if rough else 1)
    return _work(geometry) >= (_WORTH_NESTING_ROUGH if rough else _WORTH_NESTING)


def _finer_response(level: Level, system: System) -> Response:
    """Return the response of `system` from that of its binned level, for no projection."""
    binning, response = level.binnings[-1], level.cycle.response()
    # Binned pixels are crossed by as many rays a view as fine ones, for twice the length.
    gain = binning.rays / 2 ** (binning.fine.ndim + 1)
    weight = response.weight
    if weight is not None:
        weight = binning.interpolate(weight).clip(weight.min())
    return replace(response, kernel=gain * response.kernel, weight=weight).on(system.planar())


def nest(
    batch: Batch, finest: Cycle | None, wavelet: str, allowed: float, fourier: bool
) -> Hierarchy:
    """Bin until the pruned cycle is cheap. The filter serves above, unless `finest` is given.

    With `fourier`, the levels in between project that way where it is quicker.
    """
    batches, steps, plane = [batch], list[Binning](), batch.system.projector.plane
    geometry, stacked = plane.geometry, batch.data.size > math.prod(plane.dimsd)
    assert geometry is not None
    limit, last = _coarsest_work(geometry, plane.on_gpu), False
    while not last:
        steps.append(Binning(geometry))
        geometry = steps[-1].coarse
        last = _work(geometry) <= limit or not _can_bin(geometry)
        # A binned level only makes a start, so any kernel will do.
        projector = joseph(geometry, plane.dtype)
        if plane.on_gpu and not last and _work(geometry) > _WORTH_THE_GPU:
            projector = regridded(plane, geometry)
        elif fourier and not last and is_quicker(geometry, "linear", stacked):
            projector = Fourier(geometry, plane.dtype)
        batches.append(steps[-1].bin(batches[-1], projector))
    cycles: list[Cycle] = [Filtered(each.system) for each in batches[1:-1]]
    cycles.append(Pruned(batches[-1].system, None, wavelet, allowed))
    binned = [
        Level(each, cycle, tuple(steps[:depth]))
        for depth, (each, cycle) in enumerate(zip(batches[1:], cycles, strict=True), 1)
    ]
    finest = finest or Filtered(batch.system, partial(_finer_response, binned[0], batch.system))
    return Hierarchy([Level(batch, finest), *binned])
