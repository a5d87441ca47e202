"""Single calls into ASTRA. Every id made here is deleted before the call returns.

They use ASTRA's FP and BP algorithms on linked arrays, which every supported version has and
which release the GIL.
"""

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import astra
import numpy as np
from scipy.sparse import csr_array

from ...runtime.devices import HOST, device_of
from ...runtime.vectors import Array

Config = Mapping[str, Any]
_RELEASE = tuple(map(int, re.findall(r"\d+", astra.__version__)[:2]))
# Set once ASTRA's CUDA calls are served on the CPU.
CUDA_ON_CPU = threading.Event()


def gpu_present() -> bool:
    """Say whether ASTRA can run CUDA code here."""
    return not CUDA_ON_CPU.is_set() and bool(astra.use_cuda())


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
    """Project one array in float32; on the GPU if `cuda_options` is given.

    The array of a device is linked by DLPack. Unlike ASTRA's direct calls, an algorithm raises if
    its run fails.
    """
    is_3d = "GridSliceCount" in vol_geom
    store = astra.data3d if is_3d else astra.data2d
    device = device_of(source)
    target = device.zeros(tuple(astra.geom_size(vol_geom if back else proj_geom)))
    if device is HOST:
        source = np.require(source, np.float32, ["C", "W", "A"])
    elif not is_3d and _RELEASE < (2, 5):
        raise ValueError(
            "Before 2.5, ASTRA links no 2D arrays on a device. Set the device to 'cpu'."
        )
    if is_3d and _RELEASE < (2, 5) and "GPUindex" in (cuda_options or {}):
        # There these algorithms refuse a list and ignore a number, and follow only this setting.
        cuda_options = dict(cuda_options or {})
        astra.set_gpu_index(cuda_options.pop("GPUindex"))
    device.synchronize()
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


def filter_response(options: Config, columns: int) -> Array:
    """Return ASTRA's FBP of one view with a 1 in its first column: pi / 2 times half its filter."""
    proj_geom = astra.create_proj_geom("parallel", 1.0, columns, np.zeros(1))
    vol_geom, data = astra.create_vol_geom(1, columns), np.eye(1, columns, dtype=np.float32)
    with ExitStack() as cleanup:
        config: dict[str, Any] = {"type": "FBP", "option": dict(options)}
        config["ProjectorId"] = cleanup.enter_context(
            temporary_projector("linear", proj_geom, vol_geom)
        )
        config["ProjectionDataId"] = astra.data2d.create("-sino", proj_geom, data)
        config["ReconstructionDataId"] = image_id = astra.data2d.create("-vol", vol_geom)
        cleanup.callback(astra.data2d.delete, [config["ProjectionDataId"], image_id])
        cleanup.callback(astra.algorithm.delete, algorithm_id := astra.algorithm.create(config))
        astra.algorithm.run(algorithm_id)
        return astra.data2d.get(image_id)[0]


def matrix_of(projector_id: int) -> csr_array:
    """Return the matrix of a CPU projector."""
    matrix_id = astra.projector.matrix(projector_id)
    try:
        return csr_array(astra.matrix.get(matrix_id))
    finally:
        astra.matrix.delete(matrix_id)
