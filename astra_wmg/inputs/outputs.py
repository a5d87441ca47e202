"""The array that receives an image."""

import math
import sys
from typing import Any

import numpy as np

from ..runtime import memory
from ..runtime.devices import Resident, device_of, unwrapped


def output_for(out: Any, dims: tuple[int, ...], sinogram: Any) -> tuple[Any, Any]:
    """Return `out`, or else a new array of the sinogram's kind; and that as it is written to."""
    data = unwrapped(sinogram)
    if out is None and isinstance(data, Resident):
        out = device_of(data.array).zeros(dims)
    elif out is None:
        cure = "Pass an array on disk as out"
        memory.require(4 * math.prod(dims), memory.budget(None), "The image", cure)
        out, torch = np.zeros(dims, np.float32), sys.modules.get("torch")
        out = torch.from_numpy(out) if torch and torch.is_tensor(sinogram) else out
    if getattr(out, "requires_grad", False):
        raise ValueError("out is part of a graph of gradients. Pass out.detach().")
    target = unwrapped(out)
    if tuple(getattr(target, "shape", ())) != dims or np.dtype(target.dtype).kind != "f":
        raise ValueError(f"out must be a floating-point array of shape {dims}.")
    if isinstance(target, np.ndarray) and not target.flags.writeable:
        raise ValueError("out is read-only. Open it for writing.")
    both_numpy = isinstance(target, np.ndarray) and isinstance(data, np.ndarray)
    if out is sinogram or (both_numpy and np.may_share_memory(target, data)):
        raise ValueError("out would overwrite the sinogram. Give it an array of its own.")
    return out, target
