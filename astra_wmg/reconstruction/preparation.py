"""What all slabs share: the projector, the plan, the margin and lambda, settled from the data."""

import math
import warnings
from dataclasses import replace

import numpy as np

from ..objective.batch import Batch
from ..objective.widening import widen
from ..projectors.accelerated import Accelerated
from ..projectors.choice import Preference, exact_projector, regridded
from ..runtime import status
from ..runtime.vectors import dot
from .assembly import accelerates
from .planning import Planner
from .problem import Problem
from .settings import WARN, Settings
from .slabs import sample_slices
from .solve import Solve
from .survey.extent import per_axis
from .survey.margin import find_margin
from .survey.rings import repair

# Lambda comes from single slices; a coupled stack has three differences a voxel, not two.
_COUPLED_SHARE = {"gradient": 2 / 3, "tv": math.sqrt(2 / 3)}


def _advise(trouble: str, option: str, off: str) -> None:
    warnings.warn(
        f"The data {trouble}. With a numeric Regularization nothing is done unasked: set {option} "
        f"({option.lower()}, --{option.lower()}) to 'auto', or to {off} to silence this.",
        stacklevel=1,
    )


class Preparation:
    """Turns parts of a problem into solves.

    Attributes
    ----------
    regularization
        Lambda, once it is known.
    rings
        Whether any data have been corrected.
    projections
        What the look at the data has cost, per slice.
    """

    def __init__(
        self, problem: Problem, settings: Settings, preference: Preference, whole: bool
    ) -> None:
        self._settings, self.projections = settings, 0.0
        self.coupled = (
            problem.from_3d
            and problem.slices != 1
            and settings.penalty != "identity"
            and settings.regularization != 0
        )
        self._planner = Planner(settings, self.coupled, whole)
        stated = 0 if isinstance(settings.margin, str) else settings.margin
        self.plan = self._planner.plan(problem, per_axis(problem.geometry, stated))
        preference = preference.for_slices() if problem.from_3d else preference
        self.projector = exact_projector(problem.geometry, preference, settings.backend)
        # Slices share no work in Fourier space, so each is solved while it fits in cache.
        if not (self.coupled or whole) and accelerates(self.projector, settings, stacked=False):
            self._planner = replace(self._planner, one_by_one=True)
            self.plan = self._planner.plan(problem, self.plan.margin)
        self.forget_data()

    def forget_data(self) -> None:
        """Drop what was learnt from the data."""
        self.regularization, self._surveyed, self.rings = (
            self._settings.regularization,
            False,
            False,
        )

    def survey(self, problem: Problem, choose: bool = False) -> Batch | None:
        """Settle the margin, and lambda in a stack or with `choose`.

        Returns the batch if that meant reading the whole problem.
        """
        settings, slices = self._settings, problem.slices or 1
        chooses = (slices > 1 or choose) and self.regularization is None
        looks = isinstance(settings.margin, str) or settings.rings == WARN
        if self._surveyed or not (chooses or looks):
            return None
        samples = [(part, self.read(part, coupled=False)) for part in _sample_parts(problem)]
        self._look_outside(problem, [batch for _, batch in samples])
        if settings.rings == WARN and any(
            repair(batch.data.copy(), batch.system.weights, part.geometry)
            for part, batch in samples
        ):
            _advise("have stripes or outliers, which draw rings and streaks", "Rings", "False")
        if chooses:
            solves = (self.solve(part, batch, coupled=False) for part, batch in samples)
            strengths = [solve.choose_regularization() for solve in solves]
            share = _COUPLED_SHARE[settings.penalty] if self.coupled else 1
            # A slice that is masked out, or already solved exactly, has nothing to say.
            self.regularization = share * float(np.median([s for s in strengths if s] or [0]))
        self.projections += sum(batch.system.tally.take() for _, batch in samples) / slices
        self._surveyed = True
        return None if slices > 1 else samples[0][1]

    def _look_outside(self, problem: Problem, batches: list[Batch]) -> None:
        if not isinstance(self._settings.margin, str):
            return
        status.stage("looking for matter outside the grid")
        found = tuple(map(max, zip(*map(find_margin, batches), strict=True)))
        if self._settings.margin != WARN:
            if found != self.plan.margin:
                self.plan = self._planner.widest(problem, found)
        elif any(found):
            _advise("show matter outside the grid, which spoils the image", "Margin", "0")

    def read(self, part: Problem, coupled: bool) -> Batch:
        """Return a batch on the user's grid, its data repaired if that is wanted."""
        status.stage("reading the data")
        batch = part.load(self.projector, coupled)
        if self._settings.rings is True and repair(batch.data, batch.system.weights, part.geometry):
            self.rings = True
        return batch

    def solve(self, part: Problem, batch: Batch, coupled: bool) -> Solve:
        """Return the solve of a batch, on the wider grid and the quickest projector."""
        status.stage("setting up")
        plane, margin = self.projector, self.plan.margin
        if any(margin):
            plane = regridded(plane, part.geometry.widened(margin))
        # A start that holds an image is judged, and continued, on the exact kernel.
        warm = batch.start is not None and np.ptp(batch.start) > 0
        if not warm and accelerates(plane, self._settings, (part.slices or 1) > 1):
            plane = Accelerated(plane)
        projector = part.stacked(plane, coupled)
        if any(margin):
            batch = widen(batch, margin, projector)
        batch = replace(batch, system=replace(batch.system, projector=projector))
        return Solve(batch, self._settings, self.plan.allowed)


def _sample_parts(problem: Problem) -> list[Problem]:
    """Return a few slices that hold the object, or the whole problem if it is no stack."""

    def energy(index: int) -> float:
        data = problem.part(slice(index, index + 1)).read_data()[0]
        return float(dot(data, data)[0])

    slices = problem.slices or 1
    indices = sample_slices(slices, energy) if slices > 1 else [0]
    return [problem.part(slice(index, index + 1)) for index in indices]
