"""Our solvers as pylops solvers, for pylops' callbacks.

Importing pylops takes longer than a small reconstruction, so this module is imported only when
there are such callbacks.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pylops.optimization.basesolver import Solver

from ..runtime.vectors import Array
from .base import LeastSquares


class Observed(Solver):
    """Passes everything on to `solver`, with pylops' hooks around `setup`, `step` and `run`.

    `advance` does one iteration, and `image` returns the iterate as the user will get it.
    """

    ncp = np

    def __init__(
        self,
        solver: LeastSquares,
        callbacks: Sequence[Any],
        advance: Callable[[], None],
        image: Callable[[], Array],
    ) -> None:
        self._solver, self._advance, self._image = solver, advance, image
        super().__init__(solver.system, callbacks)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._solver, name)

    def memory_usage(self, show: bool = False, unit: str = "B") -> float:
        """Return the memory that one problem takes."""
        (rays, pixels), (images, data) = self.system.shape, self.VECTORS
        size = (images * pixels + data * rays) * self.system.dtype.itemsize
        return float(size / 1024 ** ("B", "KB", "MB", "GB").index(unit))

    def setup(self, y: Array, x0: Array | None = None, misfit: Array | None = None) -> Array:
        """Set the solver up, and return the flat start."""
        for callback in self.callbacks:  # A stop ends one slab, not those after it.
            if getattr(callback, "stop", False):
                callback.stop = False
        self._solver.setup(y, x0, misfit)
        return self._image().ravel()

    def step(self, x: Array) -> Array:
        """Do one iteration, and return the flat iterate."""
        self._advance()
        self.iiter = self._solver.iiter
        return self._image().ravel()

    def run(self, x: Array, niter: int = 1) -> Array:
        """Do up to `niter` more iterations, or fewer if a callback sets `stop`."""
        for _ in self._solver.turns(niter):
            x = self.step(x)
            self.callback(x)
            if any(getattr(callback, "stop", False) for callback in self.callbacks):
                break
        return x

    def solve(self, y: Array, x0: Array | None = None, niter: int = 200) -> Array:
        """Set up and run."""
        x = self.run(self.setup(y, x0=x0), niter)
        self.finalize()
        return x
