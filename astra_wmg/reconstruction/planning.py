"""Fit a reconstruction into the memory budget."""

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

from ..runtime import memory
from ..runtime.threads import CORES
from .assembly import nests, working_bytes
from .problem import Problem
from .regularization import search_bytes
from .settings import Settings
from .slabs import THINNEST_COUPLED, Slab, plan_slabs
from .survey.extent import Widths

# The solvers' vectors take at most this share of the budget where there is a choice.
_VECTORS_SHARE = 0.6


class Plan(NamedTuple):
    """The margin, the slabs, how many run at once, and the bytes for the hierarchy of each."""

    margin: Widths
    slabs: list[Slab]
    together: int
    allowed: float


@dataclass(frozen=True)
class Planner:
    """With `whole`, a stack is not cut; with `one_by_one`, it is cut into single slices."""

    settings: Settings
    coupled: bool
    whole: bool
    one_by_one: bool = False

    def plan(self, problem: Problem, margin: Widths) -> Plan:
        """Cut a problem into slabs, or refuse it."""
        settings, geometry = self.settings, problem.geometry.widened(margin)
        sizes = math.prod(geometry.dimsd), math.prod(geometry.dims)
        budget, slices = memory.budget(settings.max_memory), problem.slices or 1
        each = working_bytes(settings, problem.bounded, *sizes)
        search = search_bytes(*sizes) if settings.regularization is None else 0
        if nests(geometry, settings):  # Binning leaves half of the rays, and in 3D a quarter.
            search //= 2 ** (geometry.ndim - 1)
        fewest = slices if self.whole else min(slices, THINNEST_COUPLED if self.coupled else 1)
        cure = "Use a smaller Margin" if any(margin) else "Bin the data or use a smaller volume"
        memory.require(max(fewest * each, search), budget, "This reconstruction", cure)
        fitting = max(fewest, int(_VECTORS_SHARE * budget / each))
        slabs = plan_slabs(slices, self.coupled, 1 if self.one_by_one else fitting)
        together = min(fitting, slices, settings.threads or CORES) if self.one_by_one else 1
        vectors = together * slabs[0].solved.stop * each
        return Plan(margin, slabs, together, (budget - max(vectors, search)) / together)

    def widest(self, problem: Problem, wanted: Widths) -> Plan:
        """Return the plan for a margin, or for as much of it as fits."""
        margin = wanted
        while True:
            try:
                plan = self.plan(problem, margin)
                break
            except MemoryError:
                if not any(margin):
                    raise
                margin = tuple(2 * width // 3 for width in margin)
        if margin != wanted:
            warnings.warn(
                f"The data call for the Margin {wanted}, but the memory budget allows {margin}. "
                "Raise MaxMemory (max_memory) for a better image.",
                stacklevel=1,
            )
        return plan
