"""Problems that are solved together, with their data, start and bounds."""

import math
from dataclasses import dataclass, replace

from ..geometry import Geometry
from ..geometry.extent import is_sparse
from ..runtime.arrays import copy
from ..runtime.devices import Device
from ..runtime.vectors import Array, norm
from .bounds import Bounds
from .offsets import Offsets
from .system import System


@dataclass(frozen=True)
class Batch:
    """Checked input in the layout of the solvers. `start` also holds the masked-out pixels.

    `offsets` are those of the data that are unknowns too. A part of a volume is judged by the
    `typical` value of the whole, if that is above its own.
    """

    system: System
    data: Array
    start: Array | None
    bounds: Bounds
    offsets: Offsets | None = None
    typical: float = 0.0

    @property
    def geometry(self) -> Geometry:
        """The scan of one problem; in a stack, of one slice."""
        geometry = self.system.projector.plane.geometry
        assert geometry is not None
        return geometry

    def masked_start(self) -> Array | None:
        """Return the start as solvers need it, zero outside the mask."""
        return None if self.start is None else self.system.confine(copy(self.start))

    def for_offsets(self) -> "Batch":
        """Return the problems without a lower bound that would trade against the offsets.

        An image cannot tell a band's even part from a broad ring, and takes it up harmlessly in the
        air. A bound forbids that, and drives the ring into the object. Only where views are very
        few, or leave a wedge, does it tell more than that costs. Clipping afterwards never harms.
        """
        if not self.offsets or self.offsets.columns is None or self.bounds.upper is not None:
            return self
        needs_bound = self.geometry.limited_angle or is_sparse(self.geometry)
        return self if needs_bound else replace(self, bounds=Bounds())

    def weighed(self, factors: Array) -> "Batch":
        """Return the problems with the weight of each ray multiplied by a factor."""
        weights = self.system.weigh(factors)
        offsets = self.offsets and self.offsets.binned(self.geometry.dimsd, weights)
        return replace(self, system=replace(self.system, weights=weights), offsets=offsets)

    def as_change(self) -> "Batch":
        """Return the problems whose solutions are the changes from the start."""
        if (start := self.start) is None:
            return self
        data = self.data - self.system.forward(self.system.confine(copy(start)))
        sides = (None if side is None else side - start for side in vars(self.bounds).values())
        typical = float(norm(start).min()) / math.prod(self.system.dims) ** 0.5
        return Batch(self.system, data, None, Bounds(*sides), self.offsets, typical)

    def finished(self, images: Array) -> Array:
        """Return the user's part of a solver's images: with the masked pixels put back."""
        if self.system.mask is not None:
            rest = 0.0 if self.start is None else self.start
            images = self.system.device.xp.where(self.system.mask, images, rest)
        return self.system.focused(images)

    def moved(self, device: Device) -> "Batch":
        """Return the same problems on a device."""
        if device == self.system.device:
            return self
        put = device.put
        weights, mask = put(self.system.weights), put(self.system.mask)
        return Batch(
            replace(self.system, weights=weights, mask=mask, device=device),
            put(self.data),
            put(self.start),
            Bounds(put(self.bounds.lower), put(self.bounds.upper)),
            self.offsets and self.offsets.binned(self.geometry.dimsd, weights),
            self.typical,
        )
