"""The plan of a run: a frozen list of steps, which the executor carries out in order.

Scan 0 is the user's. A `Bin` step makes scan k + 1 from scan k. The steps that fill slabs of an
image come last, those of the coarsest scan first.
"""

import math
from dataclasses import dataclass

from ..analytic.back_projection import Filtering
from ..geometry.extent import Widths
from ..inputs.problem import ALL, Problem
from ..multigrid.binning import Binning
from ..projectors.base import Projector
from ..runtime.notes import Note
from ..scan.base import Correction
from ..survey.faults.freedom import Freedom
from ..survey.variance import NoiseModel
from .method import Method
from .slabs import Slab
from .surroundings import Surroundings


@dataclass(frozen=True)
class Correct:
    """Apply these corrections to the user's scan, whenever a part of it is read."""

    corrections: tuple[Correction, ...]


@dataclass(frozen=True)
class Bin:
    """Make the next scan by binning the last, and widen its grid by `margin`."""

    binning: Binning
    margin: Widths


@dataclass(frozen=True)
class Loading:
    """How the data of a slab become the batch that is solved.

    Attributes
    ----------
    coupled
        Whether the slices of a stack form one problem, since the penalty ties them together.
    repairs_slices
        Whether each slice of a stack is searched for faults, and repaired, as it is read.
    freedom
        How far the offsets of columns and views may move, if the survey found it for all slabs.
    solves_offsets
        Whether the slices that are repaired as they are read get such offsets too.
    noise_model
        What weighs the rays, if anything does.
    on_device
        Whether the solver keeps its vectors on a GPU.
    """

    coupled: bool = False
    repairs_slices: bool = False
    freedom: Freedom | None = None
    solves_offsets: bool = False
    noise_model: NoiseModel | None = None
    on_device: bool = False


@dataclass(frozen=True, kw_only=True)
class Fill:
    """A step that gives one slab of the image of the scan with the number `scan`."""

    slab: Slab
    scan: int = 0

    def part_of(self, scan: Problem) -> Problem:
        """Return what the step needs of its scan, without reading it."""
        return scan.part(self.slab.solved)


@dataclass(frozen=True, kw_only=True)
class KeepStart(Fill):
    """Give the start volume within its bounds, as a run of no iterations does."""


@dataclass(frozen=True, kw_only=True)
class BackProject(Fill):
    """Give a filtered back projection. In 3D it reads these `rows`, so many views at a time."""

    filtering: Filtering
    rows: slice
    views_at_once: int
    repairs_slices: bool = False

    def part_of(self, scan: Problem) -> Problem:
        return scan if scan.geometry.ndim == 3 else super().part_of(scan)


@dataclass(frozen=True, kw_only=True)
class Solve(Fill):
    """Minimise the objective on a slab.

    Attributes
    ----------
    rays
        The detector rows and the views that cross the slab, if it is cut from a 3D scan.
    surroundings
        The coarse image whose shadow is subtracted first, if the rays see more than is solved here.
    cost
        What one of its projections counts for, in projections of the user's whole problem.
    stands_for
        The number of the scan's rays for which its misfit stands. Slabs may share rays.
    expected_misfit
        The root mean square of the weighted misfit that the noise and the smoothing explain.
    found_bound
        The upper bound, if it is automatic. The solve then says whether it clips anything.
    """

    method: Method
    loading: Loading
    rays: tuple[slice, slice] = (ALL, ALL)
    surroundings: Surroundings | None = None
    cost: float = 1.0
    stands_for: float = 1.0
    expected_misfit: float = math.inf
    found_bound: float | None = None

    def part_of(self, scan: Problem) -> Problem:
        return scan.part(self.slab.solved, *self.rays)


Step = Correct | Bin | Fill


@dataclass(frozen=True)
class Plan:
    """Everything that is decided before a run.

    Attributes
    ----------
    projector
        The exact projector for the user's grid, from which those of the steps are built.
    together
        How many steps may run side by side in one process.
    margin
        The pixels beyond the user's grid that are solved for, finely or coarsely.
    notes, warnings
        What the user is told of it.
    """

    steps: tuple[Step, ...]
    projector: Projector | None = None
    together: int = 1
    margin: Widths = ()
    notes: tuple[Note, ...] = ()
    warnings: tuple[str, ...] = ()
