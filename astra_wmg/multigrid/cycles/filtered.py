"""The Fourier filter by itself, for levels that start from the solution of a binned scan."""

from collections.abc import Callable
from functools import cached_property

from ...objective.system import System
from ...runtime.devices import HOST
from ...runtime.vectors import Array
from .base import Cycle
from .detail import DetailSolve
from .missing_cone import MissingCone, misses_a_cone
from .response import Response

# Below this many diagonals, as for data without noise, lambda leaves slow modes everywhere.
WEAK_PENALTY = 0.003


class Filtered(Cycle):
    """A preconditioner without W P or a leaf, so an iteration is one pair on any projector.

    It is slow on the smooth modes that few rays see, so the start must bring those along.
    """

    name = "filter"

    def __init__(self, system: System, response: Callable[[], Response] | None = None) -> None:
        super().__init__(system)
        self._borrowed = response

    def _measure(self) -> Response:
        return self._borrowed() if self._borrowed else super()._measure()

    def _tune(self) -> None:
        self._detail = DetailSolve(self.system, self.data_diagonal(), self.response(), alone=True)

    def apply(self, residual: Array, transpose: bool = False) -> Array:
        return self._detail.apply(residual)

    @property
    def width(self) -> int:
        return self._detail.width

    def root(self, columns: Array) -> Array:
        return self._detail.root(columns)

    def root_transpose(self, residual: Array) -> Array:
        return self._detail.root_transpose(residual)


class ConeFiltered(Filtered):
    """The filter, with a correction for the missing cone of a circular orbit in every third step.

    In every second step it slowed the rest down, and in every fourth it came too late.
    """

    period = 3

    def _tune(self) -> None:
        super()._tune()
        # Such modes need a long run of conjugate directions, which each correction would break.
        strength = self.system.lambda_identity + self.system.lambda_gradient
        self.period = ConeFiltered.period * (strength >= WEAK_PENALTY * self.data_diagonal())

    @cached_property
    def _cone(self) -> MissingCone:
        return MissingCone(self.system, self.data_diagonal())

    def correction(
        self, residual: Array, identity: float, gradient: float
    ) -> Callable[[Array], None]:
        return self._cone.correction(residual, identity, gradient)


def filter_for(system: System, response: Callable[[], Response] | None = None) -> Filtered:
    """Return the filter that suits a scan."""
    geometry, on_gpu = system.projector.geometry, system.projector.on_gpu
    # The correction would magnify the mismatch of a GPU's back projection a thousand times.
    corrects = geometry is not None and misses_a_cone(geometry) and not on_gpu
    return (ConeFiltered if corrects and system.device is HOST else Filtered)(system, response)
