"""ASTRA's data objects and projectors, behind their ids."""

from typing import Any

import astra
import numpy as np

from ..geometry import Geometry, from_astra
from ..projectors.choice import Preference
from ..projectors.toolbox import astra_calls
from ..runtime.notes import warn
from ..runtime.vectors import Array
from .options import Request


def _data_object(data_id: int, role: str) -> tuple[Any, dict[str, Any]]:
    for store in (astra.data2d, astra.data3d):
        try:
            return store, store.get_geometry(data_id)
        except Exception:  # ASTRA raises plain Exception for an id of the other kind.
            continue
    raise ValueError(
        f"The id {data_id}, given for the {role}, is no ASTRA data object. Create it with "
        "astra.data2d or astra.data3d, and do not delete it before the algorithm."
    )


def shared_array(data_id: int, role: str) -> Array:
    """Return a view of an object's memory, which is valid only while the object lives."""
    store = _data_object(data_id, role)[0]
    try:
        array = store.get_shared(data_id)
    except Exception:  # For device memory ASTRA raises in 3D, and in 2D returns fresh host memory.
        array = None
    if array is None or array.flags.owndata:
        raise ValueError(
            f"The id {data_id}, given for the {role}, is linked to GPU memory, which WMG cannot "
            "reach through an id. Create the object from a NumPy array, or give the arrays to "
            "astra_wmg.reconstruct."
        )
    return array


def scan_geometry(sinogram_id: int, volume_id: int) -> Geometry:
    """Return the geometry of the sinogram and volume objects."""
    proj_geom = _data_object(sinogram_id, "sinogram")[1]
    vol_geom = _data_object(volume_id, "volume")[1]
    if "type" not in proj_geom or "GridRowCount" not in vol_geom:
        raise ValueError(
            "ProjectionDataId must name a '-sino' object and ReconstructionDataId a '-vol' "
            "object. Are they swapped?"
        )
    return from_astra(proj_geom, vol_geom)


def named_projector(request: Request, geometry: Geometry) -> tuple[Geometry, Preference]:
    """Return the geometry to solve with, and the projector that the config names for it."""
    if request.projector_id is None:
        # GPU options without a projector come from a CUDA script.
        on_gpu = bool(request.cuda_options) and astra_calls.gpu_present()
        return geometry, Preference("cuda" if on_gpu else None, None, request.cuda_options)
    proj_geom, vol_geom, is_cuda = astra_calls.describe_projector(request.projector_id)
    own = from_astra(proj_geom, vol_geom)
    for role, theirs, ours in (
        ("volume", own.dims, geometry.dims),
        ("sinogram", own.dimsd, geometry.dimsd),
    ):
        if theirs != ours:
            raise ValueError(
                f"The {role} has shape {ours}, but the projector was made for {theirs}. Create "
                "both from the same geometry."
            )
    same = (own.divergent, own.traced.shape) == (
        geometry.divergent,
        geometry.traced.shape,
    ) and np.allclose(own.traced, geometry.traced, rtol=1e-5, atol=1e-3)
    if same:
        return own, Preference(
            "cuda" if is_cuda else None, request.projector_id, request.cuda_options
        )
    # Each follows the built-in algorithms.
    source = "data objects" if is_cuda else "projector"
    warn(f"The projector and the data objects differ in geometry. That of the {source} is used.")
    if is_cuda:
        return geometry, Preference("cuda", request.projector_id, request.cuda_options)
    return own, Preference(None, request.projector_id)
