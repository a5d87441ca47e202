"""Choose the back end that does the projections."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..runtime.devices import HOST, Device
from ..runtime.notes import warn
from .base import Projector
from .equivalent import equivalent, native_kernel
from .fourier import KERNELS, Fourier
from .native.choice import joseph
from .native.footprints import FOOTPRINTS
from .native.planar import Planar
from .oblong import Mismeasured
from .toolbox import astra_calls
from .toolbox.cpu import AstraCpu
from .toolbox.cuda import AstraCuda
from .toolbox.cuda_check import gpu_fault
from .toolbox.cuda_views import is_off_level
from .toolbox.probe import Probe

BACKENDS = ("auto", "astra", "joseph", "fourier")
_CUDA_KERNELS = ("cuda", "cuda3d")


@dataclass(frozen=True)
class Preference:
    """The projector that the user named by its kernel or its id, if any."""

    kernel: str | None = None
    projector_id: int | None = None
    cuda_options: astra_calls.Config = field(default_factory=dict)
    slices_of_volume: bool = False

    @classmethod
    def from_id(cls, projector_id: int, is_cuda: bool) -> "Preference":
        """Describe an existing projector."""
        return cls("cuda" if is_cuda else None, projector_id)

    def for_slices(self) -> "Preference":
        """Return the preference for the slices of a 3D scan."""
        return replace(self, slices_of_volume=True)

    @property
    def gpu_index(self) -> int | None:
        """The first of the GPUs that the user named."""
        return next(iter(np.ravel(self.cuda_options.get("GPUindex", [])).tolist()), None)

    def gpu_fault(self, geometry: Geometry, device: Device = HOST) -> str:
        """Return how that GPU fails on a scan whose arrays are on a device, or nothing."""
        return gpu_fault(geometry, self.slices_of_volume, self.gpu_index, device)


def choose_projector(
    geometry: Geometry, preference: Preference, backend: str = "auto", dtype: Any = np.float32
) -> Projector:
    """Return ours where it equals what the user named or nothing usable was named."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!a}.")
    dtype = np.dtype(dtype)
    if dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {dtype}.")

    if backend == "joseph":
        return joseph(geometry, dtype)
    if backend == "fourier":
        return Fourier(geometry, dtype, _fourier_kernel(geometry, preference))
    named_cuda = preference.kernel in _CUDA_KERNELS
    if geometry.ndim == 3 and not (named_cuda or preference.kernel is None):
        raise ValueError(
            f"ASTRA has no 3D kernel {preference.kernel!a}. Use 'cuda3d', or leave the kernel out."
        )
    if named_cuda or geometry.ndim == 3:
        if astra_calls.gpu_present():
            if fault := preference.gpu_fault(geometry):
                warn(
                    f"The GPU is not used, since {fault}. The Joseph kernels project on the CPU. "
                    "Check the driver and ASTRA with astra.test(), or choose the back end 'joseph'."
                )
                return joseph(geometry, dtype)
            return AstraCuda(
                joseph(geometry, dtype),
                preference.projector_id,
                preference.cuda_options,
                preference.slices_of_volume,
            )
        if backend == "astra":
            raise ValueError(
                "The 'astra' back end needs a GPU for CUDA and 3D projectors, and there is "
                "none. Use the back end 'auto' or 'joseph'."
            )
        if named_cuda and not astra_calls.CUDA_ON_CPU.is_set():
            warn(
                "astra_wmg found no GPU, so its Joseph kernels stand in for the CUDA projector. "
                "Call astra_wmg.cuda_on_cpu() first, and the script's other CUDA calls run too."
            )
        return joseph(geometry, dtype)

    if backend == "auto" and preference.projector_id is None and preference.kernel is None:
        return joseph(geometry, dtype)
    return _cpu_projector(geometry, preference, backend, dtype)


def _cpu_projector(
    geometry: Geometry, preference: Preference, backend: str, dtype: np.dtype[Any]
) -> Projector:
    """Return our form of the CPU kernel that the user named if it is the same, else ASTRA's."""
    projector_id, kernel = preference.projector_id, preference.kernel
    if projector_id is not None:
        probe = Probe(geometry, projector_id)
        kernel = probe.kernel()
    else:
        kernel = kernel or ("line_fanflat" if geometry.divergent else "linear")
        with astra_calls.temporary_projector(kernel, geometry.proj_geom, geometry.vol_geom) as made:
            probe = Probe(geometry, made)
    if backend == "auto":
        if kernel in FOOTPRINTS and (ours := equivalent(geometry, dtype, kernel, probe)):
            return ours
        warn(
            f"astra_wmg has no equal of this projector ({kernel or 'an unknown kernel'}) on this "
            "scan, so ASTRA projects, which is many times slower. Use the kernel "
            "'linear', 'line' or 'line_fanflat', or set Backend to 'joseph'; 'astra' keeps this."
        )
    return AstraCpu(geometry, dtype, kernel, projector_id)


def _fourier_kernel(geometry: Geometry, preference: Preference) -> str:
    """Return the kernel whose Fourier form is wanted, or refuse."""
    if geometry.ndim != 2 or geometry.divergent:
        raise ValueError(
            "The back end 'fourier' needs parallel rays that stay within their slice. Use the "
            "back end 'auto' for fan beam, cone beam and laminography."
        )
    kernel = preference.kernel or "linear"
    if kernel in _CUDA_KERNELS:
        return "linear"
    if preference.projector_id is not None:
        kernel = Probe(geometry, preference.projector_id).kernel() or "unknown"
    if kernel not in KERNELS:
        raise ValueError(
            f"The back end 'fourier' has no form of the kernel {kernel!a}. Use one of "
            f"{', '.join(KERNELS)}, or the back end 'auto'."
        )
    return kernel


def exact_projector(geometry: Geometry, preference: Preference, backend: str) -> Projector:
    """Return the projector whose minimiser a solve returns. The Fourier one only speeds it up."""
    if backend == "fourier":
        kernel, backend = _fourier_kernel(geometry, preference), "auto"
        if preference.kernel in _CUDA_KERNELS:
            return Planar(geometry, np.dtype(np.float32), kernel)
    return choose_projector(geometry, preference, backend)


def regridded(projector: Projector, geometry: Geometry) -> Projector:
    """Return the same kind of projector for another grid, or for other rays."""
    if isinstance(projector, AstraCuda) and not is_off_level(geometry):
        return projector.on(geometry)
    if geometry.ndim == 3 or projector.kernel is None:
        return joseph(geometry, projector.dtype)
    ours = not isinstance(projector, AstraCpu) and native_kernel(
        geometry, projector.dtype, projector.kernel, projector.aspect
    )
    if ours and isinstance(projector, Mismeasured):
        return Mismeasured(ours)
    return ours or AstraCpu(geometry, projector.dtype, projector.kernel)
