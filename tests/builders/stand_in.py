"""A stand-in for the GPU: Joseph's forward projection, and a voxel-driven back projection.

Like ASTRA's, the back projection interpolates linearly on the detector and weighs by the density
of the rays, so it is close to the transpose without being it. It also has ASTRA's faults. The tests
hold it to what a real GPU gave.
"""

import inspect
import itertools
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import astra
import numpy as np

from astra_wmg.cuda_on_cpu.projecting import CudaSampling, Pair
from astra_wmg.geometry import from_astra
from astra_wmg.projectors import choice
from astra_wmg.projectors.native.choice import joseph
from astra_wmg.projectors.toolbox import astra_calls
from astra_wmg.projectors.toolbox.cuda_check import gpu_fault
from astra_wmg.runtime.devices import HOST, Device, device_of
from astra_wmg.scan.lazy import ALL

# True while the stand-in works, so that tests can tell its projections from the host's.
BUSY = ContextVar("busy", default=False)


class Call(NamedTuple):
    back: bool
    dims: tuple
    projector_id: int | None
    options: dict
    seconds: float


def _shadows(geometry):
    """Return where ASTRA takes the corners of the grid's box to fall, in each view.

    On a curved detector it counts lengths from the source's level, and not rows from the middle.
    """
    corners = itertools.product(*((-1, size) for size in geometry.dims))
    shadows = np.array([geometry.pixels_of(np.array(corner)) for corner in corners])
    if curve := geometry.cylinder:
        high = np.linalg.norm(curve.up, axis=1)
        level = ((geometry.vectors[:, 0] * geometry.spacing - curve.middle) * curve.up).sum(axis=1)
        shadows[..., 0] = shadows[..., 0] * high - level / high + (geometry.dimsd[0] - 1) / 2
    return shadows


def _sees(geometry):
    """Say which views have the shadow of the grid's box on their detector."""
    low, high = (shadows := _shadows(geometry)).min(axis=0), shadows.max(axis=0)
    return ((high > 0) & (low < geometry.detector[::2])).all(axis=1)


def _without_unseen(source, geometry, back):
    """Return an input without the rows or the slices that ASTRA takes for unseen."""
    if back:
        rows = _shadows(geometry)[..., 0]
        kept = np.arange(len(source))
        kept = (kept >= rows.min() - 2) & (kept <= rows.max() + 2)
    else:
        each = (geometry.cropped(slice(k, k + 1), ALL, ALL) for k in range(len(source)))
        rows = np.array([_shadows(part)[..., 0] for part in each]).reshape(len(source), -1)
        seen = (rows.max(axis=1) > -1) & (rows.min(axis=1) < geometry.dimsd[0])
        kept = np.convolve(seen, [1, 1, 1])[1:-1] > 0
    return source * kept[:, None, None]


def _back_project(data, geometry, on_host, slabs):
    if geometry.ndim == 2 or not on_host:
        if geometry.ndim == 3 and geometry.dimsd[1] > 16384:
            raise astra.log.AstraError("a texture cannot be so long")
        return Pair(geometry, CudaSampling()).back_by_voxels(data)
    volume = np.zeros(geometry.dims, np.float32)
    for slices in np.array_split(np.arange(len(volume)), slabs):
        slices = slice(slices[0], slices[-1] + 1)
        if (seeing := np.flatnonzero(_sees(geometry.cropped(slices, ALL, ALL)))).size:
            part = geometry.cropped(slices, ALL, slice(seeing[0], seeing[-1] + 1))
            # ASTRA leaves those views out of the geometry, but takes the data from the first view.
            volume[slices] = Pair(part, CudaSampling()).back_by_voxels(data[:, : part.dimsd[1]])
    return volume


@contextmanager
def gpu(slabs: int = 1) -> Iterator[list[Call]]:
    """Make astra_wmg see a GPU, and yield the list of the calls to it, but for those of its check.

    A volume on the host is back-projected in so many slabs, as if the GPU's memory were short.
    """
    calls, real = [], astra_calls.project
    gpu_fault.cache_clear()

    def unlisted(*arguments):
        before, fault = len(calls), gpu_fault(*arguments)
        del calls[before:]
        return fault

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
        if geometry.cylinder and device is HOST:
            source = _without_unseen(source, geometry, back)
        if back:
            result = _back_project(source, geometry, device is HOST, slabs)
        else:
            result = joseph(geometry, source.dtype).forward(source[..., None])[..., 0]
        result = result if device is HOST else device.xp.asarray(result, device=device.place)
        BUSY.reset(token)
        calls.append(
            Call(back, geometry.dims, projector_id, cuda_options, time.perf_counter() - started)
        )
        return result

    with (
        patch.multiple(astra_calls, project=project, gpu_present=lambda: True),
        patch.object(choice, "gpu_fault", unlisted),
    ):
        yield calls
    gpu_fault.cache_clear()


class Cards:
    """Stands in for CuPy and PyTorch on several GPUs, as far as their memory goes.

    As there, an array is made on the current GPU whatever is asked, and says only where it is.
    """

    def __init__(self, monkeypatch, free: int = 0, pooled: int = 0) -> None:
        self.current, self.free, self.pooled, cards = [0], free, pooled, self

        class Card:
            def __init__(self, place):
                self.id = place if isinstance(place, int) else place.index

            def __eq__(self, other):  # As in CuPy, that leaves it without a hash.
                return self.id == other.id

            def __repr__(self):
                return f"card {self.id}"

            def __enter__(self):
                cards.current.append(self.id)

            def __exit__(self, *error):
                cards.current.pop()

            use, mem_info = __enter__, property(lambda _: (cards.free, 0))

        def made(*_, **__):
            return f"on {self.current[-1]}"

        def release():
            self.free, self.pooled = self.free + self.pooled, 0

        pool = SimpleNamespace(free_bytes=lambda: self.pooled, free_all_blocks=release)
        self.cupy = SimpleNamespace(zeros=made, asarray=made, float32=np.float32)
        self.cupy.cuda, self.cupy.get_default_memory_pool = (
            SimpleNamespace(Device=Card),
            lambda: pool,
        )
        cuda = SimpleNamespace(device=Card, empty_cache=release, memory_allocated=lambda _: 0)
        cuda.mem_get_info, cuda.memory_reserved = lambda _: (self.free, 0), lambda _: self.pooled
        monkeypatch.setitem(sys.modules, "cupy", self.cupy)
        monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(cuda=cuda))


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
