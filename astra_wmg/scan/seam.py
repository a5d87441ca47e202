"""Let the near end of an offset detector fade into its mirror image."""

from dataclasses import dataclass

import numpy as np

from ..runtime.vectors import Array
from .base import Block, Correction


@dataclass(frozen=True, eq=False)
class Seam(Correction):
    """Subtracts `offsets`, which are given by (row, column), from every view."""

    offsets: Array

    topic = "seam"

    def apply(self, block: Block) -> Block:
        block.values[...] -= block.own_rows(self.offsets)[:, None]
        return block

    def describe(self) -> str:
        return (
            f"The two sides of the offset detector differ by up to {np.abs(self.offsets).max():.2g}"
            " where they overlap, which would draw a ring at its end, so they are blended."
        )
