"""`cuda_on_cpu`: the one call that turns the serving on."""

import functools
from collections.abc import Mapping
from typing import Any

import astra

from ..projectors.toolbox import astra_calls
from ..runtime.notes import warn
from . import algorithms, iterative, projectors

_TYPES = {**algorithms.TYPES, **iterative.TYPES}
# ASTRA's own types win over a plugin of the same name.
_SUFFIX = " on the CPU"


def _serve_algorithms() -> None:
    for name, kind in _TYPES.items():
        astra.plugin.register(type(name, (kind,), {"astra_name": name + _SUFFIX}))
    create = astra.algorithm.create

    @functools.wraps(create)
    def creating(config: Mapping[str, Any]) -> int:
        name = config.get("type")
        if name in _TYPES:
            return create({**config, "type": f"{name}{_SUFFIX}"})
        if str(name).endswith("_CUDA") and name not in astra.plugin.get_registered():
            raise astra.log.AstraError(
                f"There is no GPU, and cuda_on_cpu does not serve {name!a}. It serves "
                f"{', '.join(_TYPES)}. Use one of those, a CPU type, or WMG."
            )
        return create(config)

    astra.algorithm.create = creating


def _ignore_gpu_index(idx: Any, memory: int = 0) -> None:
    warn("set_gpu_index has no effect, since there is no GPU.")


def _use_cuda() -> bool:
    return True


def cuda_on_cpu() -> None:
    """Where there is no GPU, serve ASTRA's CUDA calls on the CPU from now on.

    That covers ``FP_CUDA``, ``BP_CUDA``, ``SIRT_CUDA``, ``CGLS_CUDA``, their 3D forms,
    ``SART_CUDA``, ``EM_CUDA``, ``FBP_CUDA``, ``FDK_CUDA``, the ``cuda`` and ``cuda3d`` projectors,
    and ``astra.experimental``. ``astra.use_cuda`` then answers True, and other CUDA types raise an
    error, as does any call that ASTRA would refuse on a GPU. With a GPU, or a second time, this
    does nothing.

    Examples
    --------
    >>> import astra, astra_wmg, numpy as np
    >>> astra_wmg.cuda_on_cpu()
    >>> proj_geom = astra.create_proj_geom("parallel3d", 1, 1, 8, 8, np.zeros(1))
    >>> vol_geom = astra.create_vol_geom(8, 8, 8)
    >>> astra.create_sino3d_gpu(np.ones((8, 8, 8)), proj_geom, vol_geom)[1].max()
    np.float32(8.0)
    """
    if astra_calls.gpu_present() or astra_calls.CUDA_ON_CPU.is_set():
        return
    from . import direct

    astra_calls.CUDA_ON_CPU.set()
    projectors.serve()
    _serve_algorithms()
    direct.serve()
    astra.set_gpu_index = astra.astra.set_gpu_index = _ignore_gpu_index
    astra.use_cuda = astra.astra.use_cuda = _use_cuda
