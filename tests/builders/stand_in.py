"""A stand-in for the GPU: Joseph's forward projection, and a voxel-driven back projection.

Like ASTRA's, the back projection interpolates linearly on the detector and weighs by the density
of the rays, so it is close to the transpose without being it.
"""

import inspect
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import NamedTuple
from unittest.mock import patch

import astra
import numba
import numpy as np

from astra_wmg.geometry import from_astra
from astra_wmg.projectors.choice import joseph
from astra_wmg.projectors.toolbox import astra_calls
from astra_wmg.runtime.devices import HOST, Device, device_of
from astra_wmg.runtime.threads import parallel_ranges

# True while the stand-in works, so that tests can tell its projections from the host's.
BUSY = ContextVar("busy", default=False)


class Call(NamedTuple):
    back: bool
    dims: tuple
    projector_id: int | None
    options: dict
    seconds: float


@numba.njit(nogil=True, fastmath=True)
def _gather(padded, maps, gains, volume, first, stop):
    """`maps` takes (z, y, x, 1) to the row and the column, each times the depth, and the depth."""
    _, rows, columns = padded.shape
    for view in range(len(maps)):
        m, image = maps[view], padded[view]
        for z in range(first, stop):
            for y in range(volume.shape[1]):
                a, b = m[0, 0] * z + m[0, 1] * y + m[0, 3], m[1, 0] * z + m[1, 1] * y + m[1, 3]
                c = m[2, 0] * z + m[2, 1] * y + m[2, 3]
                for x in range(volume.shape[2]):
                    scale = 1 / (c + m[2, 2] * x)
                    row, column = (a + m[0, 2] * x) * scale + 1, (b + m[1, 2] * x) * scale + 1
                    if 0 <= row < rows - 1 and 0 <= column < columns - 1:
                        i, j = int(row), int(column)
                        upper = image[i, j] + (column - j) * (image[i, j + 1] - image[i, j])
                        lower = image[i + 1, j] + (column - j) * (
                            image[i + 1, j + 1] - image[i + 1, j]
                        )
                        density = scale * scale if len(volume) > 1 else abs(scale)
                        volume[z, y, x] += (
                            gains[view] * density * (upper + (row - i) * (lower - upper))
                        )


def _back_project(data, geometry):
    source, first, across, up = geometry.vectors.transpose(1, 0, 2)
    ray, origin = (first - source, source) if geometry.divergent else (source, first)
    inverse = np.linalg.inv(np.stack([up, across, ray], axis=2))
    maps = np.concatenate([inverse, -inverse @ origin[..., None]], axis=2)
    if not geometry.divergent:
        maps[:, 2] = 0, 0, 0, 1
    areas = np.linalg.norm(np.cross(across * geometry.spacing, up * geometry.spacing), axis=1)
    padded = np.pad(data.reshape(geometry.detector).swapaxes(0, 1), ((0, 0), (1, 1), (1, 1)))
    volume, gains = np.zeros(geometry.grid, np.float32), geometry.spacing.prod() / areas
    parallel_ranges(lambda *part: _gather(padded, maps, gains, volume, *part), len(volume), 1e9)
    return volume


@contextmanager
def gpu() -> Iterator[list[Call]]:
    """Make astra_wmg see a GPU, and yield the list of the calls to it."""
    calls, real = [], astra_calls.project

    def project(source, back, proj_geom, vol_geom, projector_id, cuda_options=None, ray_mask=None):
        if cuda_options is None:
            return real(source, back, proj_geom, vol_geom, projector_id, ray_mask=ray_mask)
        started, token = time.perf_counter(), BUSY.set(True)
        geometry, device = from_astra(proj_geom, vol_geom), device_of(source)
        # As by DLPack, a device's memory is used where it is, and must be contiguous.
        source = np.asarray(getattr(source, "_array", source))
        assert device is HOST or (source.flags.c_contiguous and source.dtype == np.float32)
        source = np.ascontiguousarray(source, np.float32)
        if geometry.ndim == 2 and not np.isclose(*geometry.spacing[1:]):
            raise astra.log.AstraError("the 2D CUDA kernels need square pixels")
        if projector_id is not None:
            assert (astra.projector if geometry.ndim == 2 else astra.projector3d).is_cuda(
                projector_id
            )
        if back:
            result = _back_project(source, geometry).reshape(geometry.dims)
        else:
            result = joseph(geometry, source.dtype).forward(source[..., None])[..., 0]
        result = result if device is HOST else device.xp.asarray(result, device=device.place)
        BUSY.reset(token)
        calls.append(
            Call(back, geometry.dims, projector_id, cuda_options, time.perf_counter() - started)
        )
        return result

    with patch.multiple(astra_calls, project=project, gpu_present=lambda: True):
        yield calls


def strict_device() -> Device:
    """Return a device that NumPy cannot read from, so that any hidden copy raises."""
    import array_api_strict as xp

    return device_of(xp.zeros(1, device=xp.Device("device1")))


@contextmanager
def crossings() -> Iterator[list[int]]:
    """Yield the list of the sizes of all arrays that go between host and device."""
    sizes, put = [], Device.put

    def counted(self, array):
        if array is not None and device_of(getattr(array, "array", array)) != self:
            sizes.append(int(np.prod(array.shape)))
        return put(self, array)

    with patch.object(Device, "put", counted):
        yield sizes


@contextmanager
def device_time() -> Iterator[list[float]]:
    """Yield the list of the times of the strict device's operations, outside projections."""
    import array_api_strict as xp

    times = []

    def timed(function):
        def wrapped(*arguments, **keywords):
            if BUSY.get():
                return function(*arguments, **keywords)
            started, token = time.perf_counter(), BUSY.set(True)
            try:
                return function(*arguments, **keywords)
            finally:
                BUSY.reset(token)
                times.append(time.perf_counter() - started)

        return wrapped

    with ExitStack() as patches:
        for owner in (xp, xp.fft, type(xp.zeros(1))):
            for name, function in list(vars(owner).items()):
                if inspect.isfunction(function):
                    patches.enter_context(patch.object(owner, name, timed(function)))
        yield times
