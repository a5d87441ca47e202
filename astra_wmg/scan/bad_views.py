"""Leave out the views that show no object."""

from dataclasses import dataclass

import numpy as np

from ..runtime.notes import counted
from ..runtime.vectors import Array
from .base import Block, Correction

_LISTED = 8


@dataclass(frozen=True, eq=False)
class BadViews(Correction):
    """Leaves out the (row, view) for which `bad` is true. One row may stand for all."""

    bad: Array

    topic = "frames"

    def apply(self, block: Block) -> Block:
        np.copyto(block.values, np.nan, where=block.own_views(self.bad)[..., None])
        return block

    def describe(self) -> str:
        views = np.flatnonzero(self.bad.any(axis=0))
        listed = ", ".join(map(str, views[:_LISTED])) + ", ..." * (len(views) > _LISTED)
        count = counted(len(views), "blank, dark or dim view")
        return f"The solve leaves out {count} (view {listed})."
