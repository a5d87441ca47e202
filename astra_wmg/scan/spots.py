"""Take out the bright spots that gamma rays and cosmic rays leave on a detector."""

from dataclasses import dataclass

import numpy as np

from ..runtime.vectors import Array
from .base import Block, Correction


@dataclass(frozen=True, eq=False)
class Spots(Correction):
    """Subtracts `excess` from the readings at `places`, which are (row, view, column).

    A place may occur several times, since the spots are found before the detector is binned.
    """

    places: Array
    excess: Array

    def of_views(self, views: Array) -> "Spots":
        kept = np.isin(self.places[:, 1], views)
        places = self.places[kept]
        places[:, 1] = np.searchsorted(views, places[:, 1])
        return Spots(places, self.excess[kept])

    def apply(self, block: Block) -> Block:
        rows, views, columns = self.places.T
        here = (rows >= block.rows.start) & (rows < block.rows.stop) & np.isin(views, block.views)
        values, own = block.values.copy(), (views[here] - block.views.start) // block.views.step
        np.subtract.at(
            values, (rows[here] - block.rows.start, own, columns[here]), self.excess[here]
        )
        return block._replace(values=values)
