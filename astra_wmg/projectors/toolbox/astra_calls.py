"""Single calls into ASTRA. Every id made here is deleted before the call or its block ends.

They use ASTRA's FP and BP algorithms on linked arrays, which every supported version has and
which release the GIL.
"""

import math
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import astra
import numpy as np
from scipy.sparse import csr_array

from ...runtime.arrays import copy
from ...runtime.devices import HOST, Device, device_of
from ...runtime.vectors import Array

Config = Mapping[str, Any]
_RELEASE = tuple(map(int, re.findall(r"\d+", astra.__version__)[:2]))
LINKS_IN_2D = _RELEASE >= (2, 5)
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


class _KeptLink(ExitStack):
    """A device's array for projection data, which stays linked until another geometry comes."""

    _proj_geom: Config | None = None

    def to(self, store: Any, proj_geom: Config, device: Device) -> tuple[int, Array]:
        """Return the id and the array."""
        if proj_geom is not self._proj_geom:
            self.close()
            self._proj_geom, self._array = proj_geom, device.zeros(astra.geom_size(proj_geom))
            self._id = store.link("-sino", dict(proj_geom), self._array)
            self.callback(vars(self).update, _proj_geom=None, _array=None)
            self.callback(store.delete, self._id)
        return self._id, self._array


_kept_link: ContextVar[_KeptLink | None] = ContextVar("astra_wmg_link", default=None)


@contextmanager
def keeping_a_link() -> Iterator[None]:
    """Let the calls on one device within a block share their link to the projection data.

    A link passes its geometry as text, which takes a third as long as a GPU needs for a slice.
    """
    with _KeptLink() as link:
        token = _kept_link.set(link)
        try:
            yield
        finally:
            _kept_link.reset(token)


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
    kept = None if device is HOST else _kept_link.get()
    if device is HOST:
        source = np.require(source, np.float32, ["C", "W", "A"])
    if is_3d and _RELEASE < (2, 5) and "GPUindex" in (cuda_options or {}):
        # There these algorithms refuse a list and ignore a number, and follow only this setting.
        cuda_options = dict(cuda_options or {})
        astra.set_gpu_index(cuda_options.pop("GPUindex"))
    volume = device.zeros(astra.geom_size(vol_geom)) if back else source
    if kept:
        data_id, data = kept.to(store, proj_geom, device)
        data[...] = source if back else 0
    else:
        data = source if back else device.zeros(astra.geom_size(proj_geom))
    device.make_room(4 * math.prod(source.shape))  # ASTRA copies the source into a texture.
    device.synchronize()
    with ExitStack() as cleanup:

        def link(kind: str, geometry: Config, array: Array) -> int:
            made = store.link(kind, dict(geometry), array)
            cleanup.callback(store.delete, made)
            return made

        name = ("BP" if back else "FP") + "3D" * is_3d + "_CUDA" * (cuda_options is not None)
        config: dict[str, Any] = {
            "type": name,
            "ProjectionDataId": data_id if kept else link("-sino", proj_geom, data),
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
    return volume if back else copy(data) if kept else data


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
