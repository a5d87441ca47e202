"""Turn transmissions into line integrals."""

from dataclasses import dataclass

import numpy as np

from .base import Block, Correction


@dataclass(frozen=True)
class Logarithm(Correction):
    """Replaces a transmission T by `-log(T)`, after the law of Beer and Lambert."""

    topic = "logarithm"
    leaves_out = True

    def apply(self, block: Block) -> Block:
        values = -np.log(block.values)
        values[np.isinf(values)] = np.nan
        return block._replace(values=values)
