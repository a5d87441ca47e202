"""The Fourier filter by itself, for levels that start from the solution of a binned scan."""

from collections.abc import Callable

from ...objective.system import System
from ...runtime.vectors import Array
from .base import Cycle
from .detail import DetailSolve
from .response import Response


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
