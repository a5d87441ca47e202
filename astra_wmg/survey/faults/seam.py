"""Find the seam of an offset detector, where the flat field differs between opposite sides.

Over a full turn, the mean shadow of any object is the same on both sides of the axis. An offset
detector sees both sides only near the axis. If they differ there, the image must change from
fitting both to fitting one where the detector ends, and that draws a sharp ring.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from ...inputs.rows import Rows
from ...runtime.vectors import Array
from ...scan.base import StillPattern
from ..views import Views
from .evidence import Evidence
from .mirrors import mirrored

# A detector is offset if less than this share of it has a mirror image.
_OVERLAP = 0.85
# The two sides must overlap by this many columns for a smooth difference to be fitted.
_FEWEST_COLUMNS = 8
# The difference at the end must pass its standard error by this factor.
_CLEARLY = 5
# It must also pass this share of the signal, or it would not show in an image.
_FAINTEST = 2e-3
# A flat field changes little within this share of the detector's rows.
_ROWS_ALIKE = 1 / 16


@dataclass(frozen=True, eq=False)
class Seam(StillPattern):
    """Blends the two sides of an offset detector."""

    topic = "seam"

    def describe(self) -> str:
        return (
            f"The two sides of the offset detector differ by up to {np.abs(self.offsets).max():.2g}"
            " where they overlap, which would draw a ring at its end, so they are blended."
        )


def _mean_over_the_turn(views: Views, block: Rows) -> Array:
    shares = np.zeros(block.values.shape[1], np.float32)
    shares[views.order] = views.shares_of_turn()
    return (shares @ block.values).astype(float)


def _fit(difference: Array, places: Array) -> tuple[Array, float]:
    """Return the terms in t and t^3 of a difference, and the standard error of their sum."""
    known = np.isfinite(difference)
    inverse = np.linalg.pinv(design := places[known, None] ** [1, 3])
    terms = inverse @ difference[known]
    # Each difference occurs twice, once on each side.
    scatter = 2**0.5 * (difference[known] - design @ terms).std()
    return terms, float(scatter * np.linalg.norm(inverse.sum(axis=0)))


def find_seam(scan: Evidence, signal: Array) -> tuple[Seam, ...]:
    """Find smooth offsets that make the detector's near end agree with its mirror image."""
    axes, views, last = scan.axes, scan.views.distinct(), scan.problem.geometry.dimsd[-1] - 1
    halves = np.minimum(axes, last - axes)
    if not (views.close_a_turn and _FEWEST_COLUMNS <= 2 * halves.min() < _OVERLAP * last):
        return ()
    means = np.concatenate(scan.gather(partial(_mean_over_the_turn, views)))
    # This runs from -1 at the near end to 1 at its mirror image.
    places = (np.arange(last + 1) - axes[:, None]) / (halves * np.sign(last - 2 * axes))[:, None]
    fits = list(map(_fit, means - mirrored(means, axes), places))
    terms, errors = np.array([each[0] for each in fits]), np.array([each[1] for each in fits])
    if scan.pooled:
        rows = 2 * int(_ROWS_ALIKE * len(axes)) + 1
        terms = scipy.ndimage.median_filter(terms, (rows, 1), mode="mirror")
        terms = scipy.ndimage.uniform_filter1d(terms, rows, axis=0, mode="mirror")
    clear = np.abs(terms.sum(axis=1)) > np.maximum(_CLEARLY * errors, _FAINTEST * signal)
    if scan.pooled:  # Some rows differ by chance, or see a level edge of the object.
        clear[:] = clear.mean() > 0.5
    places = np.minimum(places, 1)
    differences = terms[:, :1] * places + terms[:, 1:] * places**3
    offsets = clear[:, None] * differences * np.cos(np.pi / 4 * (places + 1)) ** 2
    return (Seam(offsets.astype(np.float32)),) if clear.any() else ()
