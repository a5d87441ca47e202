"""The ways in which a circular orbit may differ from what a geometry states."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..geometry.dicts import detector_radii, vector_dict, world_vectors
from ..runtime.vectors import Array
from .offsets import Shifts


def vectors_of(proj_geom: Mapping[str, Any]) -> tuple[Array, tuple[int, ...], bool]:
    """Return a geometry's world vectors, its detector's shape, and whether its rays diverge."""
    flat = "DetectorCount" in proj_geom
    counts = ("DetectorCount",) if flat else ("DetectorRowCount", "DetectorColCount")
    detector = tuple(proj_geom[name] for name in counts)
    return world_vectors(proj_geom, 3 - flat), detector, "parallel" not in proj_geom["type"]


def turn_of(vectors: Array) -> Array:
    """Return the angle of each view from the first, in radians."""
    angles = np.unwrap(np.arctan2(vectors[:, 0, 1], vectors[:, 0, 0]))
    return angles - angles[0]


def magnification(vectors: Array, divergent: bool) -> Array:
    """Return, per view, how much larger the detector shows what lies on the axis."""
    if not divergent:
        return np.ones(len(vectors))
    source, centre = vectors[:, 0, :2], vectors[:, 1, :2]
    return ((source - centre) * source).sum(axis=1) / np.square(source).sum(axis=1)


class OrbitChange(NamedTuple):
    """A change of a scan about z. The size of a pixel at the axis stays as it is.

    Attributes
    ----------
    across, along, roll
        How the images lie on the detector, as in `Shifts`.
    lift
        The detector rows by which the plane of the source moves.
    nearer
        The share by which the inverse of the source's distance grows.
    longer
        The share by which the angle from view to view grows.
    """

    across: Array | float = 0.0
    along: Array | float = 0.0
    roll: float = 0.0
    lift: float = 0.0
    nearer: float = 0.0
    longer: float = 0.0

    @property
    def shifts(self) -> Shifts:
        """The part that only moves the images on the detector."""
        return Shifts(self.across, self.along, self.roll)

    def plus(self, moves: Mapping[str, Any]) -> "OrbitChange":
        """Return the change with some of its parts moved on."""
        return self._replace(**{name: getattr(self, name) + by for name, by in moves.items()})

    def applied(self, proj_geom: Mapping[str, Any]) -> dict[str, Any]:
        """Return the `*_vec` geometry with this change."""
        vectors, detector, divergent = vectors_of(self.shifts.applied(proj_geom))
        radii = detector_radii(proj_geom)
        if divergent:
            source, centre, _, up = vectors.swapaxes(0, 1)
            gain = magnification(vectors, True)
            source[:, 2] += (rise := self.lift * up[:, 2] / gain)
            centre[:, 2] -= rise * (gain - 1)
            outward = source * [1, 1, 0] * (1 / (1 + self.nearer) - 1)
            source += outward
            centre -= outward * (gain - 1)[:, None]
            radii = None if radii is None else radii / (1 + self.nearer)
        turned = (vectors[..., 0] + 1j * vectors[..., 1]) * np.exp(
            1j * self.longer * turn_of(vectors)
        )[:, None]
        vectors[..., 0], vectors[..., 1] = turned.real, turned.imag
        return vector_dict(vectors, detector, divergent, radii)
