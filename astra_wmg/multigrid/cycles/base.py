"""What solvers need from a preconditioner."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self, TypeVar

from ...objective.system import System, same_in_all_slices
from ...projectors.base import Projector
from ...runtime.arrays import copy as copied
from ...runtime.cache import SETUP_CACHE
from ...runtime.vectors import Array
from .response import Response, far_kernel, measure_response

Value = TypeVar("Value")


class Cycle:
    """An approximate inverse M of a system's matrix. This base class is the identity.

    The constructor builds what depends on the scan alone; `penalised` makes it ready for use.

    Attributes
    ----------
    shapes
        The shape of the low band on each level, finest first.
    nbytes
        Memory held by the hierarchy.
    converges_alone
        Whether `x += M r` is known to converge without a line search.
    period
        Conjugate gradients add the `correction` once in this many steps, or never if it is 0.
    """

    name = "no cycle"
    converges_alone = False
    nbytes = 0
    period = 0

    def __init__(self, system: System) -> None:
        self.system = system
        self.shapes = [system.projector.plane.dims]
        self._responses: list[Response] = []  # Measured when first needed; shared with copies.

    def _cache_key(self, plane: System) -> str | None:
        # Weights that vary by slice will not come again, and would only crowd the cache.
        return plane.key if same_in_all_slices(self.system.weights, plane.shape[0]) else None

    def _measure(self) -> Response:
        plane = self.system.planar()
        return cached(self._cache_key(plane), "response", build=lambda: measure_response(plane))

    def response(self) -> Response:
        """Return the model of the data term of one slice."""
        if not self._responses:
            self._responses.append(self._measure())
        return self._responses[0]

    def assume(self, response: Response) -> None:
        """Take a model of the data term that was measured elsewhere."""
        self._responses[:] = [response]

    def far_response(self) -> Response:
        """Return the model with a kernel that reaches far enough to resolve a missing wedge."""
        plane, near = self.system.planar(), self.response()
        kernel = cached(plane.projector.key, "far kernel", build=lambda: far_kernel(plane))
        return replace(near, kernel=near.diagonal * kernel) if kernel.any() else near

    def data_diagonal(self) -> float:
        """Return a typical diagonal entry of `W^T diag(weights) W`: the scale of lambda."""
        return self.response().diagonal

    def _tune(self) -> None:
        """Prepare what depends on the penalty's coefficients."""

    def penalised(self, identity: float, gradient: float) -> Self:
        """Return the cycle for other penalty coefficients, sharing the hierarchy."""
        cycle = copy.copy(self)
        cycle.system = self.system.penalised(identity, gradient)
        cycle._tune()
        return cycle

    def projected_by(self, plane: Projector) -> Self:
        """Return the same preconditioner for a projector that is close to the present one."""
        cycle = copy.copy(self)
        cycle.system = self.system.projected_by(plane)
        return cycle

    def apply(self, residual: Array, transpose: bool = False) -> Array:
        """Apply M or its transpose, giving a new array."""
        return copied(residual)

    @property
    def width(self) -> int:
        """The number of columns of a root F, for which `F F^T = M`."""
        return math.prod(self.system.dims)

    def root(self, columns: Array) -> Array:
        """Apply F to a matrix of `width` rows, giving a batch."""
        return copied(columns).reshape(*self.system.dims, -1)

    def root_transpose(self, residual: Array) -> Array:
        """Apply the transpose of F to a batch."""
        return copied(residual).reshape(self.width, -1)

    def direction(self, residual: Array) -> tuple[Array, Array]:
        """Return a search direction for a residual of the normal equations, and its projection."""
        step = self.apply(residual)
        return step, self.system.forward(step)

    def correction(
        self, residual: Array, identity: float, gradient: float
    ) -> Callable[[Array], None]:
        """Return a function that improves, in place, a step for this residual and penalty."""
        return lambda step: None

    def opening(self, misfit: Array, penalty_residual: Array) -> tuple[Array, Array] | None:
        """Return the step that must precede `direction`, and its projection, if there is one.

        The residual of the normal equations is `W^T diag(weights) misfit + penalty_residual`.
        """
        return None


def cached(key: str | None, *details: object, build: Callable[[], Value]) -> Value:
    """Return a part of a hierarchy from the cache, unless its operator has no key."""
    return build() if key is None else SETUP_CACHE.get((key, *details), build)
