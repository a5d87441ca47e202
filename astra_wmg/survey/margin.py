"""`Margin`: see matter outside the grid in the data, and find the grid that holds it.

A look at the rays that graze or miss the grid, or end the detector, clears most scans. The others
are solved in miniature on wider and wider grids. Where the detector cuts the object off, the data
fit any grid that is wide enough, but one too narrow makes the middle sag and one too wide makes it
bulge. So the search ends where the middle's values gather most tightly.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ..geometry import Geometry
from ..geometry.axis import has_steady_axis
from ..geometry.extent import Widths, field_radius, in_plane, reach, widening_axes, with_length
from ..inputs.problem import Problem
from ..inputs.rows import read_rows
from ..multigrid.binning import binnings
from ..objective.system import Tally
from ..objective.widening import open_sides
from ..runtime.notes import Decision
from ..runtime.vectors import Array, dot, ratio
from .length import goes_on
from .miniature import ROUGH_ITERATIONS, Miniature
from .noise import Noise
from .pyramid import Pyramid
from .trial import ROUNDING, grid_columns
from .views import bridged

# The outer rays are suspect above this share of the signal, since no flat field is that far off.
_SUSPECT = 0.15
# They are also suspect if they rise by this share of the signal above a constant background.
_SUSPECT_RISE = 0.04
# Noise is allowed for by this many of its standard deviations.
_NOISES = 3.5
# A narrower detector has too few readings to tell its edge from the object.
_FEWEST_COLUMNS = 12
# The outer rays are looked at in this many views, which are binned to about so many readings.
_VIEWS, _READINGS = 32, 2**18
# More binning than this would hide the tip of an object that just passes the grid.
_MOST_BINNED = 3
# A scan that is not in memory is binned at least once, and to at most this many columns, before its
# outer rays are looked at.
_OVERVIEW = 64
# The miniature of a small and of a large scan has at most so many columns, in 2D and in 3D. A few
# solves of it then cost about as much as one pair of projections.
_MINIATURE = {2: (40, 64), 3: (20, 28)}
# Each grid is this much wider than the last, so that about eight steps reach the widest.
_STEP = 1.11
# No grid is wider than this many fields of view. The data say next to nothing of matter beyond.
_WIDEST = 2.3
# A thin grid may be this many fields wide, since tilted rays run far along a slab.
_WIDEST_THIN = 4.2
# A margin of this many pixels has no end that a ray could reach.
_ENDLESS = 10**9
# A margin must lower the objective by this factor. Clean scans that were suspect stayed under 1.3.
_CLEARLY = 1.5
# A step that lowers the objective by this factor pays, whatever it does to the middle.
_BETTER_FIT = 1.25
# Values this close, relative to their mean, count as one level. Of 0.01, 0.03 and 0.1 it did best
# on three objects of 1.2 to 2 detectors, at 76 to 160 pixels.
_LEVEL_WIDTH = 0.03
# Wild values must not make the histogram longer than this to either side.
_MOST_BINS = 1e4


class _Signs(NamedTuple):
    """Whether something shows beside the grid, at the detector's sides, and along the axis.

    `extent` is the share of the field of view, across, within which the rays see matter.
    """

    beside: bool = False
    cut_off: bool = False
    long: bool = False
    extent: float = 1.0


def _few_views(scan: Problem) -> tuple[Geometry, Array, Array, int]:
    """Return a few views: their geometry, their data, which of those count, and their binning."""
    geometry, (values, weights, *_) = scan.geometry, read_rows(scan)
    views = np.unique(np.linspace(0, geometry.dimsd[-2] - 1, _VIEWS).astype(int))
    rows, _, columns = geometry.detector
    side = math.ceil((rows * len(views) * columns / _READINGS) ** 0.5)
    side = min(side, _MOST_BINNED, rows, columns // _FEWEST_COLUMNS)
    used = np.ones((rows, len(views), columns), bool) if weights is None else weights[:, views] > 0

    def sums(array: Array) -> Array:
        starts = itertools.product(range(side), repeat=2)
        ends = rows // side * side, columns // side * side
        parts = [array[i : ends[0] : side, :, j : ends[1] : side] for i, j in starts]
        return sum(parts[1:], parts[0].astype(float))

    counts = sums(used)
    data = ratio(sums(values[:, views]), counts)
    return geometry.coarsened(1, side, side, views[:, None]), data, counts > 0, side


def _suspects(scan: Problem, noise: float) -> _Signs:
    """Look at the outer rays of a few views, in which a reading has the given noise."""
    geometry, data, used, side = _few_views(scan)
    if not data.any():
        return _Signs()
    box, doubt = (3, 1, 3), _NOISES * noise / side / 3 ** ((geometry.ndim - 1) / 2)
    shares = scipy.ndimage.uniform_filter(used * 1.0, box)
    readings = bridged(data, used)
    data = scipy.ndimage.uniform_filter(data, box) / np.maximum(shares, 0.1)
    signal = np.square(data).sum() / np.abs(data).sum()
    # Matter rises steeply from where it ends. Low ends that stay flat are an uneven beam.
    inward = data.shape[2] // 16
    ends, inner = data[..., [0, -1]], data[..., [inward, -1 - inward]]
    flat = np.abs(inner - ends) < _SUSPECT_RISE * signal + doubt
    left, right = np.moveaxis(ends * (flat & (np.abs(ends) < 2 * _SUSPECT * signal)), 2, 0)
    beam = np.linspace(left, right, data.shape[2], axis=2)
    data, readings = data - beam, readings - beam
    corners = np.array(list(itertools.product(*((0, size - 1) for size in geometry.grid))))
    shadows = np.array([geometry.pixels_of(corner) for corner in corners])

    # On a detector that is much wider than the object, the air far out would outvote the matter.
    aside = np.abs(np.arange(data.shape[2]) - shadows[..., 1].mean(axis=0)[:, None])
    matter = np.abs(data * used).mean(axis=0) > _SUSPECT_RISE * signal + doubt
    extent = _STEP**2 * aside[matter].max(initial=0) / aside.max()
    extent = min(extent or 1, 1)
    near = aside <= extent * aside.max()

    def suspect(axis: int, shadow: Array | None = None) -> bool:
        """Judge the last readings that are used, and those beyond the shadow of the grid."""
        counts = used.cumsum(axis)
        outer = (counts == 1) | (counts == counts.max(axis, keepdims=True))
        if shadow is not None:
            places = np.expand_dims(np.arange(data.shape[axis]), tuple({0, 1, 2} - {axis}))
            low, high = shadow.min(axis=0)[:, None], shadow.max(axis=0)[:, None]
            outer = outer | (((places <= low) | (places >= high)) & (near | (axis == 0)))
        values = data[used & outer] * np.sign(data.sum())
        background, peak = np.quantile(np.abs(values), [0.1, 0.98])
        # Matter only adds. So what lies below zero is noise, however coarse, and reaches as high.
        peak -= max(doubt, -2 * np.quantile(values, 0.02))
        return bool(peak > _SUSPECT * signal or peak - background > _SUSPECT_RISE * signal)

    cut_off, long = suspect(2), geometry.ndim == 3 and suspect(0, shadows[..., 0])
    long = long and (geometry.rotation_axis is None or goes_on(geometry, readings))
    return _Signs(cut_off or suspect(2, shadows[..., 1]), cut_off, long, 1 if cut_off else extent)


def _unevenness(values: Array, unit: float) -> float:
    """Return Renyi's entropy of pixel values. Cupping smears the level of each material."""
    bins = np.clip(4 * values / (_LEVEL_WIDTH * unit), -_MOST_BINS, _MOST_BINS)
    shares = np.bincount(np.round(bins - bins.min()).astype(int)) / bins.size
    return -float(np.log(shares @ scipy.ndimage.gaussian_filter1d(shares, 4, mode="constant")))


def _solved(miniature: Miniature) -> tuple[float, Array]:
    """Return the least objective, and the values in the middle of the image."""
    geometry, fit = miniature.geometry, miniature.solve(iterations=ROUGH_ITERATIONS)
    places = np.indices(geometry.dims).T - (np.array(geometry.dims) - 1) / 2
    middle = max(0.9 * field_radius(geometry), 1) > np.linalg.norm(places, axis=-1).T
    floor = ROUNDING * dot(miniature.data, miniature.data)[0]
    return max(fit.objective, floor), fit.image[middle, 0]


def _trials(geometry: Geometry, signs: _Signs, least_step: int) -> Iterator[Widths]:
    """Yield wider and wider margins across the rotation axis."""
    axes, cut_off = widening_axes(geometry), signs.cut_off
    field = signs.extent * field_radius(geometry)
    if not has_steady_axis(geometry):  # Its rays reach far, so the search begins at the grid.
        field = max(geometry.dims)

    def margin_for(halves: list[float]) -> Widths:
        sizes = enumerate(zip(halves, geometry.dims, strict=True))
        return tuple(
            max(round(half - size / 2), 0) * (axis in axes) for axis, (half, size) in sizes
        )

    if len(axes) < len(in_plane(geometry)):
        thin = set(in_plane(geometry)) - set(axes)  # A ray ends where it leaves through those.
        slab = tuple(0 if axis in thin else _ENDLESS for axis in range(geometry.ndim))
        ends = [reach(geometry, axis, slab) + size / 2 for axis, size in enumerate(geometry.dims)]
        yield margin_for([min(end, _WIDEST_THIN * field) for end in ends])
        return
    half = max(min(geometry.dims[axis] for axis in axes) / 2, field if cut_off else field / 2)
    half += least_step
    while half < (_WIDEST if cut_off else _STEP**2) * field + least_step:
        yield margin_for([half] * geometry.ndim)
        half += least_step * max(1, round((_STEP - 1) * half / least_step))


def find_margin(
    pyramid: Pyramid, noise: Noise, mask: Array | None, tally: Tally
) -> Decision[Widths]:
    """Return the margin that the data of one slice or one volume call for.

    `mask` is that of the volume, which may be binned. `tally` counts the projections.
    """
    geometry = pyramid.scan.geometry
    best = none = (0,) * geometry.ndim
    allowed = np.ones(geometry.ndim, bool)
    if mask is not None:
        allowed &= open_sides(mask, geometry.ndim).any(axis=1)
    if not allowed.any():
        return Decision(none, "The volume mask ends before the sides of the grid.")
    if geometry.dimsd[-1] < _FEWEST_COLUMNS:
        return Decision(none, "The detector is too narrow to show matter outside the grid.")

    def is_too_large(scan: Geometry, _: int) -> bool:
        return scan.dimsd[-1] > min(_OVERVIEW, geometry.dimsd[-1] // 2)

    steps = () if pyramid.scan.held else binnings(geometry, is_too_large, keep_wide_rays=True)
    level = float(np.median(noise.by_row)) / math.prod(step.rays for step in steps) ** 0.5
    signs = _suspects(pyramid.level(steps, in_memory=True), level)
    if rides := not has_steady_axis(geometry):  # Any object then crosses the detector's ends.
        signs = _Signs(beside=True, long=signs.long)
    if not (signs.beside or signs.long):
        return Decision(none, "The outermost rays see only air.")

    def completed(widths: Widths) -> Widths:
        return tuple(map(int, allowed * (with_length(geometry, widths) if signs.long else widths)))

    longer = " The outer rows hold more than the grid's length can explain."
    longer *= signs.long and geometry.rotation_axis is not None
    if not (signs.beside or geometry.rotation_axis is None):
        fits = "The outermost rays see matter, but the object fits the width of the grid."
        return Decision(completed(none), fits + longer)
    across = signs.extent * geometry.dimsd[-1]
    columns = np.clip(0.4 * across, *_MINIATURE[geometry.ndim]) / signs.extent
    columns = grid_columns(geometry, _MINIATURE[geometry.ndim][0]) if rides else columns
    miniature = Miniature.of([pyramid], columns, tally, roomy=True)
    narrow = miniature.widened(completed(none))
    plain, middle = _solved(narrow)
    unit = float(np.abs(middle).mean()) or 1.0
    lowest, unevenness = plain, _unevenness(middle, unit)
    for count, widths in enumerate(_trials(geometry, signs, miniature.scale)):
        fit, middle = _solved(narrow.with_geometry(miniature.widened(completed(widths)).geometry))
        rough = _unevenness(middle, unit)
        flatter = signs.cut_off and fit < lowest and rough < unevenness
        if fit * _BETTER_FIT < lowest or flatter:
            best, lowest, unevenness = widths, fit, rough
        elif count:
            break
    if not signs.cut_off:  # The miniature cannot see the last pixels, and here more do no harm.
        best = tuple(width and width + 2 * miniature.scale for width in best)
    wider = lowest * _CLEARLY < plain and any(best)
    reason = "The outermost rays see matter, " + (
        f"and in a trial on a binned scan a wider grid left {lowest / plain:.0%} of the misfit."
        if wider
        else "but the object fits the width of the grid."
    )
    return Decision(completed(best if wider else none), reason + longer)
