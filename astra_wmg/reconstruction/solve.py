"""One batch on its way to a solver: its hierarchy, its lambda and its start."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..multigrid.hierarchy import Level
from ..objective.batch import Batch
from ..runtime import status
from ..runtime.vectors import Array, dot
from ..solvers.base import LeastSquares
from . import regularization
from .assembly import build_hierarchy, make_solver, rough_contrast
from .settings import Settings

# A start whose relative misfit is below this is exact, up to the rounding of projectors.
_EXACT_MISFIT = 1e-4
# Tolerance and most iterations on binned levels. The coarsest settles the slow modes for all above,
# and sparse scans and wedges have more of them. The filter in between can do little about them.
_COARSEST, _COARSEST_SPARSE, _BETWEEN = (0.01, 100), (0.005, 100), (0.007, 12)
# With less than this share of the full-size diagonal for lambda, they fit the error of binning.
_LEAST_BINNED = 0.01
# With less than this share, the Fourier projector's error is amplified beyond its known bound.
_LEAST_FOURIER = 0.04


class Start(NamedTuple):
    """Images from which to iterate, and the data minus their projection."""

    image: Array
    misfit: Array


class Solve:
    """`allowed` is the memory left for hierarchies."""

    def __init__(self, batch: Batch, settings: Settings, allowed: float) -> None:
        self.batch, self._settings = batch, settings
        self.hierarchy = build_hierarchy(batch, settings, allowed)
        self._spare = allowed - self.hierarchy.nbytes
        self._choice: regularization.Choice | None = None

    @cached_property
    def _warm_start(self) -> Start | None:
        image = self.batch.masked_start()
        return None if image is None else self._start_at(image)

    def _start_at(self, image: Array) -> Start:
        system = self.batch.system
        return Start(system.confine(image), self.batch.data - system.forward(image))

    def choose_regularization(self) -> float:
        """Return lambda for a batch of one, from its finest binned level if it has any."""
        system, data = self.batch.system, self.batch.data
        if warm := self._warm_start:
            sizes = [dot(each, system.weigh(each))[0] for each in (warm.misfit, data)]
            if sizes[0] <= _EXACT_MISFIT**2 * sizes[1]:
                return 0.0
        self._choice = regularization.choose(self.hierarchy, self._settings.penalty, self._spare)
        return self._choice.strength

    def start(self, strength: float) -> Start | None:
        """Return, for each problem, the better of the user's start and our own."""
        plane, finest = self.batch.system.projector.plane, self.hierarchy.levels[0]
        quadratic = self._settings.penalty != "tv" or not strength
        if (
            plane.deviation
            and quadratic
            and strength < _LEAST_FOURIER * finest.cycle.data_diagonal()
        ):
            plane.make_exact()
        own, warm = self._own_start(strength), self._warm_start
        self._choice = None
        del self._warm_start
        if own is None or warm is None:
            return own or warm
        costs = [self._objective(each, strength) for each in (warm, own)]
        keep = costs[0] <= costs[1]
        return Start(*(np.where(keep, *pair) for pair in zip(warm, own, strict=True)))

    def _own_start(self, strength: float) -> Start | None:
        depth, search = (self._choice.depth, self._choice.search) if self._choice else (-1, None)
        if search and depth == 0:
            fresh = self._settings.backend != "fourier"  # Or the projector may have changed since.
            return Start(search.image, search.misfit) if fresh else self._start_at(search.image)
        settings = replace(self._settings, solver="cg")
        levels = self.hierarchy.levels
        if len(levels) > 1 and settings.penalty != "tv":
            strength = max(strength, _LEAST_BINNED * levels[0].cycle.data_diagonal())

        def solve(level: Level, start: Array | None) -> Array:
            status.stage(f"solving {level.place}")
            batch = level.batch
            start = batch.start if start is None else batch.system.confine(start)
            solver = make_solver(level, settings, strength, self._contrast)
            tolerance, most = self._effort(level)
            misfit = search.misfit if search and start is search.image else None
            solver.setup(batch.data, start, tolerance, misfit)
            for _ in solver.turns(most):
                solver.step()
            return solver.image

        image = self.hierarchy.ascend(solve, depth, search.image if search else None)
        return None if image is None else self._start_at(image)

    def _effort(self, level: Level) -> tuple[float, int]:
        if level is not self.hierarchy.levels[-1]:
            # ADMM starts afresh on each level, so most of what it reaches there is lost.
            splits = self._settings.penalty == "tv" or level.batch.bounds
            return (_BETWEEN[0], 8) if splits else _BETWEEN
        first = level.binnings[0]
        dense = first.merges_views and not first.fine.limited_angle
        return _COARSEST if dense else _COARSEST_SPARSE

    def _objective(self, start: Start, strength: float) -> Array:
        """Return twice the objective of each problem."""
        system, penalty = self.batch.system, self._settings.penalty
        values = start.image if penalty == "identity" else system.gradient(start.image)
        if penalty == "tv":
            lengths = np.sqrt(np.square(values, dtype=float).sum(axis=0))
            size = 2 * lengths.reshape(-1, lengths.shape[-1]).sum(axis=0)
        else:
            size = dot(values, values)
        return dot(start.misfit, system.weigh(start.misfit)) + strength * size

    def solver(self, strength: float) -> LeastSquares:
        """Return the solver for full resolution, to be set up with `start`."""
        return make_solver(self.hierarchy.levels[0], self._settings, strength, self._contrast)

    @cached_property
    def _contrast(self) -> float:
        return rough_contrast(self.hierarchy.levels[-1]) if self._settings.penalty == "tv" else 0.0
