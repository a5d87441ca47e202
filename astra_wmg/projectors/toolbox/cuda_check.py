"""Hold a GPU's projections against our own kernels, before a scan is trusted to it."""

from functools import lru_cache

import numpy as np

from ...geometry import Geometry
from ...runtime.devices import HOST, Device
from ...runtime.vectors import Array
from ..native.choice import joseph
from ..native.voxel_driven import VoxelDriven, ray_densities
from .astra_calls import keeping_a_link
from .cuda import AstraCuda, slab_of
from .cuda_views import few_views, is_off_level

# The check takes a copy of the scan that has at most this many pixels a side.
_SIDE = 24
# A card differed by under 0.001, since its textures interpolate with 8 bits. A wrong view or a
# wrong axis gives over 0.3.
_MOST_DIFFERENCE = 0.03


def _small_copy(scan: Geometry) -> Geometry:
    """Return a few views of a scan, with larger pixels on its grid and on its detector."""
    factor = -(-max(scan.dims) // _SIDE)
    rows, _, columns = np.minimum(factor, scan.detector)
    return scan.coarsened(factor, rows, columns, few_views(scan)[:, None])


def _lopsided(shape: tuple[int, ...]) -> Array:
    """Return a batch of one smooth array that no flip, swap or shift leaves as it is."""
    places = np.ix_(*(np.linspace(-0.5 - axis / 4, 1.5, size) for axis, size in enumerate(shape)))
    return np.exp(-sum(each**2 for each in places)).astype(np.float32)[..., None]


@lru_cache(16)
def gpu_fault(scan: Geometry, as_volume: bool, index: int | None, device: Device) -> str:
    """Return how the GPU with an `index` fails on this scan with a device's arrays, or nothing."""
    if is_off_level(scan):
        return "ASTRA cuts off a curved detector whose middle is not level with the source"
    small = _small_copy(scan)
    small = slab_of(small, 3) if as_volume and small.ndim == 2 else small
    ours, image, data = (
        joseph(small, np.dtype(np.float32)),
        *map(_lopsided, (small.dims, small.dimsd)),
    )
    gpu = AstraCuda(ours, None, {} if index is None else {"GPUindex": index})
    try:
        with keeping_a_link():  # As in a solve, the forward projection finds other data in it.
            back_result = gpu.plainly(device.put(data), True)
            results = gpu.plainly(device.put(image), False), back_result
    except Exception as error:  # ASTRA, the driver and the array library each have their own.
        return f"ASTRA cannot project this scan on it ({str(error).strip().rstrip('.')})"
    back = VoxelDriven(small, small.ndim - 1).back(data, ray_densities(small))[..., None]
    for way, result, expected in zip(
        ("forward", "back"), results, (ours.forward(image), back), strict=True
    ):
        off, size = (np.linalg.norm(each) for each in (HOST.put(result) - expected, expected))
        if not off <= _MOST_DIFFERENCE * size:
            return (
                f"its {way} projection of a few views differs from ours by {off / (size or 1):.0%}"
            )
    return ""
