"""Filtered back projection of some views onto some slices.

    x = sum over views of weight / depth^2 * (filter * (cosine * view)) at the pixel's shadow

In a cone beam that is the method of Feldkamp, Davis and Kress 1984, doi:10.1364/JOSAA.1.000612.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from ..geometry import Geometry
from ..projectors.fourier import Fourier
from ..projectors.fourier_merits import is_quicker
from ..projectors.native.smearing import smear
from ..runtime.vectors import Array
from .filters import FINER, convolved
from .flattening import flat_scan, flattened
from .truncation import continued, overhangs
from .weights import find_turn, in_rows, ray_shares, share_shifts, sides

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
    steps = np.stack([first - source, across, up], axis=1)
    pulls, products = np.einsum("vka,va->vk", steps[..., 1:], toward), steps @ steps.swapaxes(1, 2)
    if all(np.ptp(each, axis=0).max() < 1e-6 * np.abs(each).max() for each in (pulls, products)):
        pulls, products = pulls[:1], products[:1]  # On a circle, all views are alike.
    pull, square = pulls.T.astype(np.float32)[..., None], products.T.astype(np.float32)[..., None]
    rows = rows[:, None, None]
    level = square[0, 0] + columns * (2 * square[0, 1] + columns * square[1, 1])
    squares = level + rows * (2 * (square[0, 2] + columns * square[1, 2]) + rows * square[2, 2])
    return np.abs(pull[0] + columns * pull[1] + rows * pull[2]) / np.sqrt(squares)


def _padded(geometry: Geometry, padding: tuple[int, int]) -> Geometry:
    """Return the scan with more columns at each side of its detector."""
    dimsd = (*geometry.dimsd[:-1], geometry.dimsd[-1] + sum(padding))
    vectors = geometry.touching((dimsd[-1] - 1) / 2 - padding[0])
    vectors[:, 1] -= padding[0] * vectors[:, 2]
    return geometry.with_rays(vectors, dimsd)


def _back_project(
    data: Array, geometry: Geometry, extra: int, centre: Array, taps: Taps, out: Array
) -> None:
    """Add the filtered back projection of some weighted views to `out`.

    The `extra` columns at each side are guesses, which only the filter reads.
    """
    first, last = extra, data.shape[2] - 1 - extra
    if geometry.cylinder:
        curved, geometry = geometry, flat_scan(geometry)
        data = flattened(data, curved, geometry)
        ends = curved.points(0, np.array([first, last]))[0]
        low, high = (geometry.pixels_of(each)[0, 1] for each in ends)
        first, last = max(math.floor(low), 0), math.ceil(high)
    gains = _gains(geometry, centre)
    data = convolved(data * gains, taps(data.shape[2]))
    data[..., :first] = data[..., last + 1 :] = 0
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
        The radians for which each ray of the middle row stands, by view and column.
    shifts
        By how many columns those shares move in each detector row, if it is rolled.
    centre
        Where the rotation axis is.
    reaches
        How many columns the first and the last one lie from the axis.
    blur
        The deviation, in rows, of the blur that suits finer rows to the slices.
    """

    taps: Taps
    shares: Array
    shifts: Array | None
    centre: Array
    reaches: tuple[float, float]
    blur: float

    @classmethod
    def of(cls, geometry: Geometry, taps: Taps, used: Array) -> "Filtering":
        """Describe a scan of which some views are `used`, or refuse it."""
        turn, rows = find_turn(geometry), geometry.shadow[0]
        low, high, pitch = sides(turn)
        rising = turn.offsets[0, -1] > turn.offsets[0, 0]
        reaches = (-low / pitch, high / pitch) if rising else (high / pitch, -low / pitch)
        blur = math.sqrt((rows**2 - 1) / 6) if geometry.ndim == 3 and rows > FINER else 0.0
        return cls(taps, ray_shares(turn, used), share_shifts(turn), turn.centre, reaches, blur)

    @property
    def halo(self) -> int:
        """The number of rows around those of a slab that the blur reads."""
        return math.ceil(3 * self.blur)

    def add(
        self, data: Array, geometry: Geometry, out: Array, rows: slice = _ALL, views: slice = _ALL
    ) -> None:
        """Add to `out` the image of some `rows` and `views`, whose data are given."""

        def own_taps(columns: int) -> Array:
            return each[views] if len(each := self.taps(columns)) > 1 else each

        if self.blur:
            data = scipy.ndimage.gaussian_filter1d(
                data, self.blur, axis=0, mode="nearest", radius=self.halo
            )
        shares, widths = self.shares[views], overhangs(data, self.reaches)
        data = data * (shares if self.shifts is None else in_rows(shares, self.shifts[rows]))
        columns = data.shape[2]
        # These centre an offset detector, and the filter spreads the data into them.
        before, after = (int(min(max(self.reaches) - each, columns)) for each in self.reaches)
        step = max(columns // 8, 1)  # Few lengths of the filter are needed then.
        extra = math.ceil(int(widths.max()) / step) * step
        if any(padding := (before + extra, after + extra)):
            data = continued(data, widths, self.reaches, padding)
            geometry = _padded(geometry, padding)
        _back_project(data, geometry, extra, self.centre, own_taps, out)
