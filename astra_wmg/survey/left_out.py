"""Choose lambda by how well an image predicts rays that it was not given.

That assumes nothing about the orbit, and serves where the model of the spectra does not hold. It
is done in miniature. Binning takes noise out, so as much is put back as makes the small scan
resemble the whole one, pixel for pixel. Lambda is then the same number of diagonals for both.
"""

import math

import numpy as np

from ..geometry import Geometry
from ..geometry.axis import is_orderly
from ..geometry.extent import Widths
from ..inputs.rows import Rows, read_rows
from ..objective.penalty import Penalty, Scales
from ..objective.system import Tally
from ..runtime.vectors import Array
from .miniature import Miniature
from .pyramid import Pyramid
from .regularization import UNFITTED, Forecast
from .trial import grid_columns
from .views import FEWEST_VIEWS, filled, roughness, spread

# The miniature's grid has at most this side, with a 2D and with a 3D geometry.
_SIDE = {2: 64, 3: 40}
# With fewer views or columns than this, too few rays could be left out.
_FEWEST = 8
# One ray in this many is left out.
_ONE_IN = 6
# These lambdas are tried in turn, in diagonals, until the prediction gets worse.
_CANDIDATES = np.geomspace(243, 1 / 81, 10)
# Each starts from the last image, and so needs only this many iterations.
_ITERATIONS = 3
# No ray sees how the penalty smears layers along a blind axis, so lambda is this much lower there.
_UNSEEN = 3


def spectra_hold(geometry: Geometry) -> bool:
    """Say whether the views turn about one axis, as the spectra assume, or must be taken to."""
    return min(geometry.dimsd[-2:]) < _FEWEST or is_orderly(geometry)


def _finest_detail(block: Rows) -> tuple[float, float]:
    """Return the noise's variance along the detector, and its power with the object's detail."""
    values = filled(block, np.arange(block.values.shape[1])).astype(float)
    sizes = np.abs(values[..., 2:-2])
    rough = roughness(values)[sizes >= sizes.mean()]  # Rays through air may be far less noisy.
    return float(spread(rough)) ** 2, float(np.square(rough).mean())


def _best_smoothing(miniature: Miniature, left_out: Array) -> float:
    """Return the lambda, in diagonals, with which the other rays best predict those left out."""
    weights = np.ones_like(miniature.data) if miniature.weights is None else miniature.weights
    rest = Miniature(
        miniature.geometry, miniature.data, weights * ~left_out, miniature.tally, roomy=True
    )
    image, errors = None, list[float]()
    for smoothing in _CANDIDATES:
        image, misfit = rest.smoothed(smoothing, image, _ITERATIONS)
        errors.append(float((weights * left_out * np.square(misfit, dtype=float)).sum()))
        if len(errors) > 2 and errors[-1] > errors[-2]:
            break
    best = int(np.argmin(errors))
    if not 0 < best < len(errors) - 1:
        return float(_CANDIDATES[best])
    before, _, after = np.array(errors[best - 1 : best + 2]) - errors[best]
    shift = (before - after) / (2 * (before + after))  # The lowest point of a parabola.
    return float(_CANDIDATES[best] * (_CANDIDATES[1] / _CANDIDATES[0]) ** shift)


def by_rays_left_out(
    pyramid: Pyramid, margin: Widths, penalty: Penalty, tally: Tally
) -> Forecast | None:
    """Return what the penalty needs to know of a scan, unless it is empty."""
    geometry, first = pyramid.scan.geometry, max(pyramid.scan.height - FEWEST_VIEWS, 0) // 2
    block = read_rows(pyramid.scan.rows(slice(first, first + FEWEST_VIEWS)))
    if not (peak := float(np.abs(block.values).max())):
        return None
    variance, power = _finest_detail(block)
    detail = max(power - variance, 0)  # What pixels cannot fit of it acts as noise too.
    weight = 1.0 if block.weights is None else float(block.weights.mean())
    columns = grid_columns(geometry, min(_SIDE[geometry.ndim], max(geometry.dims) * 0.9))
    steps = pyramid.miniature(columns)[0]
    small = Miniature.of([pyramid], columns, tally).widened(margin)
    rays = math.prod(step.rays for step in steps)
    gain = small.scale ** (geometry.ndim + 1) / rays  # Of the diagonal.
    # Edges take up a larger share of a binned image, which then bears that much more noise.
    lacking = (variance + UNFITTED * detail) * max(gain * small.scale - 1 / rays, 0)
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(small.data.shape, np.float32) * np.float32(lacking**0.5)
    left_out = rng.integers(_ONE_IN, size=small.data.shape) == 0
    smoothing = _best_smoothing(small.with_rays(small.data + noise, small.weights), left_out)
    diagonal, blind = small.diagonal / gain, geometry.blind_axis is not None
    fringes = (geometry.ndim == 3 and not blind) * penalty.fringes * detail
    slope = (weight * diagonal * (variance + UNFITTED * power + fringes)) ** 0.5
    scales = Scales(diagonal * smoothing / _UNSEEN**blind, diagonal, slope)
    return Forecast(scales, variance**0.5, peak, math.inf)
