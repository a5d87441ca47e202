"""Fine here, coarse elsewhere.

A binned image says well enough what lies outside any part of a grid. Once its shadow has been
subtracted from the data, that part can be solved alone at full size. This serves a slab of a scan
that is too large for the memory, the near part of a wide margin, and a zoomed window alike.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..geometry import Geometry
from ..geometry.extent import Widths, heights_crossed
from ..inputs.settings import TOLERANCE, Settings
from ..multigrid.binning import Binning, binnings, oversampled
from .method import Method, ProjectorChoice
from .stages import Demands, is_large, rough_choice, rough_method

# A margin is binned until its grid has at most this many times the pixels of the part at full size.
# It then no longer sets the cost of the run.
_COSTLY = 1.5
# This many binned pixels beside the grid are solved again at full size. They take up the detail
# that the coarse image lacks next to the grid.
_NEAR = 4
# Along the rotation axis, this many do.
_NEAR_ALONG = 1


@dataclass(frozen=True)
class Surroundings:
    """The coarse image within which a part is solved.

    Attributes
    ----------
    binnings
        The steps from the part's resolution to that of the coarse image.
    corner
        The pixel of the coarse image at which the part begins, with its near margin.
    projector
        What casts the shadow of the coarse image along the part's own rays.
    source
        Where the coarse image comes from. A method solves for it from the part's own data. A slice
        takes those slices of the next scan's image, which serves all slabs of a cut scan.
    """

    binnings: tuple[Binning, ...]
    corner: tuple[int, ...]
    projector: ProjectorChoice
    source: Method | slice


def split_margin(geometry: Geometry, margin: Widths, steps: int) -> tuple[Widths, Widths]:
    """Return a margin in the pixels of a grid that is binned so often, and its near part."""
    far = tuple(-(-width // 2**steps) for width in margin)
    most = (_NEAR_ALONG if axis == geometry.rotation_axis else _NEAR for axis in range(len(far)))
    return far, tuple(2**steps * min(each) for each in zip(far, most, strict=True))


def margin_binnings(geometry: Geometry, settings: Settings, margin: Widths) -> tuple[Binning, ...]:
    """Return the steps by which a margin is binned.

    There are none if it is narrow, or if the options ask for the minimiser itself.
    """
    if not any(margin) or settings.tolerance < TOLERANCE or settings.names_cycle:
        return ()
    if settings.nested is False or settings.solver != "cg":
        return ()

    def pixels(scan: Geometry, widths: Widths) -> int:
        return math.prod(size + 2 * width for size, width in zip(scan.dims, widths, strict=True))

    def is_too_large(scan: Geometry, done: int) -> bool:
        far, near = (
            split_margin(geometry, margin, done)[0],
            split_margin(geometry, margin, done or 1)[1],
        )
        if pixels(scan, far) <= _COSTLY * pixels(geometry, near):
            return False
        # Detail that the rays show and the margin lacks draws streaks, most of all in small scans.
        further = split_margin(geometry, margin, done + 1)[0]
        return oversampled(scan) or is_large(Binning(scan).coarse.widened(further))

    return binnings(geometry, is_too_large, keep_wide_rays=True)


def _corner(far: Widths, near: Widths, steps: int) -> list[int]:
    return [wide - (close >> steps) for wide, close in zip(far, near, strict=True)]


def _shadow(
    part: Geometry, dims: tuple[int, ...], corner: list[int], steps: int, demands: Demands
) -> ProjectorChoice:
    """Return the projector of a coarse image along a part's rays, with slices as thin as its."""
    factor = 2**steps
    thin = np.array([factor, 1, 1])[-part.ndim :]
    scan = part.on_grid(tuple(map(int, thin * dims)), thin * corner, factor // thin)
    return rough_choice(scan, demands.exact.on_gpu)


def around_grid(
    geometry: Geometry, margin: Widths, steps: tuple[Binning, ...], demands: Demands
) -> Surroundings:
    """Return the surroundings of a whole grid whose margin is binned by `steps`."""
    far, near = split_margin(geometry, margin, len(steps))
    method = rough_method(steps[-1].coarse, far, demands.binned_by(*steps))
    dims, corner = method.stages[0].projector.geometry.dims, _corner(far, near, len(steps))
    projector = _shadow(geometry.widened(near), dims, corner, len(steps), demands)
    return Surroundings(steps, tuple(corner), projector, method)


def around_slab(
    part: Geometry, slices: slice, binning: Binning, margin: Widths, demands: Demands
) -> Surroundings:
    """Return the surroundings of some slices of a scan, which with their rays are `part`.

    The coarse image is that of the whole scan after `binning`, with its margin.
    """
    far, near = split_margin(binning.fine, margin, 1)
    dims = np.add(binning.coarse.dims, 2 * np.array(far)).tolist()
    ground = part.widened((0, *(2 * width + 2 for width in far[1:])))
    low, high = np.add(heights_crossed(ground), slices.start) / 2 + far[0]
    corner = _corner(far, near, 1)
    corner[0] += slices.start // 2
    end = (slices.stop + near[0] + 1) // 2 + far[0]
    first, stop = max(0, min(int(low) - 1, corner[0])), min(dims[0], max(int(high) + 2, end))
    corner[0] -= first
    projector = _shadow(part.widened(near), (stop - first, *dims[1:]), corner, 1, demands)
    return Surroundings((binning,), tuple(corner), projector, slice(first, stop))
