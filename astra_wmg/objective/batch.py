"""Problems that are solved together, with their data, start and bounds."""

from dataclasses import dataclass

import numpy as np

from ..geometry import Geometry
from ..runtime.vectors import Array
from .bounds import Bounds
from .offsets import Offsets
from .system import System


@dataclass(frozen=True)
class Batch:
    """Checked input in the layout of the solvers. `start` also holds the masked-out pixels.

    `offsets` are those of the data that are unknowns too. A part of a volume is judged by the
    `typical` value of the whole, if that is above its own.
    """

    system: System
    data: Array
    start: Array | None
    bounds: Bounds
    offsets: Offsets | None = None
    typical: float = 0.0

    @property
    def geometry(self) -> Geometry:
        """The scan of one problem; in a stack, of one slice."""
        geometry = self.system.projector.plane.geometry
        assert geometry is not None
        return geometry

    def masked_start(self) -> Array | None:
        """Return the start as solvers need it, zero outside the mask."""
        return None if self.start is None else self.system.confine(self.start.copy())

    def finished(self, images: Array) -> Array:
        """Return the user's part of a solver's images: masked pixels put back, inside bounds."""
        if self.system.mask is not None:
            images = np.where(self.system.mask, images, 0 if self.start is None else self.start)
        return self.bounds.clip(images)[self.system.focus]
