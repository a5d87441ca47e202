"""Lower and upper bounds on pixel values."""

from dataclasses import dataclass

from ..runtime.devices import namespace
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
        xp = namespace(images)
        images = images if self.lower is None else xp.maximum(images, self.lower)
        return images if self.upper is None else xp.minimum(images, self.upper)
