"""Take out the detector's own offset and gain."""

from dataclasses import dataclass, replace

import numpy as np

from ..runtime.vectors import Array
from .base import Block, Correction


@dataclass(frozen=True, eq=False)
class FlatField(Correction):
    """Replaces a reading by `(reading - dark) / (flat - dark)`.

    `flat` and `dark` are images or numbers. Without a flat, only the dark is subtracted. A pixel
    whose flat is not above its dark cannot be used. With `shares` by (view, image), `flat` is
    several images, and each view has its own mix of them.
    """

    flat: Array | float | None
    dark: Array | float
    shares: Array | None = None

    topic = "flat field"
    leaves_out = True

    def of_views(self, views: Array) -> "FlatField":
        return self if self.shares is None else replace(self, shares=self.shares[views])

    def apply(self, block: Block) -> Block:
        def own(reference: Array | float) -> Array | float:
            if not isinstance(reference, np.ndarray):
                return reference
            if reference.ndim == 2 or self.shares is None:
                return block.own_rows(reference)[:, None]
            return self.shares[block.views] @ block.own_rows(reference.swapaxes(0, 1))

        values = block.values
        values -= own(self.dark)
        if self.flat is not None:
            open_beam = np.float32(own(self.flat) - own(self.dark))
            values /= np.where(open_beam > 0, open_beam, np.nan)
        np.copyto(values, np.nan, where=np.isinf(values))
        return block
