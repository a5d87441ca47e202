"""The calls of `astra.experimental`, which project without an algorithm object."""

from functools import partial
from typing import Any

import astra
import astra.experimental
import numpy as np
from astra.log import AstraError

from ..analytic.filters import named_taps
from ..plugin import objects
from ..runtime.vectors import Array
from . import projectors
from .filtering import filtered
from .projecting import Pair

# ASTRA's codes for adding a result to its target, and for overwriting the target.
_ADD = 0
_SET = 1


def _linked(array: Any, shape: tuple[int, ...]) -> Array:
    """Return a view of host memory, which ASTRA would have accepted."""
    if not hasattr(array, "__dlpack__"):
        raise TypeError(f"The direct calls take arrays, not {type(array).__name__}.")
    try:
        view = array if isinstance(array, np.ndarray) else np.from_dlpack(array)
    except (BufferError, RuntimeError, TypeError):
        raise ValueError("Without a GPU, the direct calls take arrays in host memory.") from None
    if view.shape != shape or view.dtype != np.float32:
        raise ValueError(
            f"The array must be float32 of shape {shape}, not {view.dtype} {view.shape}."
        )
    if not view.flags.c_contiguous and view.squeeze().ndim > 1:
        raise ValueError("As in ASTRA, the array must be contiguous. Use np.ascontiguousarray.")
    # Some versions of NumPy mark their views of all foreign arrays as read-only.
    if view is array and not view.flags.writeable:
        raise ValueError("As in ASTRA, even an array that is only read must be writable. Copy it.")
    return view


def _write(target: Array, values: Array, mode: int) -> None:
    if mode not in (_ADD, _SET):
        raise AstraError(f"The mode must be {_ADD} to add or {_SET} to overwrite, not {mode!a}.")
    target[...] = values + target if mode == _ADD else values


def _direct(projector_id: int, vol: Any, proj: Any, mode: int, t: str, ndim: int = 3) -> None:
    _, geometry, sampling = projectors.find(projector_id, ndim)
    arrays = _linked(vol, geometry.dims), _linked(proj, geometry.dimsd)
    source, target = arrays[::-1] if t == "BP" else arrays
    pair = Pair(geometry, sampling)
    _write(target, pair.back(source) if t == "BP" else pair.forward(source), mode)


def _composite(
    projector_id: int, vol_ids: list[int], proj_ids: list[int], mode: int, t: str
) -> None:
    sampling, back = projectors.sampling_of(projector_id, ndim=3), t == "BP"
    for target_id in vol_ids if back else proj_ids:
        for count, source_id in enumerate(proj_ids if back else vol_ids):
            ids = (source_id, target_id) if back else (target_id, source_id)
            pair = Pair(objects.scan_geometry(*ids), sampling)
            source, target = (objects.shared_array(each, "data") for each in (source_id, target_id))
            _write(target, (pair.back if back else pair.forward)(source), _ADD if count else mode)


def _accumulate_fdk(projector_id: int, vol_id: int, proj_id: int) -> None:
    data, volume = objects.shared_array(proj_id, "sinogram"), objects.shared_array(vol_id, "volume")
    volume += filtered(data, objects.scan_geometry(proj_id, vol_id), partial(named_taps, "ram-lak"))


def serve() -> None:
    """Replace the calls. ASTRA's own short forms look the long ones up when they are called."""
    planar = getattr(astra.experimental, "direct_FPBP2D", None)

    def direct_2d(projector_id: int, vol: Any, proj: Any, t: str) -> None:
        if planar and not astra.projector.is_cuda(projector_id):
            return planar(projector_id, vol, proj, t)
        return _direct(projector_id, vol, proj, _SET, t, ndim=2)

    vars(astra.experimental).update(
        direct_FPBP2D=direct_2d,
        direct_FPBP3D=_direct,
        direct_FP3D=partial(_direct, mode=_SET, t="FP"),
        direct_BP3D=partial(_direct, mode=_SET, t="BP"),
        do_composite=_composite,
        do_composite_FP=partial(_composite, mode=_SET, t="FP"),
        do_composite_BP=partial(_composite, mode=_SET, t="BP"),
        accumulate_FP=lambda projector_id, vol_id, proj_id: _composite(
            projector_id, [vol_id], [proj_id], _ADD, "FP"
        ),
        accumulate_BP=lambda projector_id, vol_id, proj_id: _composite(
            projector_id, [vol_id], [proj_id], _ADD, "BP"
        ),
        accumulate_FDK=_accumulate_fdk,
    )
