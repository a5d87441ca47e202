"""`max_value='auto'`: find the attenuation of the densest material.

A miniature of the scan is solved between zero and several upper bounds. Its misfit falls steeply
until the bound reaches the densest material, and no further after that. Parts that are too small
for the miniature are looked for in the misfit of a finer scan, before the solve and again after it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..geometry.extent import Widths, seen_by_all
from ..inputs.settings import Settings
from ..multigrid.cycles.base import Cycle
from ..objective.system import Tally
from ..runtime import status
from ..runtime.devices import HOST
from ..runtime.notes import Note
from ..runtime.vectors import Array, ratio
from .samples import Sample, miniature_system

# The miniature has at most this many columns, with a 2D and with a 3D geometry, and the finer scan
# has that many.
_COLUMNS, _FINER_COLUMNS = {2: 100, 3: 40}, {2: 300, 3: 100}
# Each round of the search tries this many bounds at once, with that many steps of FISTA.
_ROUNDS, _BOUNDS, _STEPS = 3, 4, 100
# A bound explains the data if it leaves at most this many times the least squared misfit.
_NEARLY = 1.5
# Small dense parts are looked for as Gaussian spots of these widths, in pixels. The highest spot
# that noise gives is that many times their median size.
_SPOT_WIDTHS, _NOISE_PEAK = (1.3, 2.6), 8
# The miniature blurs edges, which gives spots too. For each pixel of that blur, they have up to
# this share of the contrast that lies within that many pixels.
_EDGE_SPOTS, _EDGE_REACH = 0.5, 5
# A peak of this many times the bound raises it before the solve, and one of that many gets a
# warning after it. Wedges of a uniform measured disc reached 1.12 and 1.09.
_RAISES, _WARNS = 1.25, 1.15
# A part that is smaller than the spots is denser than it seems, so it gets this much room.
_HEADROOM = 1.5
# Every curve that bends upward, as hardening needs, is the data plus positive multiples of these
# two mixes of their first three powers.
_BENDS = np.array([[0, 0, 1], [0, 1, -0.5]]).T


class Knee(NamedTuple):
    """The lowest bound that explains the data.

    Attributes
    ----------
    mix
        The weights of the first three powers of the data over their peak that fit best with it.
    change
        The squared misfit with that mix, over the one of the data as they are.
    images
        The miniatures' images, along a last axis.
    """

    level: float
    mix: Array
    change: float
    images: Array


class _BoundedFit:
    """Solves the miniatures of some slices, or of one volume, for several upper bounds at once.

    With a `peak` of the data, a curve for beam hardening that keeps their sum is fitted too.
    """

    def __init__(
        self, samples: Sequence[Sample], margin: Widths, tally: Tally, peak: float | None
    ) -> None:
        columns = _COLUMNS[len(margin)]
        scans = [miniature_system(each, columns, margin, tally) for each in samples]
        plain = scans[0][0]
        self._projector, self._tally = plain.projector, plain.tally
        # The axes after the rays or the pixels are the slices and the bounds.
        self._data = np.stack([data for _, data in scans], axis=-2)
        self._roots = np.sqrt(np.stack([s.weigh(np.ones_like(d)) for s, d in scans], axis=-2))
        chords = self._forward(np.ones((*plain.dims, len(scans), 1), np.float32))
        self._step = ratio(np.ones(1), self._back(self._roots**2 * chords)).astype(np.float32)
        # No image below this value can give the data.
        self.lowest = float(self._data.sum(dtype=float) / ((chords * (self._roots > 0)).sum() or 1))
        self.start = np.zeros_like(self._step)
        self._bends, self._mixes = np.zeros((self._data.size, 0), np.float32), np.zeros((3, 0))
        if peak:
            powers = (self._data.reshape(-1, 1) / peak).astype(float) ** [1, 2, 3]
            self._mixes = _BENDS - np.outer(
                [1, 0, 0], (powers @ _BENDS).sum(0) / powers[:, 0].sum()
            )
            bends = peak * self._roots.reshape(-1, 1) * (powers @ self._mixes)
            self._bends = bends.astype(np.float32)

    def _count(self, batch: Array) -> Array:
        self._tally.scaled(math.prod(batch.shape[-2:])).add()
        return batch.reshape(*batch.shape[:-2], -1)

    def _forward(self, images: Array) -> Array:
        data = self._projector.forward(self._count(images))
        return data.reshape(*data.shape[:-1], *images.shape[-2:])

    def _back(self, data: Array) -> Array:
        images = self._projector.back(self._count(data))
        return images.reshape(*images.shape[:-1], *data.shape[-2:])

    def solve(self, bounds: Array, bent: bool = True) -> tuple[Array, Array, Array]:
        """Return the squared misfit, the mix of powers and the image for each bound."""
        bends, upper = self._bends if bent else self._bends[:, :0], bounds.astype(np.float32)
        (basis, triangle), amounts = np.linalg.qr(bends), np.zeros((bends.shape[1], len(bounds)))
        images = ahead = np.minimum(self.start, upper)
        for step in range(_STEPS):
            misfit = self._roots * (self._forward(ahead) - self._data)
            if bends.size:
                parts = misfit.reshape(-1, len(bounds)).T @ basis
                amounts = np.transpose([scipy.optimize.nnls(triangle, each)[0] for each in parts])
                misfit -= (bends @ amounts.astype(np.float32)).reshape(misfit.shape)
            moved = np.clip(ahead - self._step * self._back(self._roots * misfit), 0, upper)
            images, ahead = moved, moved + step / (step + 3) * (moved - images)
        mixes = np.eye(3)[0] + (self._mixes[:, : len(amounts)] @ amounts).T
        return np.square(misfit, dtype=float).reshape(-1, len(bounds)).sum(axis=0), mixes, images


def find_knee(
    samples: Sequence[Sample], margin: Widths, tally: Tally, peak: float | None = None
) -> Knee | None:
    """Return the lowest bound that explains the data, or None if their sum is not positive.

    With the `peak` of the data, the curve for beam hardening is fitted along with it.
    """
    fit = _BoundedFit(samples, margin, tally, peak)
    if fit.lowest <= 0:
        return None
    (least,), (mix,), images = fit.solve(np.array([np.inf]))
    low, high, misfit = fit.lowest, max(float(images.max()), fit.lowest), least
    for _ in range(_ROUNDS):
        edges = np.geomspace(low, high, _BOUNDS + 2)
        misfits, mixes, images = fit.solve(edges[1:-1])
        least = min(least, misfits.min())
        first = int(np.argmax([*(misfits <= _NEARLY * least), True]))
        low, high = edges[first : first + 2]
        if first < _BOUNDS:
            misfit, mix = misfits[first], mixes[first]
        fit.start = images[..., min(first, _BOUNDS - 1), None]
    unbent = fit.solve(np.array([high]), bent=False)[0][0] if peak else misfit
    return Knee(float(high), mix, float(misfit / unbent) if unbent else 1.0, fit.start[..., 0])


def _band_pass(images: Array, width: float) -> Array:
    """Return the difference of two Gaussian blurs of a batch."""
    widths = np.array([width] * (images.ndim - 1) + [0])
    near, far = (scipy.ndimage.gaussian_filter(images, k * widths, mode="constant") for k in (1, 2))
    return near - far


def _missing_spots(cycle: Cycle, misfit: Array) -> Array:
    """Return, for each pixel, the height of a round spot there that the misfit calls for.

    This is a matched filter, so it holds for any range of angles. What noise can give is taken off.
    """
    system, kernel = cycle.system, cycle.response().kernel[..., None]
    pull = HOST.put(system.focused(system.back(misfit)))
    pull = pull.reshape(*pull.shape[: kernel.ndim - 1], -1)
    squares = sum(np.ix_(*((np.arange(size) - size // 2) ** 2 for size in kernel.shape)))
    heights = np.zeros_like(pull)
    for width in _SPOT_WIDTHS:
        echo = np.vdot(_band_pass(np.exp(-squares / (2 * width**2)), width), kernel)
        if echo > 0:
            found = _band_pass(pull, width) / float(echo)
            heights = np.maximum(heights, found - _NOISE_PEAK * np.median(np.abs(found)))
    return heights


def clipped_peak(cycle: Cycle, images: Array, misfit: Array, bound: float) -> float | None:
    """Return how high a part that a bound clearly clips would go, if there is one."""
    spots = _missing_spots(cycle, misfit)
    peak = float((HOST.put(cycle.system.focused(images)).reshape(spots.shape) + spots).max())
    return peak if peak > _WARNS * bound else None


def _finer_peak(sample: Sample, image: Array, level: float, margin: Widths, tally: Tally) -> float:
    """Return how high a finer scan takes the parts of a miniature that clearly exceed a level.

    The result is 0 if there are none.
    """
    coarse, fine = (
        2 ** len(sample.pyramid.miniature(columns[len(margin)])[0])
        for columns in (_COLUMNS, _FINER_COLUMNS)
    )
    system, data = miniature_system(sample, _FINER_COLUMNS[len(margin)], margin, tally)
    assert system.projector.geometry is not None
    # Both grids have the corner of the user's grid just inside their margins.
    before, after = (np.ceil(np.divide(margin, factor)) - 0.5 for factor in (coarse, fine))
    zoom = np.full(len(margin), fine / coarse)
    start = scipy.ndimage.affine_transform(
        image, np.diag(zoom), before - zoom * after, system.dims, order=1, mode="nearest"
    )[..., None]
    wanted = start + _missing_spots(Cycle(system), data - system.forward(start))
    contrast = scipy.ndimage.morphological_gradient(start, 2 * _EDGE_REACH + 1)
    clear = wanted > _RAISES * level + _EDGE_SPOTS * (coarse / fine - 1) * contrast
    return float(wanted[clear & seen_by_all(system.projector.geometry)[..., None]].max(initial=0))


def find_bound(
    samples: Sequence[Sample], margin: Widths, settings: Settings, tally: Tally
) -> tuple[float | None, Note]:
    """Return an upper bound for the image, or None if the data show no material."""
    status.stage("looking for the densest material")
    if not (knee := find_knee(samples, margin, tally)):
        return None, Note("upper bound", "No upper bound is set, since the data show no material.")
    miniatures = zip(samples, np.moveaxis(knee.images, -1, 0), strict=True)
    peak = max(_finer_peak(*each, knee.level, margin, tally) for each in miniatures)
    bound, why = knee.level, "the attenuation of the densest material"
    finer = "shows no part that is clearly denser"
    if peak:
        bound, finer = _HEADROOM * peak, f"calls for small parts of up to {peak:.4g}"
        why = f"which leaves room for small parts that are denser than the bulk's {knee.level:.3g}"
    bound = float(f"{bound:.4g}")
    return bound, Note(
        "upper bound",
        f"The image is clipped at {bound:g}, {why}. An inclusion that is denser, but too small "
        "or too faint for these views to show, is clipped too. Leave out "
        f"{settings.option('max_value')} to look for one.",
        f"A binned scan is explained by values up to {knee.level:.4g}, and a finer one {finer}.",
    )
