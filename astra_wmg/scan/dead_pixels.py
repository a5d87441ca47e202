"""Leave out the detector pixels that do not respond to the object."""

from dataclasses import dataclass

import numpy as np

from ..runtime.notes import counted
from ..runtime.vectors import Array
from .base import Block, Correction


@dataclass(frozen=True, eq=False)
class DeadPixels(Correction):
    """Leaves out, in every view, the (row, column) for which `dead` is true."""

    dead: Array

    topic = "dead"

    def apply(self, block: Block) -> Block:
        np.copyto(block.values, np.nan, where=block.own_rows(self.dead)[:, None])
        return block

    def describe(self) -> str:
        pixels = counted(int(self.dead.sum()), "detector pixel")
        return f"The solve leaves out {pixels} whose readings do not follow the object."
