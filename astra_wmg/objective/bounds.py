"""Lower and upper bounds on pixel values."""

from dataclasses import dataclass

import numpy as np

from ..runtime.vectors import Array


@dataclass(frozen=True)
class Bounds:
    """Each side is absent, or an array (perhaps 0D) that broadcasts against the images."""

    lower: Array | None = None
    upper: Array | None = None

    def __bool__(self) -> bool:
        return self.lower is not None or self.upper is not None

    def clip(self, images: Array) -> Array:
        """Return the nearest images inside the bounds."""
        return np.clip(images, self.lower, self.upper) if self else images
