"""Choose the back end that does the projections."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..geometry import Geometry
from .base import Projector
from .native.joseph2d import Joseph2D
from .native.joseph3d import Joseph3D
from .toolbox import astra_calls
from .toolbox.backend import AstraCpu, AstraCuda
from .toolbox.probe import Probe

BACKENDS = ("auto", "astra", "joseph")
_CUDA_KERNELS = ("cuda", "cuda3d")


@dataclass(frozen=True)
class Preference:
    """The projector that the user named, by kernel or by id; by default none."""

    kernel: str | None = None
    projector_id: int | None = None
    cuda_options: astra_calls.Config = field(default_factory=dict)

    @classmethod
    def from_id(cls, projector_id: int, is_cuda: bool) -> "Preference":
        """Describe an existing projector."""
        return cls("cuda" if is_cuda else None, projector_id)

    def for_slices(self) -> "Preference":
        """Return the 2D counterpart of a preference for a 3D scan."""
        options = dict(self.cuda_options)
        if "VoxelSuperSampling" in options:
            options["PixelSuperSampling"] = options.pop("VoxelSuperSampling")
        return Preference(self.kernel, None, options)


def choose_projector(
    geometry: Geometry, preference: Preference, backend: str = "auto", dtype: Any = np.float32
) -> Projector:
    """Return ours where it equals what the user named or nothing usable was named."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!a}.")
    dtype = np.dtype(dtype)
    if dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {dtype}.")

    def joseph() -> Projector:
        return (Joseph2D if geometry.ndim == 2 else Joseph3D)(geometry, dtype)

    if backend == "joseph":
        return joseph()
    named_cuda = preference.kernel in _CUDA_KERNELS
    if geometry.ndim == 3 and not (named_cuda or preference.kernel is None):
        raise ValueError(
            f"ASTRA has no 3D kernel {preference.kernel!a}. Use 'cuda3d', or leave the kernel out."
        )
    if named_cuda or geometry.ndim == 3:
        if astra_calls.gpu_present():
            return AstraCuda(joseph(), preference.projector_id, preference.cuda_options)
        if backend == "astra":
            raise ValueError(
                "The 'astra' back end needs a GPU for CUDA and 3D projectors, and there is "
                "none. Use the back end 'auto' or 'joseph'."
            )
        if named_cuda:
            warnings.warn(
                "astra_wmg found no GPU, so its Joseph kernels stand in for the CUDA projector.",
                stacklevel=1,
            )
        return joseph()

    if preference.projector_id is not None:
        probe = Probe(geometry, preference.projector_id)
        kernel = probe.kernel()
        if backend == "auto" and kernel == "linear" and probe.equals_joseph():
            return joseph()
        return AstraCpu(geometry, dtype, kernel or preference.projector_id)
    if backend == "auto" and preference.kernel is None:
        return joseph()
    if backend == "auto" and preference.kernel == "linear":
        scan = geometry.proj_geom, geometry.vol_geom
        with astra_calls.temporary_projector("linear", *scan) as projector_id:
            if Probe(geometry, projector_id).equals_joseph():
                return joseph()
    nearest_to_joseph = "line_fanflat" if geometry.divergent else "linear"
    return AstraCpu(geometry, dtype, preference.kernel or nearest_to_joseph)


def regridded(projector: Projector, geometry: Geometry) -> Projector:
    """Return the same kind of projector for the same rays and another grid."""
    if isinstance(projector, AstraCuda):
        return projector.on(binned_projector(geometry, projector))
    if isinstance(projector, AstraCpu) and isinstance(projector.kernel, str):
        return AstraCpu(geometry, projector.dtype, projector.kernel)
    return binned_projector(geometry, projector)


def binned_projector(geometry: Geometry, fine: Projector) -> Projector:
    """Return the projector of a binned scan. That only makes a start, so any kernel will do."""
    return (Joseph2D if geometry.ndim == 2 else Joseph3D)(geometry, fine.dtype)
