"""How the images lie on the detector, against where a geometry expects them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..geometry.dicts import world_vectors
from ..runtime.vectors import Array


class Offsets(NamedTuple):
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
        for shift, step in ((self.across, vectors[:, 2]), (self.along, vectors[:, 3])):
            vectors[:, 1] -= np.reshape(shift, (-1, 1)) * step
        counts = ("DetectorCount",) if ndim == 2 else ("DetectorRowCount", "DetectorColCount")
        return {
            "type": proj_geom["type"].removesuffix("_vec") + "_vec",
            **{name: proj_geom[name] for name in counts},
            "Vectors": vectors[:, : ndim + 1, :ndim].reshape(len(vectors), -1),
        }


class Finding(NamedTuple):
    """Offsets, how they were found, and why they may be wrong; `doubt` is empty if they are not."""

    offsets: Offsets
    method: str
    doubt: str = ""
