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

# Rays times steps below which the pruned cycle alone was as quick as nesting.
_WORTH_NESTING, _WORTH_NESTING_ROUGH = 8e6, 5e8
# Up to this many pixels, the set-up outweighs the projections.
SMALL_IMAGE = 200**2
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


def _nests(geometry: Geometry, settings: Settings, on_gpu: bool) -> bool:
    if settings.nested is not None:
        return settings.nested
    if settings.names_cycle or settings.solver != "cg":
        return False
    if on_gpu:  # The pruned cycle would project on the CPU.
        return max(geometry.dims) >= 2 * _SHORTEST_SIDE
    if math.prod(geometry.dims) < SMALL_IMAGE or not _can_bin(geometry):
        return False
    # A user's lambda for the identity may be low, and nothing then smooths what no ray sees.
    rough = settings.regularization == 0 or (
        settings.penalty == "identity" and settings.regularization is not None
    )
    if geometry.ndim == 3:
        return _work(geometry) > _COARSEST_VOLUME_WORK * (_ROUGH_VOLUME if rough else 1)
    return _work(geometry) >= (_WORTH_NESTING_ROUGH if rough else _WORTH_NESTING)


def binned_scans(exact: Projector, settings: Settings, stacked: bool) -> tuple[BinnedScan, ...]:
    """Bin until the pruned cycle is cheap, unless the solve is quicker without such a start."""
    geometry, scans = exact.geometry, []
    assert geometry is not None
    limit, last = (
        _coarsest_work(geometry, exact.on_gpu),
        not _nests(geometry, settings, exact.on_gpu),
    )
    fourier = settings.backend in ("auto", "fourier")
    while not last:
        binning = Binning(geometry)
        geometry = binning.coarse
        last = _work(geometry) <= limit or not _can_bin(geometry)
        # A binned level only makes a start, so any kernel will do.
        projector = joseph(geometry, exact.dtype)
        if exact.on_gpu and not last and _work(geometry) > _WORTH_THE_GPU:
            projector = regridded(exact, geometry)
        elif fourier and not last and is_quicker(geometry, "linear", stacked):
            projector = Fourier(geometry, exact.dtype)
        scans.append(BinnedScan(binning, projector))
    return tuple(scans)


def fourier_stage(exact: Projector, settings: Settings, stacked: bool) -> Projector | None:
    """Return the Fourier form of a projector, if full size should begin with it."""
    geometry, kernel = exact.geometry, exact.kernel
    assert geometry is not None
    # The pruned cycle needs the projector whose W P it holds, and the footprint of `line` has
    # edges so sharp that its Fourier form is hardly ever accurate enough.
    filtered = _nests(geometry, settings, exact.on_gpu) and not settings.names_cycle
    suits = settings.backend == "auto" and kernel != "line" and not isinstance(exact, AstraCpu)
    if settings.backend == "fourier" or (
        filtered and suits and is_quicker(geometry, kernel, stacked)
    ):
        return Fourier(geometry, exact.dtype, kernel or "linear", exact.model)
    return None
