"""Take out the flicker, drift and wandering of the beam."""

from dataclasses import dataclass

import numpy as np

from ..runtime.vectors import Array
from .base import Block, Correction


@dataclass(frozen=True, eq=False)
class BeamLevel(Correction):
    """Subtracts `level + tilt * u` from a view, where u runs from -1 to 1 across the detector.

    Both are given by (row, view), and one row may stand for all.
    """

    level: Array
    tilt: Array

    topic = "level"

    @property
    def spread(self) -> Array:
        """The standard deviation of what is subtracted, for each row."""
        return np.sqrt(self.level.var(axis=1) + np.square(self.tilt).mean(axis=1) / 3)

    def apply(self, block: Block) -> Block:
        level, tilt = (block.own_views(each)[..., None] for each in (self.level, self.tilt))
        block.values[...] -= level + tilt * np.linspace(-1, 1, block.values.shape[2])
        return block

    def describe(self) -> str:
        return (
            "The beam's brightness changes during the scan, which moves the line integrals by "
            f"{self.spread.max():.2g} rms, so the views are levelled."
        )
