"""Replace isolated wrong readings, which are also known as zingers."""

from dataclasses import dataclass

from ..runtime.notes import counted
from ..runtime.vectors import Array
from .base import Block, Correction


@dataclass(frozen=True, eq=False)
class Outliers(Correction):
    """Puts `values` at `places`, each of which is a (row, view, column)."""

    places: Array
    values: Array

    topic = "outliers"

    def apply(self, block: Block) -> Block:
        rows, views, columns = self.places.T
        rows = rows - block.rows.start
        views, between = divmod(views - block.views.start, block.views.step)
        own = (rows >= 0) & (rows < len(block.rows))
        own &= (views >= 0) & (views < len(block.views)) & (between == 0)
        block.values[rows[own], views[own], columns[own]] = self.values[own]
        return block

    def describe(self) -> str:
        count = counted(len(self.values), "isolated outlier")
        return f"The mean of the neighbouring readings replaces {count}."
