"""Everything that is decided before a solve."""

import math
from dataclasses import dataclass

from ..geometry import Geometry
from ..multigrid.hierarchy import BinnedScan
from ..projectors.base import Projector
from ..runtime import memory
from ..runtime.devices import HOST
from ..survey.extent import Widths
from ..survey.variance import NoiseModel
from .outside import Outside
from .settings import Settings
from .slabs import Slab


@dataclass(frozen=True)
class Plan:
    """How a problem is solved. The survey of the data completes a draft that needed none.

    Attributes
    ----------
    projector
        The one whose minimiser is returned: that of one slice, on the grid with its margin.
    fourier
        A quicker one for the first stage at full size, if that pays.
    binned
        The scans that are solved before, the finest first.
    grid, outside
        The scan with all its margin, and how the far part of that stays coarse, if it does. Then
        `projector` has the near part alone, and `binned` are the scans below that of `outside`.
    coupled
        Whether the penalty ties the slices of a stack together.
    cut
        Whether rays cross the slabs, so that each is solved within the binned scan's solution.
    together, allowed
        How many slabs run at once, and the bytes for the preconditioners of each.
    regularization, edge_scale
        Lambda, and delta of the Huber penalty. In a draft they may be None.
    noise_model
        What weighs the rays, if anything does.
    expected_misfit
        The root mean square that the noise and lambda explain, if they were measured.
    """

    settings: Settings
    projector: Projector
    fourier: Projector | None
    binned: tuple[BinnedScan, ...]
    margin: Widths
    grid: Geometry
    outside: Outside | None
    coupled: bool
    slabs: tuple[Slab, ...]
    cut: bool
    together: int
    allowed: float
    regularization: float | None
    edge_scale: float | None
    noise_model: NoiseModel | None = None
    expected_misfit: float = math.inf
    notes: tuple[str, ...] = ()

    @property
    def near(self) -> Widths:
        """The part of the margin that is solved at full size."""
        return self.outside.near if self.outside else self.margin

    def __str__(self) -> str:
        stages = [scan.projector for scan in self.binned[::-1]] + [self.fourier, self.projector]
        steps = [f"{' x '.join(map(str, each.dims))} by {each.name}" for each in stages if each]
        if self.outside:
            steps.insert(
                len(self.binned),
                f"{' x '.join(map(str, self.outside.geometry.dims))} for the far margin",
            )
        slabs = f"{len(self.slabs)} {'coupled ' * self.coupled}slabs, {self.together} at a time; "
        if self.cut:
            thickest = max(slab.solved.stop - slab.solved.start for slab in self.slabs)
            return (
                f"the binned scan, then {len(self.slabs)} slabs of up to {thickest} slices within "
                f"it, by {self.projector.name}"
            )
        return (
            f"{slabs * (len(self.slabs) > 1)}{', then '.join(steps)}; "
            f"up to {memory.readable(self.allowed)} for preconditioners"
            + f"; vectors on {self.settings.vectors.place}"
            * (self.settings.vectors is not HOST)
        )
