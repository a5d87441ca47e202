"""Find out which kernel a CPU projector uses. ASTRA has no call that tells."""

import numpy as np

from ...geometry import Geometry
from ...runtime.vectors import Array
from ..base import Projector
from . import astra_calls

_PARALLEL_KERNELS = ("linear", "line", "strip", "distance_driven")
_FAN_KERNELS = ("line_fanflat", "strip_fanflat")
_VIEWS = 3


class Probe:
    """A few views of a random image. A mask makes ASTRA skip the others, so this is cheap."""

    def __init__(self, geometry: Geometry, projector_id: int) -> None:
        self._geometry = geometry
        # Kernels differ most where rays are oblique to the grid.
        across = np.abs(geometry.vectors[:, 2, 1:])
        by_slant = np.argsort(across.min(axis=1) / across.max(axis=1))
        ranks = np.linspace(0.4, 0.9, _VIEWS) * len(by_slant)
        self._image = np.random.default_rng(0).random(geometry.dims, np.float32) - 0.5
        # If these views miss the image, they say nothing: take all.
        for views in (np.unique(by_slant[ranks.astype(int)]), np.arange(len(by_slant))):
            mask = np.zeros(geometry.dimsd, np.float32)
            mask[views] = 1
            scan = geometry.proj_geom, geometry.vol_geom
            data = astra_calls.project(self._image, False, *scan, projector_id, ray_mask=mask)
            self._data, self.views = data[views], geometry.view_subset(views)
            if self._data.any():
                break

    def _matches(self, data: Array, tolerance: float) -> bool:
        return bool(np.linalg.norm(data - self._data) <= tolerance * np.linalg.norm(self._data))

    def kernel(self) -> str | None:
        """Return the name of the kernel that reproduces the probe, if any does."""
        scan = self.views, self._geometry.vol_geom
        for name in _FAN_KERNELS if self._geometry.divergent else _PARALLEL_KERNELS:
            try:
                with astra_calls.temporary_projector(name, *scan) as projector:
                    if self._matches(
                        astra_calls.project(self._image, False, *scan, projector), 1e-5
                    ):
                        return name
            except ValueError:  # This kernel does not exist for the geometry.
                continue
        return None

    def agrees_with(self, ours: Projector) -> bool:
        """Say whether a projector of `views` gives the same, but for ASTRA's drift in float32."""
        drift = max(1e-3, 1e-7 * max(self._geometry.dims) ** 2)
        return self._matches(ours.forward(self._image[..., None])[..., 0], min(drift, 0.4))
