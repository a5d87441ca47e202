"""Take out the detector's own offset and gain."""

from dataclasses import dataclass

import numpy as np

from ..runtime.vectors import Array
from .base import Block, Correction


@dataclass(frozen=True, eq=False)
class FlatField(Correction):
    """Replaces a reading by `(reading - dark) / (flat - dark)`.

    `flat` and `dark` are images or numbers. Without a flat, only the dark is subtracted. A pixel
    whose flat is not above its dark cannot be used.
    """

    flat: Array | float | None
    dark: Array | float

    def apply(self, block: Block) -> Block:
        def own(reference: Array | float) -> Array | float:
            if isinstance(reference, np.ndarray):
                return block.own_rows(reference)[:, None]
            return reference

        values = block.values - own(self.dark)
        if self.flat is not None:
            open_beam = np.float32(own(self.flat) - own(self.dark))
            values /= np.where(open_beam > 0, open_beam, np.nan)
        values[np.isinf(values)] = np.nan
        return block._replace(values=values)
