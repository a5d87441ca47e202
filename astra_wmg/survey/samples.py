"""The parts of a scan that the survey looks at, each with its noise and its faults."""

from dataclasses import dataclass
from typing import NamedTuple

from ..geometry.extent import Widths, rays_through
from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..multigrid.binning import Binning
from ..objective.system import Tally
from ..runtime import status
from ..runtime.devices import HOST
from ..runtime.notes import Decision
from ..runtime.vectors import Array
from .copies import own_noise
from .faults.search import Faults, find_faults, repaired_slices
from .margin import find_margin
from .noise import Noise, measure_noise
from .pyramid import Pyramid, binned_volume

# A penalty that couples slices reaches no further than over this many.
_COUPLED_SLICES = 8
# A slab of this many slices shows the edges of a volume that is too large to project whole.
_SLAB_SLICES = 12


class Allowance(NamedTuple):
    """The memory that the survey may use.

    Attributes
    ----------
    budget, scratch
        The bytes for its trial solves, and for each binned copy of the data.
    slices
        How many slices of a stack it may read at once.
    whole
        Whether it may read a 3D scan whole, or must go through it by blocks of rows.
    """

    budget: float
    scratch: float
    slices: int
    whole: bool


@dataclass(frozen=True)
class Sample:
    """One slice of a stack, or the whole of any other scan.

    Attributes
    ----------
    pyramid
        The scan as it will be solved, which is with its corrections if repairs are wanted.
    noise, faults
        The noise of that scan, and the faults of the data as they were given.
    mask
        The mask of its volume. It is binned if the scan is not held in memory.
    """

    pyramid: Pyramid
    noise: Noise
    faults: Faults
    mask: Array | None

    def specimen(self, may_be_whole: bool = True) -> Problem:
        """Return a part that is small enough to project: all, or the fullest of three slabs."""
        scan = self.pyramid.scan
        if scan.held and (may_be_whole or scan.geometry.rotation_axis != 0):
            return scan

        def thin(place: float) -> Problem:
            first = max(0, int(place * scan.dims[0]) - _SLAB_SLICES // 2)
            chosen = slice(first, min(first + _SLAB_SLICES, scan.dims[0]))
            return scan.part(chosen, *rays_through(scan.geometry, chosen, (0, 0, 0))).in_memory()

        slabs = map(thin, (0.5, 0.3, 0.7))
        return max(slabs, key=lambda each: each.read_data()[0][:, 0].std(dtype=float))


def take_sample(
    scan: Problem, settings: Settings, in_memory: bool, room: float, tally: Tally
) -> Sample:
    """Measure the noise of a scan and find its faults. It is read whole only if `in_memory`.

    The noise is measured once, unless repairs change the data or some views are mere copies.
    """
    status.stage("measuring the noise")
    scan = scan.in_memory() if in_memory else scan
    noise, faults = own_noise(scan), Faults()
    if settings.rings:
        status.stage("looking for faults of the scanner")
        faults, repaired = find_faults(scan, noise, settings.solves_offsets, tally, room)
        scan, noise = repaired.problem, repaired.noise
    if in_memory or scan.arrays.volume_mask is None:
        mask = scan.arrays.read("volume_mask", scan.geometry.ndim, HOST)
    else:
        mask = binned_volume(scan, Binning(scan.geometry))["volume_mask"]
    return Sample(Pyramid(scan, room), noise, faults, mask)


def widest_margin(samples: list[Sample], tally: Tally) -> Decision[Widths]:
    """Return the margin that suits all samples."""
    status.stage("looking for matter outside the grid")
    found = [find_margin(each.pyramid, each.noise, each.mask, tally) for each in samples]
    widths = tuple(map(max, zip(*(each.value for each in found), strict=True)))
    return Decision(widths, max(found).reason)


def coupled_noise(stack: Problem, index: int, sample: Sample, settings: Settings) -> Noise:
    """Return the noise of a slice together with the neighbours to which the penalty ties it."""
    first = max(0, min(index - _COUPLED_SLICES // 2, stack.height - _COUPLED_SLICES))
    block = stack.rows(slice(first, first + _COUPLED_SLICES))
    block = repaired_slices(block, False)[1] if settings.rings else block.in_memory()
    return measure_noise(block, sample.noise.views, coupled=True)
