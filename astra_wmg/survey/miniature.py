"""A scan so small that many solves of it cost little, and the part of it that no image explains.

That part, the misfit, is the judge of every guess: the right margin, curve, bound or geometry is
the one that lets an image explain the most. To put a guess on trial, use `trial.Hearing`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ..geometry import Geometry
from ..geometry.extent import Widths
from ..multigrid.cycles.base import Cycle
from ..multigrid.cycles.filtered import Filtered
from ..multigrid.cycles.pruned import Pruned
from ..objective.system import System, Tally
from ..projectors.native.choice import joseph
from ..runtime.vectors import Array, dot, ratio
from ..solvers.cg import CG
from .pyramid import Pyramid

# Lambda is this many diagonals of the data term. A rough value does, since only comparisons count.
SMOOTHING = 0.2
# This many steps of CG bring the misfit near its least value.
ROUGH_ITERATIONS = 10
# The leaf of a 2D miniature has at most this side, and that of a 3D one half of it.
_LEAF_SIDE = 20
# A leaf of layers may take this much, which holds about as many unknowns.
_LEAF_BYTES = 2e7
# A solve between bounds has no preconditioner, and so takes this many steps of FISTA.
_BOUNDED_STEPS = 100
# A residual below this share of the right-hand side is the rounding of float32.
_ROUNDING = 1e-6

# Takes a misfit, and returns what is left of it once some further unknowns have been fitted to it.
Elimination = Callable[[Array], Array]


class Fit(NamedTuple):
    """A batch of images, and how well they explain their data.

    Attributes
    ----------
    misfit
        The data less the projection of the images. It is 0 for a ray that does not count.
    power
        The weighted mean square of the misfit. Leaving rays out does not lower it by itself.
    objective
        The weighted sum of squares of the misfit, plus the penalty.
    """

    image: Array
    misfit: Array
    power: float
    objective: float


@dataclass(frozen=True, eq=False)
class Miniature:
    """A binned scan, which gives an image and a misfit for any data, geometry and margin.

    Attributes
    ----------
    data, weights
        Batches, whose last axis holds slices that share the geometry. A weight of 0 leaves a ray
        out.
    tally
        It counts the projections.
    scale
        The side of a pixel, in pixels of the whole scan.
    smoothing
        The lambda of the gradient penalty, in diagonals of the data term.
    roomy
        Whether the grid reaches far beyond what all views see. The Fourier filter alone is slow on
        the smooth modes out there, so the preconditioner then solves for them on a coarse leaf.
    origin
        The miniature from which this one was derived. It sets lambda, so that their misfits can be
        compared. With the same geometry and weights it also lends its preconditioner.
    """

    geometry: Geometry
    data: Array
    weights: Array | None = None
    tally: Tally = field(default_factory=Tally)
    scale: int = 1
    smoothing: float = SMOOTHING
    roomy: bool = False
    origin: "Miniature | None" = None

    @classmethod
    def of(
        cls, pyramids: Sequence[Pyramid], columns: float, tally: Tally, roomy: bool = False
    ) -> "Miniature":
        """Return one scan, or some slices of a stack, binned to at most so many columns."""
        steps, level = pyramids[0].miniature(columns)
        rays = [each.miniature(columns)[1].read_data() for each in pyramids]
        data, weights = np.concatenate([each for each, _ in rays], axis=-1), None
        if any(each is not None for _, each in rays):
            weights = np.concatenate([np.ones_like(d) if w is None else w for d, w in rays], -1)
        share = math.prod(step.share for step in steps)
        return cls(level.geometry, data, weights, tally.scaled(share), 2 ** len(steps), roomy=roomy)

    def widened(self, margin: Widths) -> "Miniature":
        """Return the miniature on a wider grid. The margin is in pixels of the whole scan."""
        widths = tuple(-(-width // self.scale) for width in margin)
        return replace(self, geometry=self.geometry.widened(widths))

    def with_geometry(self, geometry: Geometry) -> "Miniature":
        """Return the same data with a rival geometry or grid, and the same lambda."""
        return replace(self, geometry=geometry, origin=self)

    def with_rays(self, data: Array, weights: Array | None) -> "Miniature":
        """Return rival data on the same geometry, which share the set-up and lambda."""
        return replace(self, data=data, weights=weights, origin=self)

    @cached_property
    def system(self) -> System:
        """The projection with its weights, and without a penalty."""
        if self.origin and self.origin.geometry is self.geometry:
            return replace(self.origin.system, weights=self.weights)
        return System(joseph(self.geometry, self.data.dtype), self.weights, tally=self.tally)

    @cached_property
    def _hierarchy(self) -> Cycle:
        if self.origin and self.origin.system.key == self.system.key:
            return self.origin._hierarchy
        if not self.roomy:
            return Filtered(self.system)
        if self.geometry.blind_axis is not None:  # Only the automatic leaf keeps its layers.
            return Pruned(self.system, None, "haar", _LEAF_BYTES)
        side = _LEAF_SIDE / (self.geometry.ndim - 1)
        halvings = max(1, math.ceil(math.log2(max(self.geometry.dims) / side)))
        return Pruned(self.system, 1 + halvings, "haar", math.inf)

    @property
    def diagonal(self) -> float:
        """The diagonal of the data term."""
        return self._hierarchy.data_diagonal()

    @cached_property
    def regularization(self) -> float:
        """The lambda of the gradient penalty."""
        if self.origin:
            return self.origin.regularization
        return self.smoothing * self.diagonal

    @cached_property
    def _cycle(self) -> Cycle:
        return self._hierarchy.penalised(0, self.regularization)

    def solve(
        self,
        data: Array | None = None,
        start: Array | None = None,
        iterations: int = ROUGH_ITERATIONS,
        eliminate: Elimination | None = None,
    ) -> Fit:
        """Return the smooth images that best explain the data, or other `data` on the same rays.

        `eliminate` must be linear, and symmetric under the weights. The misfit that is returned
        has not been through it.
        """
        data, system = self.data if data is None else data, self._cycle.system
        if eliminate:
            image = self._solve_as_one(data, start, iterations, eliminate)
            misfit = data - system.forward(image)
        else:
            solver = CG(self._cycle)
            image, misfit = solver.solve(data, iterations, start), solver.misfit
        weights = np.broadcast_to(1.0 if self.weights is None else self.weights, data.shape)
        squares = float(dot(misfit, system.weigh(misfit)).sum())
        objective = squares + float(dot(image, system.penalty(image)).sum())
        return Fit(image, misfit * (weights > 0), squares / float(weights.sum() or 1), objective)

    def smoothed(
        self, smoothing: float, start: Array | None, iterations: int
    ) -> tuple[Array, Array]:
        """Return the images for another lambda, and the misfit of all rays, whatever they weigh."""
        solver = CG(self._hierarchy.penalised(0, smoothing * self.diagonal))
        return solver.solve(self.data, iterations, start), solver.misfit

    def _solve_as_one(
        self, data: Array, start: Array | None, iterations: int, eliminate: Elimination
    ) -> Array:
        """Run CG on the whole batch as one problem, since further unknowns tie its members."""
        system = self._cycle.system
        shape = (*system.dims, data.shape[-1])

        def flat(function: Callable[[Array], Array]) -> scipy.sparse.linalg.LinearOperator:
            return scipy.sparse.linalg.LinearOperator(
                (math.prod(shape),) * 2, lambda x: function(x.reshape(shape)).ravel(), dtype="f4"
            )

        image, _ = scipy.sparse.linalg.cg(
            flat(lambda x: system.back(eliminate(system.forward(x))) + system.penalty(x)),
            system.back(eliminate(data)).ravel(),
            None if start is None else start.ravel(),
            rtol=_ROUNDING,
            maxiter=iterations,
            M=flat(self._cycle.apply),
        )
        return image.reshape(shape)

    @cached_property
    def chords(self) -> Array:
        """The length of each ray within the grid."""
        return self.system.forward(np.ones((*self.geometry.dims, 1), self.data.dtype))

    def solve_below(
        self, bounds: Array, start: Array | float = 0.0, eliminate: Elimination = np.asarray
    ) -> tuple[Array, Array]:
        """Return the images between 0 and each of some bounds that best explain the data.

        There is no penalty. The second result is the misfit times the roots of the weights, which
        is also what `eliminate` works on. Both results have a further last axis, for the bounds.
        """
        system, data, upper = self.system, self.data[..., None], bounds.astype(np.float32)
        batch = (self.data.shape[-1], len(bounds))
        plain = System(system.projector, tally=self.tally.scaled(math.prod(batch)))
        roots = np.sqrt(system.weigh(np.ones_like(self.data)))[..., None]
        # By Gershgorin's theorem, these steps are short enough.
        lengths = ratio(np.ones(1, np.float32), system.back(self.chords))[..., None]

        def projected(project: Callable[[Array], Array], values: Array) -> Array:
            result = project(values.reshape(*values.shape[:-2], -1))
            return result.reshape(*result.shape[:-1], *batch)

        images = ahead = np.minimum(np.zeros((*system.dims, *batch), np.float32) + start, upper)
        for step in range(_BOUNDED_STEPS):
            misfit = eliminate(roots * (data - projected(plain.forward, ahead)))
            moved = np.clip(ahead + lengths * projected(plain.back, roots * misfit), 0, upper)
            images, ahead = moved, moved + step / (step + 3) * (moved - images)
        return images, misfit
