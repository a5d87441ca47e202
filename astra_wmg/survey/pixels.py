"""Tell data that were simulated on the grid's own pixels from those of a real object.

Both can have the same spectra. But the former favour that grid over one that lies half a pixel
aside, and a real object favours neither.
"""

import math

import numpy as np
import scipy

from ..geometry import Geometry, from_astra
from ..geometry.dicts import volume_dict, window
from ..geometry.extent import in_plane
from ..multigrid.cycles.pruned import Pruned
from ..objective.batch import Batch
from ..objective.system import System
from ..projectors.choice import regridded
from ..projectors.native.choice import joseph
from ..runtime.notes import Decision
from ..runtime.vectors import Array, ratio
from ..solvers.cg import CG
from .miniature import ROUGH_ITERATIONS

# A grid with no longer side has too few waves to count, so it is solved instead.
_SMALL = 80
# So is one slice of a stack that has this many, since that then adds at most a third.
_THICK = 24
# Those solves use this lambda, in diagonals. It is low, so that they fit all that they can.
_LAMBDA = 0.003
# No real object fitted one grid better than the other by more than this factor.
_FAVOURED = 2
# Of a larger grid, a strip of this many pixels is looked at, since that has enough waves.
_PIXELS = 2**16
# Waves of more cycles per pixel than this are near enough to the limit to have a strong alias.
_NEAR_LIMIT = 0.4
# Real objects, round ones too, stayed below this many times the spread of chance.
_CLEARLY = 4


def _resized(geometry: Geometry, before: Array, after: Array) -> Geometry:
    """Return the scan with more pixels before and after each axis; halves shift the grid."""
    low, high = window(geometry.vol_geom, geometry.dims)
    down, up = (np.pad(each, (3 - geometry.ndim, 0)) * geometry.spacing for each in (before, after))
    dims = tuple(map(round, before + after + geometry.dims))
    return from_astra(geometry.proj_geom, volume_dict(dims, low - down[::-1], high + up[::-1]))


def _by_misfit(batch: Batch, half: Array, allowed: float) -> Decision[float | None]:
    """Solve on both grids."""
    own, misfits = batch.system.projector.model, []
    for projector in (own, regridded(own, _resized(batch.geometry, half, half))):
        system = System(projector, batch.system.weights, tally=batch.system.tally)
        cycle = Pruned(system, None, "haar", allowed, is_brief=True)
        solver = CG(cycle.penalised(0, _LAMBDA * cycle.data_diagonal()))
        solver.solve(batch.data, ROUGH_ITERATIONS)
        misfits.append(solver.cost[-1] ** 2)
    gain = misfits[1] / (misfits[0] or math.inf)
    bound = misfits[0] / np.subtract(*batch.system.shape) if gain > _FAVOURED else None
    return Decision(bound, f"a grid half a pixel aside leaves {gain:.2g} times the squared misfit")


def _by_aliases(batch: Batch, half: Array) -> Decision[float | None]:
    """Back-project onto both grids.

    The spectrum of an image of pixels repeats itself, so near the grid's limit each wave is in
    phase with its alias. The two add up on the same grid, and cancel on the other.
    """
    geometry, system, axes = batch.geometry, batch.system, in_plane(batch.geometry)
    detail = scipy.ndimage.convolve1d(batch.data, [1, -2, 1], axis=-2, mode="nearest")
    if system.weights is not None:
        detail *= scipy.ndimage.minimum_filter1d(system.weights > 0, 3, axis=-2)
    # All views count alike, or one that looks along a straight edge would decide.
    detail = ratio(detail, np.linalg.norm(detail.astype(float), axis=-2, keepdims=True))
    detail = detail.astype(system.dtype, copy=False)
    axis, cut = geometry.rotation_axis or 0, np.zeros(geometry.ndim)
    spare = geometry.dims[axis] * max(1 - _PIXELS / math.prod(geometry.dims), 0)
    cut[axis] = -(int(spare) // 2)
    grids = (_resized(geometry, cut + shift, cut - shift) for shift in (0, half))
    images = (joseph(grid, system.dtype).back(detail)[..., 0] for grid in grids)
    own, aside = (np.abs(scipy.fft.fftn(image, axes=axes)) ** 2 for image in images)
    waves = np.abs(np.meshgrid(*map(np.fft.fftfreq, own.shape), indexing="ij"))[axes]
    # Within a few waves of the grid's axes, the detector's own pixels line up with it.
    near = (waves.max(axis=0) > _NEAR_LIMIT) & (waves.min(axis=0) * max(own.shape) > 3)
    gains = ratio(own - aside, scipy.ndimage.uniform_filter(own + aside, 5, mode="wrap"))[near]
    # Slices repeat each other's chance agreements, so only the waves of one count.
    count = near.mean() * math.prod(sorted(np.take(own.shape, axes))[-2:])
    count = min(count, math.prod(geometry.dimsd[-2:]))  # No more are independent than rays.
    gain = gains.sum() / (gains.size or 1)
    bound = math.inf if gain * count**0.5 > _CLEARLY else None
    return Decision(
        bound, f"the finest detail is {gain:z.0%} stronger on the grid than half a pixel aside"
    )


def pixel_noise(
    batch: Batch, noiseless: bool, slices: int, allowed: float
) -> Decision[float | None]:
    """Bound the variance of the noise in a batch of one, if it was made of the grid's pixels.

    Solves of more than a strip's pixels are spent only on data that look `noiseless`. The batch
    stands for so many `slices`.
    """
    geometry, (rays, pixels) = batch.geometry, batch.system.shape
    # Along the axis, every view would favour slices that line up with the detector's rows.
    half = np.isin(range(geometry.ndim), in_plane(geometry)) / 2
    # Any grid fits as many rays as it has pixels.
    solves = max(geometry.dims) <= _SMALL and (noiseless or pixels <= _PIXELS)
    # Only solves see a box that lines up with the grid.
    solves |= noiseless and pixels <= _PIXELS and slices >= _THICK
    solves &= rays > pixels
    bound, reason = _by_misfit(batch, half, allowed) if solves else _by_aliases(batch, half)
    what = "are those of a real object" if bound is None else "were simulated on these very pixels"
    return Decision(bound, f"The data {what}, since {reason}.")
