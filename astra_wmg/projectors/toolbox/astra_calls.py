"""Single calls into ASTRA. Every id made here is deleted before the call returns.

They use ASTRA's FP and BP algorithms on linked arrays, which every supported version has and
which release the GIL.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import astra
import numpy as np
from scipy.sparse import csr_array

from ...runtime.vectors import Array

Config = Mapping[str, Any]


def gpu_present() -> bool:
    """Say whether ASTRA can run CUDA code here."""
    return bool(astra.use_cuda())


def describe_projector(projector_id: int) -> tuple[Config, Config, bool]:
    """Return the projection and volume geometry of a 2D or 3D projector, and if it uses CUDA."""
    for module in (astra.projector, astra.projector3d):
        try:
            return (
                module.projection_geometry(projector_id),
                module.volume_geometry(projector_id),
                bool(module.is_cuda(projector_id)),
            )
        except Exception:  # ASTRA raises plain Exception for an id of the other kind.
            continue
    raise ValueError(
        f"{projector_id!a} is not the id of an ASTRA projector. Make one with "
        "astra.create_projector, and do not delete it while it is in use."
    )


@contextmanager
def temporary_projector(
    kernel: str, proj_geom: Config, vol_geom: Config, options: Config | None = None
) -> Iterator[int]:
    """Create a projector for the length of the block."""
    try:
        projector_id = astra.create_projector(kernel, dict(proj_geom), dict(vol_geom), options)
    except Exception as error:
        raise ValueError(
            f"ASTRA cannot use the kernel {kernel!a} on this {proj_geom['type']} geometry "
            f"({error}). Choose another kernel, or leave it out for our Joseph projector."
        ) from None
    try:
        yield projector_id
    finally:
        (astra.projector3d if kernel == "cuda3d" else astra.projector).delete(projector_id)


def project(
    source: Array,
    back: bool,
    proj_geom: Config,
    vol_geom: Config,
    projector_id: int | None,
    cuda_options: Config | None = None,
    ray_mask: Array | None = None,
) -> Array:
    """Project one array in float32; on the GPU if `cuda_options` is given."""
    is_3d = "GridSliceCount" in vol_geom
    store = astra.data3d if is_3d else astra.data2d
    target = np.zeros(astra.geom_size(vol_geom if back else proj_geom), np.float32)
    source = np.require(source, np.float32, ["C", "W", "A"])
    volume, data = (target, source) if back else (source, target)
    with ExitStack() as cleanup:

        def link(kind: str, geometry: Config, array: Array) -> int:
            data_id = store.link(kind, dict(geometry), array)
            cleanup.callback(store.delete, data_id)
            return data_id

        name = ("BP" if back else "FP") + "3D" * is_3d + "_CUDA" * (cuda_options is not None)
        config: dict[str, Any] = {
            "type": name,
            "ProjectionDataId": link("-sino", proj_geom, data),
            "ReconstructionDataId" if back else "VolumeDataId": link("-vol", vol_geom, volume),
            "option": dict(cuda_options or {}),
        }
        if projector_id is not None:
            config["ProjectorId"] = projector_id
        if ray_mask is not None:
            config["option"]["SinogramMaskId"] = link("-sino", proj_geom, ray_mask)
        algorithm_id = astra.algorithm.create(config)
        cleanup.callback(astra.algorithm.delete, algorithm_id)
        astra.algorithm.run(algorithm_id)
    return target


def matrix_of(projector_id: int) -> csr_array:
    """Return the matrix of a CPU projector."""
    matrix_id = astra.projector.matrix(projector_id)
    try:
        return csr_array(astra.matrix.get(matrix_id))
    finally:
        astra.matrix.delete(matrix_id)
