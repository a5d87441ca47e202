"""Keep a wide margin coarse: only the part near the user's grid is solved at full size."""

import math
from typing import NamedTuple

from ..geometry import Geometry
from ..multigrid.binning import Binning, oversampled
from ..runtime.devices import HOST
from ..survey.extent import Widths
from .settings import TOLERANCE, Settings
from .stages import is_large

# The margin is binned until its grid has at most this many times the pixels of the full-size one.
_COSTLY = 1.5
# The binned pixels beside the grid that are solved again at full size: across the axis, and along.
_NEAR, _NEAR_ALONG = 4, 1


class Outside(NamedTuple):
    """The steps that bin the user's grid, and the margin of that binned grid and at full size."""

    binnings: tuple[Binning, ...]
    far: Widths
    near: Widths

    @property
    def geometry(self) -> Geometry:
        """The binned scan with its margin."""
        return self.binnings[-1].coarse.widened(self.far)


def split_margin(geometry: Geometry, margin: Widths, factor: int) -> tuple[Widths, Widths]:
    """Return a margin in binned pixels, and its near part in the user's."""
    far = tuple(-(-width // factor) for width in margin)
    most = (_NEAR_ALONG if axis == geometry.rotation_axis else _NEAR for axis in range(len(far)))
    return far, tuple(factor * min(each) for each in zip(far, most, strict=True))


def plan_outside(geometry: Geometry, settings: Settings, margin: Widths) -> Outside | None:
    """Return how a margin stays coarse, unless it is narrow or the minimiser itself is wanted."""
    if not any(margin) or settings.tolerance < TOLERANCE or settings.names_cycle:
        return None
    if settings.nested is False or settings.solver != "cg" or settings.vectors is not HOST:
        return None

    def pixels(scan: Geometry, widths: Widths) -> int:
        return math.prod(size + 2 * width for size, width in zip(scan.dims, widths, strict=True))

    steps: list[Binning] = []
    scan, far, near = geometry, margin, split_margin(geometry, margin, 2)[1]
    while pixels(scan, far) > _COSTLY * pixels(geometry, near):
        step = Binning(scan, rays=not oversampled(scan))
        widths = split_margin(geometry, margin, 2 ** (len(steps) + 1))
        # Detail that the rays show and the margin lacks draws streaks, most of all in small scans.
        if not (oversampled(scan) or is_large(step.coarse.widened(widths[0]))):
            break
        steps.append(step)
        scan, (far, near) = step.coarse, widths
    return Outside(tuple(steps), far, near) if steps else None
