"""`Prior`: whether the start knows something about the object that the data do not.

The penalty then acts on the change from the start. That pays if the change has clearly less power
than the object, in the waves that the views miss or the noise hides. But a start that was made from
the same views only seems that good. It shows by having fitted their noise, or by having less
detail between the views than along them.
"""

import math
from dataclasses import replace

import numpy as np
import scipy

from ..geometry import Geometry, from_index_space
from ..geometry.axis import is_orderly
from ..geometry.extent import in_plane, lacks_views
from ..inputs.problem import Problem, as_rows
from ..objective.batch import Batch
from ..projectors.native.choice import joseph
from ..runtime.notes import Decision
from ..runtime.vectors import Array, ratio
from ..scan.lazy import LazyScan
from .coverage import coverage
from .regularization import OVERLAP
from .views import FEWEST_VIEWS, Views, roughness, spread

# The change must leave less than this share of the error that the object would.
_PAYS = 0.8
# A start with less than this share of its detail in the gaps of the views was made from them.
_IN_THE_GAPS = 0.7
# A penalty that keeps edges fills narrow gaps nearly as well as this, but with its own errors.
_IN_NARROW_GAPS = 0.9
# It does so from about this many views, at any size.
_FILLS_GAPS = 20
# Where the views or the penalty leave few gaps, the start's own errors matter as much. It must
# then take away an error of this share of the image.
_WORTH = 0.09
# A misfit whose neighbouring views are opposed by this many standard errors has had noise fitted.
_OPPOSED = 5
# With fewer views or columns than this, nothing can be measured.
_FEWEST = 5


def change_from_start(scan: Problem, batch: Batch) -> Problem | None:
    """Return the scan of what a batch's start lacks, unless that start is a constant."""
    if batch.start is None or not np.ptp(batch.start):
        return None
    data, weights = batch.as_change().data, batch.system.weights
    data = data if weights is None else data * (weights > 0)
    rows = as_rows(data, scan.geometry)
    source = LazyScan.of(rows if len(scan.dims) == 3 else rows[0])
    return replace(
        scan, arrays=replace(scan.arrays, sinogram=source, x0=None), held=(data, weights)
    )


def _waves(data: Array, geometry: Geometry) -> Array:
    """Return the cosine waves along a few rows of the detector, as (rows, views, waves)."""
    rows = as_rows(data, geometry)
    return scipy.fft.dct(rows[:: 1 + len(rows) // FEWEST_VIEWS].astype(float), norm="ortho")


def _by_octave(values: Array) -> Array:
    """Return the sums over the last axis, for each octave of waves but the longest."""
    return np.add.reduceat(values, 2 ** np.arange(1, math.ceil(math.log2(values.shape[-1]))), -1)


def _fits_the_noise(misfit: Array) -> bool:
    """Say whether a misfit alternates from view to view. Neither noise nor an object does that."""
    products = _by_octave(misfit[:, 1:] * misfit[:, :-1]).sum(axis=0)
    doubt = np.linalg.norm(products, axis=0)
    return bool((products.sum(axis=0) < -_OPPOSED * doubt).any())


def _detail_aside(start: Array, geometry: Geometry, along: Array, aside: Array, by: Array) -> float:
    """Return a start's power in the views `aside` over that in those `along`, with weights `by`."""
    dimsd = (*geometry.dimsd[:-2], 2 * len(along), geometry.dimsd[-1])
    both = from_index_space(
        geometry.dims, dimsd, geometry.divergent, np.vstack([aside, along]), geometry.spacing
    )
    waves = _waves(joseph(both, start.dtype).forward(start), both)
    one, other = np.split(np.square(waves).sum(axis=0) @ by, 2)
    return float(np.median(ratio(one, other))) if other.any() else 1.0


def _lacks_the_gaps(
    start: Array, geometry: Geometry, views: Views, missed: Array, least: float
) -> bool:
    """Say whether a start is smoother between the views, or in their wedge, than along them."""
    vectors = geometry.vectors[views.order]
    firsts = np.arange(len(vectors) - 1)[:: 1 + len(vectors) // FEWEST_VIEWS]
    between = (vectors[firsts] + vectors[firsts + 1]) / 2
    if _detail_aside(start, geometry, vectors[firsts], between, missed) < least:
        return True
    if not geometry.limited_angle:
        return False
    middle = vectors[np.abs(views.angles - views.angles[-1] / 2).argsort()[:_FEWEST]]
    centre = (geometry.grid - 1) / 2 * np.array([[geometry.divergent], [1], [0], [0]])
    turned, axes = middle - centre, [3 - geometry.ndim + axis for axis in in_plane(geometry)]
    turned[..., axes] = turned[..., axes[::-1]] * [1, -1]
    steepness = np.arange(len(missed)) ** 2
    return _detail_aside(start, geometry, middle, turned + centre, steepness) < _IN_THE_GAPS


def keeps_start(batch: Batch, change: Problem, views: Views, is_linear: bool) -> Decision[bool]:
    """Decide whether a penalty, which may give a linear image, should act on the change."""
    geometry, columns = batch.geometry, batch.geometry.dimsd[-1]
    if orderly := is_orderly(geometry):
        views = views.distinct()
    if min(len(views.order), columns) < _FEWEST:
        return Decision(False, "there are too few rays to judge it")
    whole, misfit = (
        _waves(each, geometry)[:, views.order] for each in (batch.data, change.read_data()[0])
    )
    cover, across = coverage(geometry, views.order, views.angles), np.arange(columns) / columns / 2
    sightings = cover.sightings(0 * across, across)
    covered = np.minimum(OVERLAP * cover.views / cover.repeats / cover.waves(0 * across, across), 1)
    noise = min(spread(roughness(scipy.fft.idct(each, norm="ortho"))) for each in (whole, misfit))

    def error(waves: Array) -> float:
        """Return the squared error of the best linear image, in which a wave counts by its ring."""
        power = scipy.ndimage.uniform_filter1d(np.square(waves).mean(axis=(0, 1)), _FEWEST)
        signal = np.maximum(power - noise**2, 0)
        found = covered * cover.span / np.pi * ratio(signal, signal + noise**2 / sightings)
        return float(across @ (signal * (1 - found)))

    without, left = error(whole), error(misfit)
    least = _WORTH**2 * across @ np.square(whole).mean(axis=(0, 1))
    if left >= _PAYS * without:
        return Decision(False, "it does not foretell the detail of the views")
    leaves_gaps = lacks_views(geometry) and (is_linear or len(views.order) < _FILLS_GAPS)
    if without - left < least and not leaves_gaps:
        return Decision(False, "the views leave little for it to add")
    start, between = batch.masked_start(), _IN_THE_GAPS if leaves_gaps else _IN_NARROW_GAPS
    assert start is not None
    if orderly and (
        _fits_the_noise(misfit)
        or _lacks_the_gaps(start, geometry, views, across * (1 - covered), between)
    ):
        return Decision(False, "it was made from the same views")
    return Decision(True, "it foretells the views, and was not made from them")
