"""Turn transmissions into line integrals."""

from dataclasses import dataclass

import numpy as np

from .base import Block, Correction


@dataclass(frozen=True)
class Logarithm(Correction):
    """Replaces a transmission T by `-log(T)`, after the law of Beer and Lambert.

    One that is not above `floor` has no signal, and cannot be used.
    """

    floor: float = 0.0

    topic = "logarithm"
    leaves_out = True

    def apply(self, block: Block) -> Block:
        values = block.values
        lost = (values <= self.floor) | (values == np.inf)
        np.negative(np.log(values, out=values), out=values)
        np.copyto(values, np.nan, where=lost)
        return block
