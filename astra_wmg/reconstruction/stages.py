"""Which cheaper scans and projectors a solve goes through before the exact one."""

import math

from ..geometry import Geometry
from ..multigrid.binning import Binning
from ..multigrid.hierarchy import BinnedScan
from ..projectors.base import Projector
from ..projectors.choice import joseph, regridded
from ..projectors.fourier import Fourier
from ..projectors.fourier_merits import is_quicker
from ..projectors.toolbox.cpu import AstraCpu
from .settings import Settings

# The most rays times steps for the pruned cycle, in 2D and 3D; larger scans are binned. W P then
# takes a few tens of MB, or about 40 voxels a side.
_COARSEST_WORK = {2: 5e7, 3: 4e6}
# The filter is slow on a missing wedge, and where no penalty smooths, so there the cycle serves
# this many times as much.
_SLOW_FILTER = 10
# A binned level needs this many pixels along each axis, and slices: thinner volumes are mostly
# their top and bottom, which binning misplaces.
_SHORTEST_SIDE, _FEWEST_SLICES = 12, 8


def _work(geometry: Geometry) -> int:
    return math.prod(geometry.dimsd) * max(geometry.dims)


def can_bin(geometry: Geometry) -> bool:
    """Say whether a scan is large enough to have a binned level."""
    sides = [size for axis, size in enumerate(geometry.dims) if axis != geometry.rotation_axis]
    return (
        min(*sides, geometry.dimsd[-1]) >= 2 * _SHORTEST_SIDE
        and min(geometry.dims) >= _FEWEST_SLICES
    )


def is_large(geometry: Geometry, times: float = 1) -> bool:
    """Say whether a scan is too much work for the pruned cycle, even given `times` as much."""
    return can_bin(geometry) and _work(geometry) > times * _COARSEST_WORK[geometry.ndim]


def nests(geometry: Geometry, settings: Settings, on_gpu: bool) -> bool:
    """Say whether the solve starts from a binned scan."""
    if settings.nested is not None:
        return settings.nested
    if settings.names_cycle or settings.solver != "cg":
        return False
    if settings.penalty == "huber":
        return can_bin(geometry)
    if on_gpu:  # The pruned cycle would project on the CPU.
        return max(geometry.dims) >= 2 * _SHORTEST_SIDE
    # A user's lambda for the identity may be low, and nothing then smooths what no ray sees.
    rough = settings.regularization == 0 or (
        settings.penalty == "identity" and settings.regularization is not None
    )
    return is_large(geometry, _SLOW_FILTER if rough else 1)


def rough_projector(exact: Projector, geometry: Geometry) -> Projector:
    """Return a projector for a binned grid, where any kernel will do."""
    # Smaller scans take hundredths of a second on the CPU, where the transpose is exact.
    if exact.on_gpu and _work(geometry) > _COARSEST_WORK[geometry.ndim]:
        return regridded(exact, geometry)
    return joseph(geometry, exact.dtype)


def binned_scans(exact: Projector, settings: Settings, stacked: bool) -> tuple[BinnedScan, ...]:
    """Bin until the pruned cycle is cheap, unless the solve is quicker without such a start."""
    geometry, scans = exact.geometry, []
    assert geometry is not None
    wedge = geometry.ndim == 2 and geometry.limited_angle and not exact.on_gpu
    times: float = _SLOW_FILTER if wedge else 1
    if settings.penalty == "huber":  # It has no cycle, so only small scans settle its slow modes.
        times = _SLOW_FILTER**-2
    last = not nests(geometry, settings, exact.on_gpu)
    fourier = settings.backend in ("auto", "fourier")
    while not last:
        binning = Binning(geometry)
        geometry = binning.coarse
        last = not is_large(geometry, times)
        projector = joseph(geometry, exact.dtype) if last else rough_projector(exact, geometry)
        if fourier and not (last or projector.on_gpu) and is_quicker(geometry, "linear", stacked):
            projector = Fourier(geometry, exact.dtype)
        scans.append(BinnedScan(binning, projector))
    return tuple(scans)


def fourier_stage(exact: Projector, settings: Settings, stacked: bool) -> Projector | None:
    """Return the Fourier form of a projector, if full size should begin with it."""
    geometry, kernel = exact.geometry, exact.kernel
    assert geometry is not None
    # The pruned cycle needs the projector whose W P it holds, and the footprint of `line` has
    # edges so sharp that its Fourier form is hardly ever accurate enough.
    filtered = nests(geometry, settings, exact.on_gpu) and not settings.names_cycle
    suits = settings.backend == "auto" and kernel != "line" and not isinstance(exact, AstraCpu)
    if settings.backend == "fourier" or (
        filtered and suits and is_quicker(geometry, kernel, stacked)
    ):
        return Fourier(geometry, exact.dtype, kernel or "linear", exact.model)
    return None
