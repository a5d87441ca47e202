"""The `cuda` and `cuda3d` projectors, which ASTRA's CPU build lacks, as ids of our own."""

import functools
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import astra
import numpy as np

from ..geometry import Geometry, from_astra
from ..runtime.notes import warn
from . import refusals
from .projecting import CudaSampling

GPU_INDEX = ("GPUindex", "GPUIndex")
_KERNELS_3D = ("default", "2d_weighting", "matched_bp")


class Served(NamedTuple):
    """A projector's module in ASTRA, its scan, and how it projects."""

    module: Any
    geometry: Geometry
    sampling: CudaSampling


_served: dict[int, Served] = {}


def _module(ndim: int) -> Any:
    return astra.projector if ndim == 2 else astra.projector3d


def find(projector_id: int, ndim: int) -> Served:
    """Return a 2D or a 3D projector, which may also be one of ASTRA's own."""
    module = _module(ndim)
    if projector_id in _served and _served[projector_id].module is module:
        return _served[projector_id]
    try:
        scan = module.projection_geometry(projector_id), module.volume_geometry(projector_id)
    except Exception:  # ASTRA raises plain Exception for an unknown id.
        raise astra.log.AstraError(
            f"{projector_id!a} is not the id of an ASTRA projector in {ndim}D. Make one with "
            "astra.create_projector, and do not delete it while it is in use."
        ) from None
    return Served(module, from_astra(*scan), CudaSampling())


def sampling_of(projector_id: int | None, ndim: int) -> CudaSampling:
    """Return how the projector of a call projects, if it names one.

    ASTRA refuses an unknown id in 2D, and goes on without a projector in 3D.
    """
    if projector_id is None:
        return CudaSampling()
    try:
        return find(projector_id, ndim).sampling
    except astra.log.AstraError:
        if ndim == 2:
            raise
    if projector_id != -1:
        warn(f"As in ASTRA, the id {projector_id!a} has no effect, since no 3D projector has it.")
    return CudaSampling()


def _sampling(config: Mapping[str, Any], ndim: int) -> CudaSampling:
    spellings = ("option", "options", "Option", "Options")
    options = {k: v for name in spellings for k, v in (config.get(name) or {}).items()}
    kernel = config.get("ProjectionKernel", "default")
    if ndim == 2 and kernel != "default":
        raise ValueError(f"As in ASTRA, 'cuda' has no ProjectionKernel {kernel!a}. Leave it out.")
    if kernel not in _KERNELS_3D:
        raise ValueError(
            f"The ProjectionKernel {kernel!a} is not served. Use {', '.join(_KERNELS_3D)}."
        )
    refusals.check_gpu_index(options, takes_list=ndim == 3)
    rays, points = (
        refusals.whole_number(name, options.pop(name, 1), 1)
        for name in ("DetectorSuperSampling", "VoxelSuperSampling")
    )
    if options.get("DensityWeighting"):  # It cannot be switched off.
        del options["DensityWeighting"]
    for name in options.keys() - {*GPU_INDEX}:
        warn(f"As in ASTRA, the projector option {name!a} has no effect.")
    return CudaSampling(rays, points, kernel)


def _as_stored(geometry: Geometry) -> Geometry:
    """Return a scan as a data object would round it, so that both give the same rays."""
    store = astra.data2d if geometry.ndim == 2 else astra.data3d
    counts = {name: count for name, count in geometry.proj_geom.items() if name.endswith("Count")}
    # In 3D the rounding does not depend on the detector's size, so one pixel saves the memory.
    smallest = dict.fromkeys(counts, 1) if geometry.ndim == 3 else {}
    data_id = store.create("-sino", {**geometry.proj_geom, **smallest})
    stored = {**store.get_geometry(data_id), **counts}
    store.delete(data_id)
    return from_astra(stored, geometry.vol_geom)


def _create(module: Any, config: Mapping[str, Any]) -> int:
    try:
        geometry = from_astra(config["ProjectionGeometry"], config["VolumeGeometry"])
        if module is not _module(geometry.ndim):
            raise ValueError("Use 'cuda' for a 2D geometry and 'cuda3d' for a 3D one.")
        sampling = _sampling(config, geometry.ndim)
    except (KeyError, ValueError) as error:
        raise astra.log.AstraError(f"Unable to create the projector: {error}") from None
    # All of ASTRA's objects draw their ids from one series, so any object reserves one.
    projector_id = astra.data2d.create("-vol", astra.create_vol_geom(1))
    _served[projector_id] = Served(module, _as_stored(geometry), sampling)
    return projector_id


def _serve(module: Any, kind: str) -> None:
    create, delete, clear = module.create, module.delete, module.clear

    def answering(real: Callable[[int], Any], answer: Callable[[Geometry], Any]) -> Any:
        @functools.wraps(real)
        def wrapped(i: int) -> Any:
            served = _served.get(i)
            return answer(served.geometry) if served and served.module is module else real(i)

        return wrapped

    @functools.wraps(create)
    def creating(config: Mapping[str, Any]) -> int:
        return _create(module, config) if config.get("type") == kind else create(config)

    @functools.wraps(delete)
    def deleting(ids: Any) -> None:
        for each in np.ravel(ids).tolist():
            (astra.data2d.delete if _served.pop(each, None) else delete)(each)

    @functools.wraps(clear)
    def clearing() -> None:
        deleting([each for each, served in _served.items() if served.module is module])
        clear()

    module.create, module.delete, module.clear = creating, deleting, clearing
    module.is_cuda = answering(module.is_cuda, lambda _: True)
    module.volume_geometry = answering(module.volume_geometry, lambda g: deepcopy(g.vol_geom))
    module.projection_geometry = answering(
        module.projection_geometry, lambda g: deepcopy(g.proj_geom)
    )


def serve() -> None:
    """Make ASTRA's modules create, describe and delete our projectors."""
    _serve(astra.projector, "cuda")
    _serve(astra.projector3d, "cuda3d")
    delete = astra.astra.delete

    @functools.wraps(delete)
    def deleting(ids: Any) -> None:
        for each in np.ravel(ids).tolist():
            _served.pop(each, None)
        delete(ids)

    astra.astra.delete = deleting
