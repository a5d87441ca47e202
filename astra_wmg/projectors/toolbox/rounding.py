"""What the rounding of ASTRA's `strip_fanflat` does to a misfit.

That kernel follows both edges of a ray by adding their slopes in float32, row after row. The edges
drift apart, so its shadows ripple from ray to ray: by 0.2% at 460 pixels, and more as the square of
the size. Our kernel has no such ripple, and is the better model of a scan. But a script that checks
the misfit uses ASTRA's, so the misfit that we report is scaled to agree with that.
"""

import numpy as np

from ...geometry import Geometry
from ...runtime.vectors import Array
from . import astra_calls

# Up to this many pixels a side, the ripple changes a misfit by under half a percent.
_SMALL = 256
# The ripple differs from view to view, and this many of them give its effect to about 0.3%.
_VIEWS = 24


def drifts(geometry: Geometry, kernel: str | None) -> bool:
    """Say whether ASTRA's rounding shows in the misfit of a scan."""
    return kernel == "strip_fanflat" and max(geometry.dims) > _SMALL


def misfit_factor(
    geometry: Geometry, image: Array, data: Array, misfit: Array, weights: Array | None
) -> float:
    """Return the misfit of one slice by ASTRA's projector over our own, from some of the views."""
    golden = np.arange(_VIEWS) * (5**0.5 - 1) / 2 % 1  # Even steps would meet the same diagonals.
    views = np.unique((golden * len(data)).astype(int))
    scan = geometry.view_subset(views), geometry.vol_geom
    with astra_calls.temporary_projector("strip_fanflat", *scan) as projector_id:
        shadow = astra_calls.project(np.ascontiguousarray(image), False, *scan, projector_id)
    used = 1.0 if weights is None else weights[views]
    theirs, ours = (
        float((used * np.square(each, dtype=float)).sum())
        for each in (data[views] - shadow, misfit[views])
    )
    return (theirs / ours) ** 0.5 if ours else 1.0
