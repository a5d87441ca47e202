"""What every correction takes and returns, and the one order in which corrections apply."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..runtime.vectors import Array

# The topics of all steps. The first five turn a detector's readings into line integrals, and the
# others repair the faults that the survey finds.
ORDER = (
    "spots",
    "flat field",
    "logarithm",
    "hardening",
    "steadying",
    "lengths",
    "unmeasured",
    "dead",
    "frames",
    "level",
    "outliers",
    "vignette",
    "stripes",
    "seam",
)


class Block(NamedTuple):
    """Some readings of a scan, and where they lie in it.

    Attributes
    ----------
    values
        The readings as (rows, views, columns). NaN stands for one that cannot be used.
    rows, views
        Their numbers in the whole scan. The slices of a stack count as rows.
    """

    values: Array
    rows: range
    views: range

    def own_rows(self, fitted: Array) -> Array:
        """Return the block's part of an array that has an entry for each row, or one for all."""
        return fitted if len(fitted) == 1 else fitted[self.rows.start : self.rows.stop]

    def own_views(self, fitted: Array) -> Array:
        """Return the block's part of an array whose first two axes are the rows and the views."""
        return self.own_rows(fitted)[:, self.views.start : self.views.stop : self.views.step]


class Correction(ABC):
    """A step from data to data. It is a frozen value that holds what was fitted.

    A step depends only on where a reading lies in the whole scan, so a scan that is corrected in
    blocks equals the scan corrected whole.

    Attributes
    ----------
    topic
        Its name in `ORDER` and in notes.
    leaves_out
        Whether it gives NaN for readings that had a value.
    needs_proof
        Whether a repair of this kind stands only if it clearly lowers the misfit.
    portable
        Whether it also takes the arrays of a GPU.
    """

    topic: ClassVar[str]
    leaves_out: ClassVar[bool] = False
    needs_proof: ClassVar[bool] = False
    portable: ClassVar[bool] = False

    def describe(self) -> str:
        """Return a sentence that tells the user what was wrong and what is done about it."""
        return ""

    @property
    def reach(self) -> int:
        """How many rows above and below a reading are needed in order to correct it."""
        return 0

    def of_views(self, views: Array) -> "Correction":
        """Return the same for a file of which only some views are kept."""
        return self

    @abstractmethod
    def apply(self, block: Block) -> Block:
        """Return the corrected block. The given values may be overwritten.

        The result may lack those rows within `reach` of a cut, since they cannot be corrected.
        """


@dataclass(frozen=True, eq=False)
class StillPattern(Correction):
    """Subtracts `offsets`, which are given by (row, column), from every view."""

    offsets: Array

    def apply(self, block: Block) -> Block:
        block.values[...] -= block.own_rows(self.offsets)[:, None]
        return block
