"""How the images lie on the detector, against where a geometry expects them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..geometry.curved import Cylinder
from ..geometry.dicts import detector_radii, vector_dict, world_vectors
from ..runtime.vectors import Array

# Above this standard error in pixels, an axis may be off by enough to show in the image.
_LARGE_ERROR = 0.18
# A fitted value differs from another only beyond this many of its standard errors.
ERRORS = 4


class Shifts(NamedTuple):
    """Each image is turned by `roll` about the detector's middle, and then moved.

    Attributes
    ----------
    across, along
        Pixels toward higher columns and rows: one number, or one for each view.
    roll
        Radians, from the direction of rising columns toward that of rising rows.
    """

    across: Array | float = 0.0
    along: Array | float = 0.0
    roll: float = 0.0

    def applied(self, proj_geom: Mapping[str, Any]) -> dict[str, Any]:
        """Return the `*_vec` geometry whose detector has these offsets."""
        ndim = 2 if "DetectorCount" in proj_geom else 3
        vectors = world_vectors(proj_geom, ndim)
        across, up = vectors[:, 2].copy(), vectors[:, 3].copy()
        aspect = np.linalg.norm(up[0]) / np.linalg.norm(across[0])
        cos, sin = np.cos(self.roll), np.sin(self.roll)
        vectors[:, 2], vectors[:, 3] = (
            cos * across - sin * up / aspect,
            cos * up + sin * across * aspect,
        )
        vectors[:, 1] -= np.reshape(self.along, (-1, 1)) * vectors[:, 3]
        if (radii := detector_radii(proj_geom)) is None:
            vectors[:, 1] -= np.reshape(self.across, (-1, 1)) * vectors[:, 2]
        else:
            source, middle, across, up = vectors.swapaxes(0, 1)
            curve = Cylinder.of(source, middle, across, up, radii)
            vectors[:, 1], vectors[:, 2] = curve.tangent(-np.asarray(self.across))
        counts = ("DetectorCount",) if ndim == 2 else ("DetectorRowCount", "DetectorColCount")
        detector = tuple(proj_geom[name] for name in counts)
        return vector_dict(vectors, detector, "parallel" not in proj_geom["type"], radii)


class Finding(NamedTuple):
    """Offsets, and how they were found. `doubt` says why they may be wrong, or is empty."""

    offsets: Shifts
    method: str
    doubt: str = ""

    @classmethod
    def unchanged(cls, why: str) -> "Finding":
        """Return the finding that nothing could be found."""
        return cls(Shifts(), "unchanged", why)


def imprecision(error: float) -> str:
    """Return the doubt about an axis with this standard error in pixels, if there is one."""
    return f"the data fix it only to about {2 * error:.1f} pixels" * (error > _LARGE_ERROR)
