"""What all solvers share: the carried misfit, line searches and stopping."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..multigrid.cycles.base import Cycle
from ..runtime.arrays import any_of, copy
from ..runtime.vectors import Array, add_scaled, dot, norm, ratio
from .stopping import DistanceEstimate, Stopping


class SearchLine(NamedTuple):
    """A search direction p, with `W p`, `weights * W p`, the penalty applied to p, and `p A p`."""

    direction: Array
    projection: Array
    weighted: Array
    penalised: Array
    curvature: Array


class LeastSquares(ABC):
    """Minimises `1/2 sum weights (W x - y)^2` plus a penalty, for a batch of problems.

    Each problem has its own step lengths and stops by itself, so none affects another. The
    iterate is replaced, never changed in place, so an interrupt leaves a whole one.

    Attributes
    ----------
    cost
        The weighted norm of `y - W x` over the batch, at the start and after each step.
    distances
        The largest estimated distance from the minimiser after each step; NaN if there is none.
    multiplier
        How hard the bounds press on each pixel, if a finer level can go on from that.
    """

    # Arrays held at once, temporaries included, of the size of the image and of the data.
    VECTORS = 11, 8
    multiplier: Array | None = None

    def __init__(self, cycle: Cycle, stopping: Stopping | None = None) -> None:
        self.cycle, self.system, self._stopping = cycle, cycle.system, stopping or Stopping()
        self.tol = self._stopping.tolerance

    def setup(self, y: Array, x0: Array | None = None, misfit: Array | None = None) -> None:
        """Start from `x0`. `misfit` is `y - W x0` if that is known; the solver takes it over."""
        self.y = y
        self._x = (
            self.system.device.zeros((*self.system.dims, y.shape[-1]), self.system.dtype)
            if x0 is None
            else x0
        )
        if misfit is None:
            misfit = y - self.system.forward(self._x) if any_of(self._x) else copy(y)
        self._misfit = misfit
        self._start(-self.system.penalty(self._x))

    def _start(self, penalty_residual: Array) -> None:
        count = self.y.shape[-1]
        self._penalty_residual, self._active = penalty_residual, np.ones(count, bool)
        self._distance, self._left = DistanceEstimate(self._stopping, self._period), np.zeros(count)
        self.distances: list[float] = []
        self.iiter, self.cost = 0, [self._misfit_norm()]
        self._begin()

    @property
    def _period(self) -> int:
        """The number of steps after which their lengths repeat a pattern. Most alternate."""
        return self.cycle.period or 2

    @property
    def _corrects(self) -> bool:
        """Whether the step under way is one that gets the cycle's correction."""
        return bool(self.cycle.period) and (self.iiter + 1) % self.cycle.period == 0

    @property
    def image(self) -> Array:
        """The current iterate, as a batch."""
        return self._x

    @property
    def misfit(self) -> Array:
        """The data minus the projection of the iterate."""
        return self._misfit

    @property
    def finished(self) -> bool:
        """Whether every problem has met the tolerance, or can get no nearer."""
        return not self._active.any()

    def within(self, distance: float) -> bool:
        """Say whether every problem has finished, or seems this near its minimiser."""
        return not (self._active & (self._left > distance)).any()

    @property
    def done(self) -> float:
        """How far the estimated distance has come from 1 toward the tolerance, in logarithms."""
        known = [distance for distance in self.distances if distance > 0]
        if not (known and 0 < self.tol < 1):
            return 0.0
        return float(np.log(np.clip(known[-1], self.tol, 1)) / np.log(self.tol))

    @property
    def diverged(self) -> bool:
        """Whether the iterate is far worse than none. Solvers that always descend never are."""
        return False

    def step(self) -> None:
        """Do one iteration."""
        if not self.finished:
            change = self._advance()
            if not np.isfinite(change).all():
                raise FloatingPointError(
                    "The solve overflowed. Rescale the data, the weights or the lengths so that "
                    "their values are nearer to 1."
                )
            self._left = self._distance_left(change)
            self._active &= self._left >= self.tol
            worst = float(self._left.max())
            self.distances.append(worst if 0 < worst < np.inf else np.nan)
        self.iiter += 1
        self.cost.append(self._misfit_norm())

    def turns(self, most: int) -> Iterator[None]:
        """Yield before each of up to `most` steps that the tolerance still asks for."""
        for _ in range(most):
            if self.finished and self.tol > 0:
                return
            yield

    def solve(self, y: Array, most: int, x0: Array | None = None) -> Array:
        """Start, do up to `most` steps, and return the image."""
        self.setup(y, x0)
        for _ in self.turns(most):
            self.step()
        return self.image

    def continue_with(self, cycle: Cycle) -> None:
        """Go on from the current iterate, for a system that differs only in its projector."""
        self.cycle, self.system = cycle, cycle.system
        self._misfit = self.y - self.system.forward(self._x)
        self._active[:], self._distance = True, DistanceEstimate(self._stopping, self._period)
        self._resume()
        self.cost[-1] = self._misfit_norm()

    def _resume(self) -> None:
        """Prepare to go on after the projector has changed."""
        self._begin()

    def _begin(self) -> None:
        """Prepare the first step."""
        if opening := self.cycle.opening(self._misfit, self._penalty_residual):
            line = self._line(*opening)
            self._move(line, ratio(self._slope(line), line.curvature))

    @abstractmethod
    def _advance(self) -> Array:
        """Move the active problems, and return the length of each move."""

    def _distance_left(self, change: Array) -> Array:
        """Estimate each problem's relative distance from its minimiser."""
        return self._distance.update(change, self._size(self._x))

    def _length(self, moves: Array) -> Array:
        """Return the norm of each move, within the part by which convergence is judged."""
        if (field := self._stopping.field) is None:
            return self.system.size(moves)
        disc = self.system.device.put(field.disc(self.system.focus_dims)[..., None])
        return norm(self.system.focused(moves)[field.slices, ...] * disc)

    def _size(self, images: Array) -> Array:
        return np.maximum(self.system.size(images), self._stopping.least)

    def _misfit_norm(self) -> float:
        return float(np.sqrt(dot(self._misfit, self.system.weigh(self._misfit)).sum()))

    def _residual(self) -> Array:
        """Return the residual of the normal equations."""
        residual = self.system.back(self._misfit)
        add_scaled(residual, 1, self._penalty_residual)
        return residual

    def _line(self, direction: Array, projection: Array) -> SearchLine:
        weighted, penalised = self.system.weigh(projection), self.system.penalty(direction)
        curvature = dot(projection, weighted) + dot(direction, penalised)
        return SearchLine(direction, projection, weighted, penalised, curvature)

    def _slope(self, line: SearchLine) -> Array:
        """Return the rate of descent. No back projection enters, so an unmatched one is safe."""
        return dot(self._misfit, line.weighted) + dot(self._penalty_residual, line.direction)

    def _move(self, line: SearchLine, length: Array) -> Array:
        length = np.where(self._active, length, 0)
        moved = copy(self._x)
        add_scaled(moved, length, line.direction)
        add_scaled(self._misfit, -length, line.projection)
        add_scaled(self._penalty_residual, -length, line.penalised)
        self._x = moved
        return np.abs(length) * self._length(line.direction)

    def _stop_at_noise(self, slope: Array, residual: Array, line: SearchLine) -> None:
        """Stop where the slopes by forward and by back projection disagree.

        What is left of the residual then is rounding, or the mismatch of the back projector.
        Following it could only wander off in the null space.
        """
        self._active &= np.abs(dot(residual, line.direction) - slope) < 0.7 * np.abs(slope)
