"""A reconstruction in progress: the one code path behind the plugin, the API and the command."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..objective.batch import Batch
from ..objective.widening import widen
from ..projectors.accelerated import Accelerated
from ..projectors.choice import Preference, exact_projector, regridded
from ..runtime import memory
from ..runtime.threads import limit_threads
from ..runtime.vectors import dot
from .assembly import accelerates, nests, working_bytes
from .bar import progress_bar
from .problem import Problem
from .regularization import search_bytes
from .result import Result
from .settings import WARN, Settings
from .slab_run import Observers, SlabRun
from .slabs import THINNEST_COUPLED, Slab, plan_slabs, sample_slices
from .solve import Solve
from .survey.extent import Widths, per_axis, shortest_form
from .survey.margin import find_margin
from .survey.rings import repair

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
        self._unused: Batch | None = None
        self._whole, self._surveyed, self.rings = whole, False, False
        self.margin = self._stated_margin()
        self._one_by_one = False
        self.slabs, self._allowed = self._plan_memory(self.margin)  # Refuses before any probe.
        preference = preference.for_slices() if problem.from_3d else preference
        self.projector = exact_projector(problem.geometry, preference, settings.backend)
        # Slices share no work in Fourier space, so they are solved while each fits in cache.
        if not (self.coupled or whole) and accelerates(self.projector, settings, stacked=False):
            self._one_by_one = True
            self.slabs, self._allowed = self._plan_memory(self.margin)

    def _stated_margin(self) -> Widths:
        margin = self.settings.margin
        return per_axis(self.problem.geometry, 0 if isinstance(margin, str) else margin)

    def _plan_memory(self, margin: Widths) -> tuple[list[Slab], float]:
        """Cut the problem into slabs, and return them with what their hierarchies may take."""
        problem, settings, geometry = (
            self.problem,
            self.settings,
            self.problem.geometry.widened(margin),
        )
        sizes = math.prod(geometry.dimsd), math.prod(geometry.dims)
        budget, slices = memory.budget(settings.max_memory), problem.slices or 1
        each = working_bytes(settings, problem.bounded, *sizes)
        search = search_bytes(*sizes) if settings.regularization is None else 0
        if nests(geometry, settings):  # Binning leaves half of the rays, and in 3D a quarter.
            search //= 2 ** (geometry.ndim - 1)
        fewest = slices if self._whole else min(slices, THINNEST_COUPLED if self.coupled else 1)
        cure = "Use a smaller Margin" if any(margin) else "Bin the data or use a smaller volume"
        memory.require(max(fewest * each, search), budget, "This reconstruction", cure)
        fitting = 1 if self._one_by_one else max(fewest, int(0.6 * budget / each))
        slabs = plan_slabs(slices, self.coupled, fitting)
        return slabs, budget - max(slabs[0].solved.stop * each, search)

    def restart(self, problem: Problem, same_data: bool) -> None:
        """Take in edited arrays. The next run starts a new solve from their `x0`."""
        self.problem, self._kept = problem, None
        self._record.converged = False
        if not same_data:
            self.regularization = self.settings.regularization
            self._surveyed = self.rings = False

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
            margin=shortest_form(self.problem.geometry, self.margin),
            rings=self.rings,
        )

    def _count(self, batch: Batch, slices: int) -> None:
        self._record.projections += batch.system.tally.take() * slices / (self.problem.slices or 1)

    def _read(self, part: Problem, coupled: bool) -> Batch:
        """Return a batch on the user's grid, its data repaired if that is wanted."""
        batch = part.load(self.projector, coupled)
        if self.settings.rings is True:
            self.rings |= repair(batch.data, batch.system.weights, part.geometry)
        return batch

    def _solve_for(self, batch: Batch, part: Problem, coupled: bool) -> Solve:
        plane = self.projector
        if any(self.margin):
            plane = regridded(plane, part.geometry.widened(self.margin))
        # A start that holds an image is judged, and continued, on the exact kernel.
        warm = batch.start is not None and np.ptp(batch.start) > 0
        if not warm and accelerates(plane, self.settings, (part.slices or 1) > 1):
            plane = Accelerated(plane)
        projector = part.stacked(plane, coupled)
        if any(self.margin):
            batch = widen(batch, self.margin, projector)
        batch = replace(batch, system=replace(batch.system, projector=projector))
        return Solve(batch, self.settings, self._allowed)

    def _samples(self) -> list[tuple[Problem, Batch]]:
        """Return a few slices that hold the object, or the whole problem if it is no stack."""

        def energy(index: int) -> float:
            data = self.problem.part(slice(index, index + 1)).read_data()[0]
            return float(dot(data, data)[0])

        slices = self.problem.slices or 1
        indices = sample_slices(slices, energy) if slices > 1 else [0]
        parts = [self.problem.part(slice(index, index + 1)) for index in indices]
        return [(part, self._read(part, coupled=False)) for part in parts]

    def survey(self, tick: Callable[[], object], choose: bool = False) -> Batch | None:
        """Settle what all slabs share: the margin, and lambda in a stack or with `choose`.

        Returns the batch if that meant reading the whole problem.
        """
        settings, stack = self.settings, (self.problem.slices or 1) > 1
        chooses = (stack or choose) and self.regularization is None
        if self._surveyed or not (
            chooses or isinstance(settings.margin, str) or settings.rings == WARN
        ):
            return None
        samples = self._samples()
        if isinstance(settings.margin, str):
            margins = [find_margin(batch) for _, batch in samples]
            self._take_margin(tuple(map(max, zip(*margins, strict=True))))
        if settings.rings == WARN and any(
            repair(batch.data.copy(), batch.system.weights, part.geometry)
            for part, batch in samples
        ):
            _advise("have stripes or outliers, which draw rings and streaks", "Rings", "False")
        if chooses:
            self._choose_for_stack(samples, tick)
        for _, batch in samples:
            self._count(batch, 1)
        self._surveyed = True
        return None if stack else samples[0][1]

    def _take_margin(self, found: Widths) -> None:
        """Widen the grid as far as the data call for and the memory budget allows."""
        if self.settings.margin == WARN:
            if any(found):
                _advise("show matter outside the grid, which spoils the image", "Margin", "0")
            return
        margin = found
        while margin != self.margin:
            try:
                self.slabs, self._allowed = self._plan_memory(margin)
                self.margin = margin
            except MemoryError:
                if not any(margin):
                    raise
                margin = tuple(2 * width // 3 for width in margin)
        if margin != found:
            warnings.warn(
                f"The data call for the Margin {found}, but the memory budget allows {margin}. "
                "Raise MaxMemory (max_memory) for a better image.",
                stacklevel=1,
            )

    def _choose_for_stack(
        self, samples: list[tuple[Problem, Batch]], tick: Callable[[], object]
    ) -> None:
        strengths = [
            self._solve_for(batch, part, coupled=False).choose_regularization(tick)
            for part, batch in samples
        ]
        share = _COUPLED_SHARE[self.settings.penalty] if self.coupled else 1
        # A slice that is masked out, or already solved exactly, has nothing to say.
        self.regularization = share * float(np.median([s for s in strengths if s] or [0]))

    def run(self, iterations: int, out: Any, observers: Observers | None = None) -> None:
        """Do up to `iterations` more on every slab, and write the images to `out`."""
        if len(self.slabs) > 1:
            self._check_all_slabs()
        if iterations <= 0:
            self._write_start(out)
            return
        if len(self.slabs) > 1 and self._record.converged and self.settings.tolerance:
            return
        with limit_threads(self.settings.threads):
            planned = len(self.slabs)
            self._unused = self.survey(lambda: None)
            if planned == 1 < len(self.slabs):
                self._check_all_slabs()
            self._run_slabs(iterations, out, observers or Observers())

    def _check_all_slabs(self) -> None:
        """Find bad values before anything is written."""
        for slab in self.slabs:
            part = self.problem.part(slab.kept)
            part.read_data()
            part.read_volume()

    def _run_slabs(self, iterations: int, out: Any, observers: Observers) -> None:
        several = len(self.slabs) > 1
        total, unit = (self.problem.slices or 1, "slice") if several else (iterations, "it")
        histories: list[list[float]] = []
        converged = True
        with progress_bar(self.settings.progress, total, unit) as advance:
            try:
                for slab in self.slabs:
                    tick = partial(advance, 0 if several else 1)
                    histories.append([])
                    converged &= self._run_slab(
                        slab, iterations, out, observers, tick, histories[-1]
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
            self._count(running.solve.batch, slab.solved.stop - slab.solved.start)
        running.write(out)
        if len(self.slabs) == 1:
            self._kept = running
        return running.converged

    def _begin_slab(self, slab: Slab) -> SlabRun:
        part = self.problem.part(slab.solved)
        batch, self._unused = self._unused or self._read(part, self.coupled), None
        solve = self._solve_for(batch, part, self.coupled)
        if self.regularization is None:
            self.regularization = solve.choose_regularization(lambda: None)
        return SlabRun(part, slab, solve, self.regularization, self.settings.tolerance)


def _advise(trouble: str, option: str, off: str) -> None:
    warnings.warn(
        f"The data {trouble}. With a numeric Regularization nothing is done unasked: set {option} "
        f"({option.lower()}, --{option.lower()}) to 'auto', or to {off} to silence this.",
        stacklevel=1,
    )


def _combine_histories(histories: list[list[float]]) -> list[float]:
    """Return the norm over all slabs after each iteration; a slab that stopped keeps its last."""
    length = max(map(len, histories), default=0)
    padded = [history + history[-1:] * (length - len(history)) for history in histories if history]
    return np.linalg.norm(padded, axis=0).tolist() if padded else []
