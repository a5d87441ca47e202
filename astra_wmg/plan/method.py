"""How one batch is solved: through which levels, by which projectors and by which solvers."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from ..geometry import Geometry
from ..geometry.extent import Widths
from ..multigrid.binning import Binning
from ..objective.penalty import Penalty
from ..projectors.base import Projector
from ..projectors.choice import regridded
from ..projectors.native.choice import joseph
from ..projectors.stand_ins import stand_in
from ..solvers.stopping import Stopping


class Kind(Enum):
    """The user's exact projector or Joseph's, each as it is or by its quicker stand-in."""

    EXACT = auto()
    JOSEPH = auto()
    EXACT_STAND_IN = auto()
    JOSEPH_STAND_IN = auto()


class ProjectorChoice(NamedTuple):
    """A projector that is yet to be built. A built one keeps its rays, which a plan must not."""

    kind: Kind
    geometry: Geometry

    def build(self, exact: Projector) -> Projector:
        """Return the projector. `exact` is that of the user's own grid."""
        if self.kind is Kind.JOSEPH:
            return joseph(self.geometry, exact.dtype)
        if self.kind is Kind.JOSEPH_STAND_IN:
            return stand_in(self.geometry, exact.dtype)
        own = exact if self.geometry == exact.geometry else regridded(exact, self.geometry)
        if self.kind is Kind.EXACT:
            return own
        return stand_in(self.geometry, own.dtype, own.kernel or "linear", own.model)


@dataclass(frozen=True)
class Iteration:
    """A solver with its objective and its end.

    Attributes
    ----------
    solver
        One of 'cg', 'bicgstab', 'stationary', 'sirt', 'admm' and 'nonlinear cg'.
    penalty
        The penalty with the numbers that hold on this level.
    most
        The most iterations to do. None leaves that to whoever starts the run.
    relaxation, momentum
        Those of SIRT.
    is_rough
        Whether nonlinear CG takes cheaper steps, of which it would need more to come very near.
    is_strict
        Whether the tolerance holds for the exact minimiser, even where a GPU cannot reach that.
    """

    solver: str
    penalty: Penalty
    stopping: Stopping
    most: int | None
    relaxation: float = 1.0
    momentum: bool = False
    is_rough: bool = False
    is_strict: bool = False


@dataclass(frozen=True)
class Stage:
    """One level of a solve.

    `binning` leads to it from the next finer one, if there is one. `openings` are solves with
    simpler penalties that come first, where the level's own would be slow or go astray.
    """

    projector: ProjectorChoice
    iteration: Iteration
    binning: Binning | None = None
    openings: tuple[Iteration, ...] = ()


class Handover(NamedTuple):
    """The exact projector that goes on from its stand-in, if the image is `rougher` than this.

    The roughness is the norm of the image's Laplacian, relative to its own. It is judged when the
    image seems to be `within` this relative distance of the stand-in's minimiser.
    """

    projector: ProjectorChoice
    within: float
    rougher: float


class CycleChoice(NamedTuple):
    """The wavelet cycles of a solve, which may take `allowed` bytes.

    `name` and `levels` describe that of the finest level, which `is_brief` if it should need only a
    few iterations. Without a name, that level gets the Fourier filter. The coarsest of any binned
    levels gets the pruned cycle, unless it is rough.
    """

    name: str | None
    levels: int | None
    wavelet: str
    allowed: float
    is_brief: bool = False


@dataclass(frozen=True)
class Method:
    """How a batch is solved.

    Attributes
    ----------
    margin
        The pixels by which its grid is widened first.
    stages
        The levels, the finest first. They are solved from the coarsest up, each from the last.
    probe
        If the filter has no binned level to learn its response from, the one on which to measure.
    from_start
        Whether the penalty acts on the change from the start.
    metal
        The solve in whose image metal is sought. If there is any, all is solved without its rays.
    """

    margin: Widths
    stages: tuple[Stage, ...]
    cycle: CycleChoice
    handover: Handover | None = None
    probe: tuple[Binning, ProjectorChoice] | None = None
    from_start: bool = False
    metal: Iteration | None = None
