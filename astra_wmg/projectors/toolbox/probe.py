"""Find out which kernel a CPU projector uses. ASTRA has no call that tells."""

import numpy as np

from ...geometry import Geometry
from ...runtime.vectors import Array
from ..base import Projector
from . import astra_calls

_PARALLEL_KERNELS = ("linear", "line", "strip", "distance_driven")
_FAN_KERNELS = ("line_fanflat", "strip_fanflat")
_VIEWS = 3
# At least this many rays of each are traced, spread over the detector.
_RAYS = 32


class Probe:
    """A few rays through a random image. A mask makes ASTRA skip the others, so this is cheap."""

    def __init__(self, geometry: Geometry, projector_id: int) -> None:
        self._geometry, (count, columns) = geometry, geometry.dimsd
        # Kernels differ most where rays are oblique to the grid.
        across = np.abs(geometry.vectors[:, 2, 1:])
        by_slant = np.argsort(across.min(axis=1) / across.max(axis=1))
        few = np.unique(by_slant[(np.linspace(0.4, 0.9, _VIEWS) * count).astype(int)])
        self._image = np.random.default_rng(0).random(geometry.dims, np.float32) - 0.5
        # If most of these rays miss the image, they say little: take all.
        for views, step in ((few, max(columns // _RAYS, 1)), (few, 1), (np.arange(count), 1)):
            mask = np.zeros(geometry.dimsd, np.float32)
            mask[views, step // 2 :: step] = 1
            scan = geometry.proj_geom, geometry.vol_geom
            data = astra_calls.project(self._image, False, *scan, projector_id, ray_mask=mask)
            self._data, self._mask = data[views], mask[views]
            if np.count_nonzero(self._data) > _RAYS * (step > 1):
                break
        self.views = geometry.view_subset(views)

    def _matches(self, data: Array, tolerance: float) -> bool:
        gap = np.linalg.norm(data * self._mask - self._data)
        return bool(gap <= tolerance * np.linalg.norm(self._data))

    def kernel(self) -> str | None:
        """Return the name of the kernel that reproduces the probe, if any does."""
        scan = self.views, self._geometry.vol_geom
        for name in _FAN_KERNELS if self._geometry.divergent else _PARALLEL_KERNELS:
            try:
                with astra_calls.temporary_projector(name, *scan) as projector:
                    data = astra_calls.project(
                        self._image, False, *scan, projector, None, self._mask
                    )
                if self._matches(data, 1e-5):
                    return name
            except ValueError:  # This kernel does not exist for the geometry.
                continue
        return None

    def agrees_with(self, ours: Projector) -> bool:
        """Say whether a projector of `views` gives the same, but for ASTRA's drift in float32."""
        drift = max(1e-3, 1e-7 * max(self._geometry.dims) ** 2)
        return self._matches(ours.forward(self._image[..., None])[..., 0], min(drift, 0.4))
