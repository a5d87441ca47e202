"""Whether an object has edges, and the Huber penalty that suits it.

Two filtered back projections tell. In the second, the views alternate in sign, which cancels the
object and leaves the noise and streaks of the first. An object without edges adds to the small
gradients of those in the same proportion as to the large ones, and is best served by a linear
filter. One of flat regions adds only to the large ones.
"""

import numpy as np
import scipy.fft
import scipy.ndimage

from ..geometry import Geometry
from ..objective.system import System
from ..runtime.threads import thread_count
from ..runtime.vectors import Array
from .coverage import in_order
from .regularization import Forecast
from .views import as_rows, bridged

# What the penalty adds to lambda in flat regions, in diagonals; 8 to 40 give like errors.
_FLAT_LAMBDA = 20
# The quantiles of small gradients and of large ones, and the pixels that fix them.
_QUANTILES, _PIXELS = (0.2, 0.5, 0.9, 0.98), 50_000
# What edges add to the small gradients, by leaving fewer pixels flat.
_CROWDED = 0.25
# Below this share of edges the image is that of the linear filter.
_FEWEST_EDGES = 0.01
_LEAST_NOISE = 1e-5


def _ramp_filtered(rows: Array) -> Array:
    columns = rows.shape[2]
    size = scipy.fft.next_fast_len(columns + columns // 4, real=True)
    waves = np.arange(size, dtype=np.float32) / (2 * size)
    padded = np.pad(
        rows, ((0, 0), (0, 0), ((size - columns) // 2, (size - columns + 1) // 2)), "edge"
    )
    spectrum = scipy.fft.dct(padded, overwrite_x=True, workers=thread_count())
    spectrum *= waves * np.cos(np.pi * waves)
    filtered = scipy.fft.idct(spectrum, overwrite_x=True, workers=thread_count())
    return filtered[..., (size - columns) // 2 :][..., :columns]


def edge_share(system: System, data: Array, geometry: Geometry, copies: float) -> float:
    """Return the share of an object's large gradients that its small ones do not explain."""
    rows, signs = as_rows(data, geometry), np.zeros((data.shape[-3], 1), np.float32)
    views = np.arange(len(signs))
    if system.weights is not None:
        used = as_rows(system.weights, geometry) > 0
        rows, views = bridged(rows, used), views[used.any(axis=(0, 2))]
    signs[in_order(geometry, views)[0], 0] = 1 - 2 * (np.arange(len(views)) // round(copies) % 2)
    filtered = _ramp_filtered(rows / (np.abs(rows).max() or 1)).reshape(data.shape)
    plain = System(system.projector, tally=system.tally)
    stride = max(1, int((plain.shape[1] / _PIXELS) ** (1 / geometry.ndim)))
    corners = tuple(slice(0, max(size - 1, 1), stride) for size in plain.dims)

    def look(factors: Array) -> tuple[Array, Array]:
        image = plain.back(filtered * factors[..., None])[..., 0]
        steps = (np.roll(image, -1, axis)[corners] - image[corners] for axis in range(image.ndim))
        return image[corners].astype(float), np.square([*steps], dtype=float).sum(axis=0)

    (values, whole), (_, noise) = look(np.abs(signs)), look(signs)
    values = scipy.ndimage.gaussian_filter(values, 3 / stride)
    inside = np.abs(values) * np.abs(values).sum() >= np.square(values).sum() / 4
    if system.mask is not None and system.mask[corners].any():
        allowed = system.mask[corners][..., 0]
        inside = inside & allowed if (inside & allowed).any() else allowed
    whole, noise = (np.quantile(each[inside], _QUANTILES) for each in (whole, noise))
    # A round object without noise leaves only rounding, whose quantiles mean nothing.
    least = -np.log1p(np.negative(_QUANTILES)) * _LEAST_NOISE * (whole[-1] or 1)
    small, *large = whole / np.maximum(noise, least) - 1
    return float(max(1 - (small - _CROWDED) / max(*large, small), 0)) if small > _CROWDED else 1.0


def edge_scale(found: Forecast, edges: float) -> float:
    """Return the gradient above which a step counts as an edge, for a share of `edges`."""
    return found.slope / (_FLAT_LAMBDA * found.diagonal * max(edges, _FEWEST_EDGES) ** 2)


def huber_lambda(found: Forecast, delta: float) -> float:
    """Return the linear filter's lambda, and what gives edges their share of the full slope."""
    edges = min(1, edge_scale(found, 1) / delta) ** 0.5
    return found.regularization + edges * found.slope / delta
