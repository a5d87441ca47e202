"""`fbp`: filtered back projection, and FDK for a cone beam.

    x = sum over views of weight / depth^2 * (filter * (cosine * view)) at the pixel's shadow

In a cone beam that is the method of Feldkamp, Davis and Kress 1984, doi:10.1364/JOSAA.1.000612.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from ..analytic.filters import check_window, convolved, named_taps
from ..analytic.flattening import flat_scan, flattened
from ..analytic.weights import Turn, find_turn, ray_shares, sides
from ..geometry import Geometry, from_astra, from_index_space
from ..projectors.fourier import Fourier
from ..projectors.fourier_merits import is_quicker
from ..projectors.native.smearing import smear
from ..runtime.vectors import Array
from .cuts import rays_through
from .outputs import output_for
from .problem import Arrays, Problem, make_problem

# The voxels of a slab, unless it has only the fewest slices, and the readings filtered at once.
_SLAB, _FEWEST_SLICES, _READINGS = 2**26, 32, 2**24

Taps = Callable[[int], Array]


def _gains(geometry: Geometry, centre: Array) -> Array:
    """Return the factor on each ray with which the filter and `smear` give the image's unit."""
    source, first, across, up = (geometry.vectors * geometry.spacing).transpose(1, 0, 2)
    if not geometry.divergent:
        spread = np.abs(across[:, 1] * source[:, 2] - across[:, 2] * source[:, 1])
        return (np.hypot(source[:, 1], source[:, 2]) / (2 * spread))[:, None].astype(np.float32)
    rows, _, columns = (np.arange(size, dtype=np.float32) for size in geometry.detector)
    normal = np.cross(across, up)
    depth = np.abs(((first - source) * normal).sum(axis=1)) / np.linalg.norm(normal, axis=1)
    toward = (centre - source[:, 1:]) / (2 * depth * np.linalg.norm(across, axis=1))[:, None]
    start, across, up, toward = (
        each.T.astype(np.float32)[..., None] for each in (first - source, across, up, toward)
    )
    z, y, x = (start + columns * across)[:, None] + rows[:, None, None] * up[:, None]
    return np.abs(y * toward[0] + x * toward[1]) / np.sqrt(z * z + y * y + x * x)


def _padding(turn: Turn) -> tuple[int, int]:
    """Return the columns that centre an offset detector. The filter spreads the data into them."""
    low, high, pitch = sides(turn)
    extra = min(int(abs(low + high) / pitch), turn.offsets.shape[1])
    rising = turn.offsets[0, -1] > turn.offsets[0, 0]
    return (extra, 0) if (low + high > 0) == rising else (0, extra)


def _back_project(
    data: Array, geometry: Geometry, centre: Array, padding: tuple[int, int], taps: Taps, out: Array
) -> None:
    """Add the filtered back projection of some weighted views to `out`."""
    if any(padding):
        data = np.pad(data, ((0, 0), (0, 0), padding))
        vectors = geometry.touching((data.shape[2] - 1) / 2 - padding[0])
        vectors[:, 1] -= padding[0] * vectors[:, 2]
        dimsd = (*geometry.dimsd[:-1], data.shape[2])
        geometry = from_index_space(
            geometry.dims, dimsd, geometry.divergent, vectors, geometry.spacing, geometry.radii
        )
    if geometry.cylinder:
        curved, geometry = geometry, flat_scan(geometry)
        data = flattened(data, curved, geometry)
    gains = _gains(geometry, centre)
    data = convolved(data * gains, taps(data.shape[2]))
    if not is_quicker(geometry, "strip"):
        smear(data, geometry, out)
        return
    # The transpose weighs by a pixel's area over the distance between rays.
    data *= 1 / (2 * gains * float(geometry.spacing[1:].prod()))
    transpose = Fourier(geometry, data.dtype, "strip").back
    for sinogram, image in zip(data, out, strict=True):
        image += transpose(np.ascontiguousarray(sinogram)[..., None])[..., 0]


def filtered_back_projection(problem: Problem, out: Any, taps: Taps, even: bool = False) -> None:
    """Write the image to `out`, slab by slab. `taps` gives the filter for a number of columns.

    With `even`, every ray counts alike, as in ASTRA without ShortScan.
    """
    geometry, views = problem.geometry, int(problem.geometry.detector[1])
    turn = find_turn(geometry)
    shares = np.full((views, 1), np.pi / views, np.float32) if even else ray_shares(turn)
    padding = (0, 0) if even else _padding(turn)
    if geometry.ndim == 2:
        count = problem.slices or 1
        for first in range(0, count, step := max(1, _READINGS // math.prod(geometry.dimsd))):
            part = problem.part(slice(first, first + step))
            images = np.zeros((part.slices or 1, *geometry.dims), np.float32)
            data = np.moveaxis(part.read_data()[0], -1, 0) * shares
            _back_project(data, geometry, turn.centre, padding, taps, images)
            if problem.slices is None:
                out[...] = images[0]
            else:
                out[first : first + step] = images
        return

    def some_taps(chosen: slice, columns: int) -> Array:
        return each[chosen] if len(each := taps(columns)) > 1 else each

    thickness = max(_SLAB // math.prod(geometry.dims[1:]) // _FEWEST_SLICES, 1) * _FEWEST_SLICES
    for bottom in range(0, geometry.dims[0], thickness):
        slices = slice(bottom, min(bottom + thickness, geometry.dims[0]))
        rows = rays_through(geometry, slices, (0, 0, 0))[0]
        images = np.zeros((slices.stop - bottom, *geometry.dims[1:]), np.float32)
        step = max(1, _READINGS // 4 // ((rows.stop - rows.start) * geometry.dimsd[2]))
        for chosen in (slice(first, first + step) for first in range(0, views, step)):
            part = problem.slab(slices, rows, chosen)
            data = part.read_data()[0][..., 0] * shares[chosen]
            own = partial(some_taps, chosen)
            _back_project(data, part.geometry, turn.centre, padding, own, images)
        out[slices] = images


def fbp(
    sinogram: Any,
    proj_geom: Mapping[str, Any],
    vol_geom: Mapping[str, Any],
    filter: str = "ram-lak",
    *,
    out: Any = None,
) -> Any:
    """Reconstruct by filtered back projection; in a cone beam, by the FDK method.

    Views are weighed by the angle that they stand for, and lines that were measured twice count
    once. So uneven angles, short scans and offset detectors need no option.

    Parameters
    ----------
    sinogram : array
        Line integrals, as for `reconstruct`. It may be on disk, and is never changed.
    proj_geom, vol_geom : dict
        From ``astra.create_proj_geom`` and ``astra.create_vol_geom``.
    filter : str
        One of ASTRA's, such as 'ram-lak', 'shepp-logan', 'cosine', 'hamming' or 'hann'.
    out : array, optional
        A floating-point array that receives the image, slab by slab.

    Returns
    -------
    array
        The image in float32, or `out`.

    Raises
    ------
    ValueError
        For wrong shapes, NaN or inf, or a scan that does not turn about z on one level.

    Examples
    --------
    >>> import astra, astra_wmg, numpy as np
    >>> proj_geom = astra.create_proj_geom("parallel", 1, 64, np.arange(90) * np.pi / 90)
    >>> disc = 2 * np.sqrt(np.maximum(20**2 - (np.arange(64) - 31.5) ** 2, 0))
    >>> image = astra_wmg.fbp(np.tile(disc, (90, 1)), proj_geom, astra.create_vol_geom(64))
    >>> round(float(image[32, 32]), 1)
    1.0
    """
    problem = make_problem(from_astra(proj_geom, vol_geom), Arrays(sinogram))
    taps = cache(partial(named_taps, filter))
    check_window(str(filter).lower(), taps(problem.geometry.dimsd[-1]))
    image, target = output_for(out, problem.dims, sinogram)
    filtered_back_projection(problem, target, taps)
    return image
