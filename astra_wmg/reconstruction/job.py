"""A reconstruction in progress: the one code path behind the plugin, the API and the command."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..projectors.choice import Preference, choose_projector
from ..runtime import memory
from ..runtime.threads import limit_threads
from ..runtime.vectors import dot
from .assembly import nests, working_bytes
from .bar import progress_bar
from .problem import Problem
from .regularization import search_bytes
from .result import Result
from .settings import Settings
from .slab_run import Observers, SlabRun
from .slabs import THINNEST_COUPLED, Slab, plan_slabs, sample_slices
from .solve import Solve

# Lambda comes from single slices; a coupled stack has three differences a voxel, not two.
_COUPLED_SHARE = {"gradient": 2 / 3, "tv": math.sqrt(2 / 3)}


@dataclass
class _Record:
    residuals: list[float] = field(default_factory=list)
    projections: float = 0.0
    converged: bool = False


class Job:
    """Runs a problem, any number of iterations at a time.

    A problem of one slab keeps its solver between runs, so they continue the same solve.
    With `whole`, a stack is not cut into slabs.
    """

    def __init__(
        self, problem: Problem, settings: Settings, preference: Preference, whole: bool = False
    ) -> None:
        self.problem, self.settings = problem, settings
        self.regularization = settings.regularization
        self.coupled = (
            problem.from_3d
            and problem.slices != 1
            and settings.penalty != "identity"
            and settings.regularization != 0
        )
        self._record = _Record()
        self._kept: SlabRun | None = None
        self.slabs = self._plan_memory(whole)
        preference = preference.for_slices() if problem.from_3d else preference
        self.projector = choose_projector(problem.geometry, preference, settings.backend)

    def _plan_memory(self, whole: bool) -> list[Slab]:
        """Cut the problem into slabs, and set aside what their hierarchies may take."""
        problem, settings = self.problem, self.settings
        sizes = math.prod(problem.geometry.dimsd), math.prod(problem.geometry.dims)
        budget, slices = memory.budget(settings.max_memory), problem.slices or 1
        each = working_bytes(settings, problem.bounded, *sizes)
        search = search_bytes(*sizes) if settings.regularization is None else 0
        if nests(problem.geometry, settings):  # Binning leaves half of the rays, or fewer.
            search //= 2
        fewest = slices if whole else min(slices, THINNEST_COUPLED if self.coupled else 1)
        needed = max(fewest * each, search)
        memory.require(
            needed, budget, "This reconstruction", "Bin the data or use a smaller volume"
        )
        slabs = plan_slabs(slices, self.coupled, max(fewest, int(0.6 * budget / each)))
        self._allowed = budget - max(slabs[0].solved.stop * each, search)
        return slabs

    def restart(self, problem: Problem, same_data: bool) -> None:
        """Take in edited arrays. The next run starts a new solve from their `x0`."""
        self.problem, self._kept = problem, None
        self._record.converged = False
        if not same_data:
            self.regularization = self.settings.regularization

    def result(self, image: Any) -> Result:
        """Return the state so far."""
        record = self._record
        return Result(
            image=image,
            iterations=len(record.residuals),
            converged=record.converged,
            regularization=self.regularization,
            residuals=np.array(record.residuals),
            projections=math.ceil(record.projections - 1e-9),
        )

    def _count(self, solve: Solve, slices: int) -> None:
        count = solve.batch.system.tally.take()
        self._record.projections += count * slices / (self.problem.slices or 1)

    def _load(self, part: Problem, coupled: bool) -> Solve:
        return Solve(part.load(self.projector, coupled), self.settings, self._allowed)

    def choose_for_stack(self, tick: Callable[[], object]) -> None:
        """Choose one lambda for all slices, from a few of them."""

        def energy(index: int) -> float:
            data = self.problem.part(slice(index, index + 1)).read_data()[0]
            return float(dot(data, data)[0])

        strengths = []
        for index in sample_slices(self.problem.slices or 1, energy):
            solve = self._load(self.problem.part(slice(index, index + 1)), coupled=False)
            strengths.append(solve.choose_regularization(tick))
            self._count(solve, 1)
        share = _COUPLED_SHARE[self.settings.penalty] if self.coupled else 1
        # A slice that is masked out, or already solved exactly, has nothing to say.
        self.regularization = share * float(np.median([s for s in strengths if s] or [0]))

    def run(self, iterations: int, out: Any, observers: Observers | None = None) -> None:
        """Do up to `iterations` more on every slab, and write the images to `out`."""
        several = len(self.slabs) > 1
        if several:  # Find bad values before anything is written.
            for slab in self.slabs:
                part = self.problem.part(slab.kept)
                part.read_data()
                part.read_volume()
        if iterations <= 0:
            self._write_start(out)
            return
        if several and self._record.converged and self.settings.tolerance:
            return
        total, unit = (self.problem.slices or 1, "slice") if several else (iterations, "it")
        with (
            limit_threads(self.settings.threads),
            progress_bar(self.settings.progress, total, unit) as advance,
        ):
            if self.regularization is None and (self.problem.slices or 1) > 1:
                self.choose_for_stack(partial(advance, 0))
            histories: list[list[float]] = []
            converged = True
            try:
                for slab in self.slabs:
                    tick = partial(advance, 0 if several else 1)
                    histories.append([])
                    converged &= self._run_slab(
                        slab, iterations, out, observers or Observers(), tick, histories[-1]
                    )
                    advance(several * (slab.kept.stop - slab.kept.start))
                self._record.converged = converged
            finally:
                self._record.residuals += _combine_histories(histories)

    def _write_start(self, out: Any) -> None:
        for slab in self.slabs:
            part = self.problem.part(slab.kept)
            _, start, bounds = part.read_volume()
            images = np.zeros((*part.geometry.dims, part.slices or 1), np.float32)
            images = bounds.clip(images if start is None else images + start)
            out[... if part.slices is None else slab.kept] = part.to_user(images)

    def _run_slab(
        self,
        slab: Slab,
        iterations: int,
        out: Any,
        observers: Observers,
        tick: Callable[[], object],
        history: list[float],
    ) -> bool:
        """Do up to `iterations` more on one slab, and say whether it has converged."""
        # If this run is cut short, the solver's state is not to be trusted again.
        running, self._kept = self._kept or self._begin_slab(slab), None
        try:
            running.iterate(iterations, observers, tick)
        except KeyboardInterrupt:
            running.write(out)
            raise
        finally:
            history += running.take_residuals()
            self._count(running.solve, slab.solved.stop - slab.solved.start)
        running.write(out)
        if len(self.slabs) == 1:
            self._kept = running
        return running.converged

    def _begin_slab(self, slab: Slab) -> SlabRun:
        part = self.problem.part(slab.solved)
        solve = self._load(part, self.coupled)
        if self.regularization is None:
            self.regularization = solve.choose_regularization(lambda: None)
        return SlabRun(part, slab, solve, self.regularization, self.settings.tolerance)


def _combine_histories(histories: list[list[float]]) -> list[float]:
    """Return the norm over all slabs after each iteration; a slab that stopped keeps its last."""
    length = max(map(len, histories), default=0)
    padded = [history + history[-1:] * (length - len(history)) for history in histories if history]
    return np.linalg.norm(padded, axis=0).tolist() if padded else []
