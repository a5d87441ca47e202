"""Take out the offsets of single detector pixels, which draw rings."""

from dataclasses import dataclass

from ..runtime.vectors import Array
from .base import Block, Correction


@dataclass(frozen=True, eq=False)
class Stripes(Correction):
    """Subtracts `offsets`, which are given by (row, column), from every view.

    `spread` is their typical size in each row, or zero where only lone columns are off.
    """

    offsets: Array
    spread: Array

    topic = "stripes"

    def apply(self, block: Block) -> Block:
        block.values[...] -= block.own_rows(self.offsets)[:, None]
        return block

    def describe(self) -> str:
        return (
            f"Some detector pixels read too high or too low in every view, by "
            f"{self.offsets.std():.2g} rms, which would draw rings, so that is subtracted."
        )
