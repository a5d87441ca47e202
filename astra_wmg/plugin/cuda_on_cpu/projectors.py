"""The `cuda` and `cuda3d` projectors, which ASTRA's CPU build lacks, as ids of our own."""

import functools
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import astra
import numpy as np

from ...geometry import Geometry, from_astra
from ...projectors.base import Projector
from ...projectors.choice import joseph
from ...projectors.stack import Stack
from ...projectors.supersampled import Supersampled
from ...projectors.toolbox import astra_calls
from ...runtime import checks
from ...runtime.notes import warn
from ...runtime.vectors import Array, as_batch, one_by_one

SAMPLING = ("DetectorSuperSampling", "PixelSuperSampling", "VoxelSuperSampling")
GPU_INDEX = ("GPUindex", "GPUIndex")
# These change only how near ASTRA's back projection is to the transpose, which ours is.
_KERNELS = ("default", "2d_weighting", "matched_bp")


class Served(NamedTuple):
    """A projector's module in ASTRA, its scan, and its options."""

    module: Any
    geometry: Geometry
    options: dict[str, Any]


_served: dict[int, Served] = {}


def find(projector_id: int) -> Served:
    """Return a CUDA projector, which may also be ASTRA's own, made before ours were served."""
    if projector_id in _served:
        return _served[projector_id]
    proj_geom, vol_geom, _ = astra_calls.describe_projector(projector_id)
    return Served(None, from_astra(proj_geom, vol_geom), {})


def projector_for(geometry: Geometry, options: Mapping[str, Any]) -> Projector:
    """Return our projector for a scan: that of a coupled stack, if its slices are apart."""
    rays, *pixels = (checks.count(name, options.get(name, 1)) for name in SAMPLING)
    if max(pixels) > 1:
        warn(
            "PixelSuperSampling and VoxelSuperSampling have no effect on the CPU, whose back "
            "projection takes in every ray that crosses a pixel."
        )
    dtype = np.dtype(np.float32)
    if rays > 1:
        return Supersampled(geometry, rays, functools.partial(joseph, dtype=dtype))
    plane = geometry.slice_geometry()
    return Stack(joseph(plane, dtype), geometry.dims[0]) if plane else joseph(geometry, dtype)


def to_batch(array: Array, projector: Projector) -> Array:
    """Return a copy of one of ASTRA's arrays in the layout of a projector."""
    array = np.array(array, np.float32, order="C")
    return (as_batch(list(array)) if isinstance(projector, Stack) else array)[..., None]


def from_batch(batch: Array, projector: Projector) -> Array:
    """Undo `to_batch`."""
    return one_by_one(batch[..., 0]) if isinstance(projector, Stack) else batch[..., 0]


def project(projector: Projector, array: Array, back: bool) -> Array:
    """Project one of ASTRA's arrays, forward or back."""
    apply = projector.back if back else projector.forward
    return from_batch(apply(to_batch(array, projector)), projector)


def _create(module: Any, config: Mapping[str, Any]) -> int:
    spellings = ("option", "options", "Option", "Options")
    options = {k: v for name in spellings for k, v in (config.get(name) or {}).items()}
    kernel = options.pop("ProjectionKernel", config.get("ProjectionKernel", "default"))
    if kernel not in _KERNELS or options.pop("DensityWeighting", False):
        raise astra.log.AstraError(
            f"cuda_on_cpu serves the ProjectionKernel {', '.join(_KERNELS)}, without "
            "DensityWeighting. Use one of those, or FDK_CUDA."
        )
    for name in options.keys() - {*SAMPLING, *GPU_INDEX}:
        warn(f"The projector option {name!a} is unknown and has no effect.")
    try:
        geometry = from_astra(config["ProjectionGeometry"], config["VolumeGeometry"])
        if geometry.ndim != 2 + (module is astra.projector3d):
            raise ValueError("Use 'cuda' for a 2D geometry and 'cuda3d' for a 3D one.")
    except (KeyError, ValueError) as error:
        raise astra.log.AstraError(f"Unable to create the projector: {error}") from None
    if geometry.ndim == 2:  # Data objects round a geometry, and both should give the same rays.
        data_id = astra.data2d.create("-sino", geometry.proj_geom)
        geometry = from_astra(astra.data2d.get_geometry(data_id), geometry.vol_geom)
        astra.data2d.delete(data_id)
    # All of ASTRA's objects draw their ids from one series, so any object reserves one.
    projector_id = astra.data2d.create("-vol", astra.create_vol_geom(1))
    _served[projector_id] = Served(module, geometry, options)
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
