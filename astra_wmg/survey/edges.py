"""Whether an object has edges, on which the numbers of the Huber penalty depend.

Two filtered back projections tell. In the second, the views alternate in sign, which cancels the
object and leaves the noise and streaks of the first. An object without edges adds to the small
gradients of those in the same proportion as to the large ones, and is best served by a linear
filter. One of flat regions adds only to the large ones.
"""

import numpy as np
import scipy

from ..analytic.filters import convolved, named_taps
from ..inputs.problem import as_rows
from ..objective.batch import Batch
from ..objective.system import System
from ..runtime.vectors import Array
from .coverage import directions, in_order
from .views import bridged

# The first of these quantiles stands for the small gradients, and the others for the large ones.
_QUANTILES = (0.2, 0.5, 0.9, 0.98)
# This many pixels fix those quantiles well enough.
_PIXELS = 50_000
# Edges add up to this share to the small gradients, since they leave fewer pixels flat.
_CROWDED = 0.25
# Squared gradients below this share of the steepest are rounding.
_LEAST_NOISE = 1e-5


def _filtered(rows: Array) -> Array:
    """Return ramp-filtered views that have no mean over the detector and a short way beyond it.

    With their mean, the corners that few views see would hold a smooth haze that passes for matter.
    """
    columns, beyond = rows.shape[2], rows.shape[2] // 8
    wider = np.pad(rows, ((0, 0), (0, 0), (beyond, beyond)), "edge")
    wider = convolved(wider, named_taps("cosine", wider.shape[2]), extend=True)
    return wider[..., beyond : beyond + columns] - wider.mean(axis=2, keepdims=True)


def edge_share(batch: Batch, copies: float) -> float:
    """Return the share of an object's large gradients that its small ones do not explain."""
    system, data, geometry = batch.system, batch.data, batch.geometry
    rows, signs = as_rows(data, geometry), np.zeros((data.shape[-3], 1), np.float32)
    views = np.arange(len(signs))
    if system.weights is not None:
        used = as_rows(system.weights, geometry) > 0
        rows, views = bridged(rows, used), views[used.any(axis=(0, 2))]
    views, angles = in_order(geometry, views)
    ranks = np.arange(len(views))
    if copies > 1:  # Views that share their noise must share their sign, or it would cancel too.
        ranks = np.unique(directions(geometry, angles), return_inverse=True)[1]
        ranks //= max(1, round(copies * (ranks.max() + 1) / len(views)))
    signs[views, 0] = 1 - 2 * (ranks % 2)
    filtered = _filtered(rows / (np.abs(rows).max() or 1)).reshape(data.shape)
    plain = System(system.projector, tally=system.tally)
    stride = max(1, int((plain.shape[1] / _PIXELS) ** (1 / geometry.ndim)))
    corners = tuple(slice(0, max(size - 1, 1), stride) for size in plain.dims)

    scale = np.float32(geometry.spacing[-1])  # Squares must stay within float32 in any unit.

    def look(factors: Array) -> tuple[Array, Array]:
        image = plain.back(filtered * factors[..., None])[..., 0]
        image /= scale
        steps = (np.roll(image, -1, axis)[corners] - image[corners] for axis in range(image.ndim))
        return image[corners], np.square([*steps]).sum(axis=0)

    (values, whole), (_, noise) = look(np.abs(signs)), look(signs)
    values = scipy.ndimage.gaussian_filter(values, 3 / stride)
    inside = np.abs(values) * np.abs(values).sum() >= np.square(values).sum() / 4
    if system.mask is not None and system.mask[corners].any():
        allowed = system.mask[corners][..., 0]
        inside = inside & allowed if (inside & allowed).any() else allowed
    places = np.round(np.multiply(_QUANTILES, inside.sum() - 1)).astype(int)
    whole, noise = (np.sort(each[inside])[places].astype(float) for each in (whole, noise))
    # A round object without noise leaves only rounding, whose quantiles mean nothing.
    least = -np.log1p(np.negative(_QUANTILES)) * _LEAST_NOISE * (whole[-1] or 1)
    small, *large = whole / np.maximum(noise, least) - 1
    return float(max(1 - (small - _CROWDED) / max(*large, small), 0)) if small > _CROWDED else 1.0
