"""Take a projector's wrong lengths of rays out of the data."""

from dataclasses import dataclass

from ..runtime.vectors import Array
from .base import Block, Correction


@dataclass(frozen=True, eq=False)
class Lengths(Correction):
    """Divides each reading by its entry of `factors`, which are given by view and column."""

    factors: Array

    topic = "lengths"

    def apply(self, block: Block) -> Block:
        return block._replace(values=block.values / block.own_views(self.factors[None]))
