"""`max_value='auto'`: find the attenuation of the densest material.

A miniature of the scan is solved between zero and several upper bounds. Its misfit falls steeply
until the bound reaches the densest material, and no further after that. Parts that are too small
for the miniature are looked for in the misfit of a finer scan, before the solve and again after it.
"""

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
from ..runtime.vectors import Array
from .miniature import Miniature
from .samples import Sample

# The miniature has at most this many columns, with a 2D and with a 3D geometry.
_COLUMNS = {2: 100, 3: 40}
# The finer scan is only projected and not solved, so it can have this many.
_FINER_COLUMNS = {2: 300, 3: 100}
# Each round of the search tries this many bounds at once, which narrows their range to a fifth.
_BOUNDS = 4
# After this many rounds, the range is about a percent wide.
_ROUNDS = 3
# A bound explains the data if it leaves at most this many times the least squared misfit.
_NEARLY = 1.5
# Small dense parts are looked for as Gaussian spots of these widths, in pixels.
_SPOT_WIDTHS = (1.3, 2.6)
# The highest spot that noise gives is this many times their median size.
_NOISE_PEAK = 8
# The miniature blurs edges, which gives spots too. For each pixel of that blur, they have up to
# this share of the contrast nearby.
_EDGE_SPOTS = 0.5
# The spots of an edge reach this many pixels from it.
_EDGE_REACH = 5
# A peak of this many times the bound raises it before the solve. Wedges of a uniform measured disc
# reached 1.12.
_RAISES = 1.25
# A peak of this many times the bound gets a warning after the solve. Those wedges reached 1.09.
_WARNS = 1.15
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


class _Bending:
    """The curves against beam hardening that keep the data's sum, as unknowns of a bounded solve.

    Attributes
    ----------
    mixes
        For each bound, the weights of the first three powers that fitted the last misfit best.
    """

    mixes: Array

    def __init__(self, miniature: Miniature, peak: float) -> None:
        powers = (miniature.data.reshape(-1, 1) / peak).astype(float) ** [1, 2, 3]
        self._bends = _BENDS - np.outer([1, 0, 0], (powers @ _BENDS).sum(0) / powers[:, 0].sum())
        roots = np.sqrt(miniature.system.weigh(np.ones_like(miniature.data))).reshape(-1, 1)
        self._changes = (peak * roots * (powers @ self._bends)).astype(np.float32)
        self._basis, self._triangle = np.linalg.qr(self._changes)

    def eliminate(self, misfit: Array) -> Array:
        """Return what is left of each bound's misfit under the curve that suits it best."""
        parts = -misfit.reshape(-1, misfit.shape[-1]).T @ self._basis
        amounts = np.transpose([scipy.optimize.nnls(self._triangle, each)[0] for each in parts])
        self.mixes = np.eye(3)[0] + (self._bends @ amounts).T
        return misfit + (self._changes @ amounts.astype(np.float32)).reshape(misfit.shape)


def find_knee(
    samples: Sequence[Sample], margin: Widths, tally: Tally, peak: float | None = None
) -> Knee | None:
    """Return the lowest bound that explains the data, or None if their sum is not positive.

    The search runs from the mean value that the data call for up to the peak of an image without
    an upper bound. With the `peak` of the data, the curve for beam hardening is fitted along.
    """
    pyramids = [each.pyramid for each in samples]
    miniature = Miniature.of(pyramids, _COLUMNS[len(margin)], tally).widened(margin)
    counted = miniature.system.weigh(np.ones_like(miniature.data)) > 0
    low = float(miniature.data.sum(dtype=float) / ((miniature.chords * counted).sum() or 1))
    if low <= 0:
        return None
    curves = _Bending(miniature, peak) if peak else None

    def solve(bounds: Array, start: Array, bending: _Bending | None) -> tuple[Array, Array, Array]:
        """Return the squared misfit, the mix of powers and the image for each bound."""
        eliminate = bending.eliminate if bending else np.asarray
        images, misfit = miniature.solve_below(bounds, start, eliminate)
        mixes = bending.mixes if bending else np.tile(np.eye(3)[0], (len(bounds), 1))
        return np.square(misfit, dtype=float).reshape(-1, len(bounds)).sum(axis=0), mixes, images

    start = np.zeros(1, np.float32)
    (least,), (mix,), images = solve(np.array([np.inf]), start, curves)
    high, misfit = max(float(images.max()), low), least
    for _ in range(_ROUNDS):
        edges = np.geomspace(low, high, _BOUNDS + 2)
        misfits, mixes, images = solve(edges[1:-1], start, curves)
        least = min(least, misfits.min())
        first = int(np.argmax([*(misfits <= _NEARLY * least), True]))
        low, high = edges[first : first + 2]
        if first < _BOUNDS:
            misfit, mix = misfits[first], mixes[first]
        start = images[..., min(first, _BOUNDS - 1), None]
    unbent = solve(np.array([high]), start, None)[0][0] if curves else misfit
    return Knee(float(high), mix, float(misfit / unbent) if unbent else 1.0, start[..., 0])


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
    coarse = 2 ** len(sample.pyramid.miniature(_COLUMNS[len(margin)])[0])
    finer = Miniature.of([sample.pyramid], _FINER_COLUMNS[len(margin)], tally).widened(margin)
    system, fine = finer.system, finer.scale
    # Both grids have the corner of the user's grid just inside their margins.
    before, after = (np.ceil(np.divide(margin, factor)) - 0.5 for factor in (coarse, fine))
    zoom = np.full(len(margin), fine / coarse)
    start = scipy.ndimage.affine_transform(
        image, np.diag(zoom), before - zoom * after, system.dims, order=1, mode="nearest"
    )[..., None]
    wanted = start + _missing_spots(Cycle(system), finer.data - system.forward(start))
    contrast = scipy.ndimage.morphological_gradient(start, 2 * _EDGE_REACH + 1)
    clear = wanted > _RAISES * level + _EDGE_SPOTS * (coarse / fine - 1) * contrast
    return float(wanted[clear & seen_by_all(finer.geometry)[..., None]].max(initial=0))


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
