"""Filtered back projection of some views onto some slices.

    x = sum over views of weight / depth^2 * (filter * (cosine * view)) at the pixel's shadow

In a cone beam that is the method of Feldkamp, Davis and Kress 1984, doi:10.1364/JOSAA.1.000612.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..geometry import Geometry, from_index_space
from ..projectors.fourier import Fourier
from ..projectors.fourier_merits import is_quicker
from ..projectors.native.smearing import smear
from ..runtime.vectors import Array
from .filters import convolved
from .flattening import flat_scan, flattened
from .weights import Turn, find_turn, ray_shares, sides

Taps = Callable[[int], Array]
_ALL = slice(None)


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
    if geometry.divergent or not is_quicker(geometry, "strip"):
        smear(data, geometry, out)
        return
    # The transpose weighs by a pixel's area over the distance between rays.
    data *= 1 / (2 * gains * float(geometry.spacing[1:].prod()))
    transpose = Fourier(geometry, data.dtype, "strip").back
    for sinogram, image in zip(data, out, strict=True):
        image += transpose(np.ascontiguousarray(sinogram)[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Filtering:
    """What a filtered back projection needs to know of the whole scan.

    Attributes
    ----------
    taps
        The filter for a number of columns, with one row for all views or one for each.
    shares
        The radians for which each ray stands, by view and column.
    centre
        Where the rotation axis is.
    padding
        The columns that are added at each side of an offset detector.
    """

    taps: Taps
    shares: Array
    centre: Array
    padding: tuple[int, int]

    @classmethod
    def of(cls, geometry: Geometry, taps: Taps, even: bool) -> "Filtering":
        """Describe a scan, or refuse it. With `even`, every ray counts alike."""
        turn, views = find_turn(geometry), geometry.dimsd[-2]
        if even:
            return cls(taps, np.full((views, 1), np.pi / views, np.float32), turn.centre, (0, 0))
        return cls(taps, ray_shares(turn), turn.centre, _padding(turn))

    def add(self, data: Array, geometry: Geometry, out: Array, views: slice = _ALL) -> None:
        """Add to `out` the image of some `views`, which as (rows, views, columns) are `data`."""

        def own_taps(columns: int) -> Array:
            return each[views] if len(each := self.taps(columns)) > 1 else each

        _back_project(data * self.shares[views], geometry, self.centre, self.padding, own_taps, out)
