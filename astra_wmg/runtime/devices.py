"""Where arrays live: on the host as NumPy's, or on a device behind the Array API.

`Device.put` is the only way from one place to another.
"""

import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np


def _is_bfloat16(array: Any) -> bool:
    return str(array.dtype) == "torch.bfloat16"


@dataclass(frozen=True)
class Device:
    """An array namespace, and a place in its terms."""

    xp: Any
    place: Any

    def __reduce__(self) -> str:
        return "HOST"  # No other can be pickled, and none is.

    def put(self, array: Any) -> Any:
        """Return an array as one of this device; that is the array itself if it is here."""
        array = array.array if isinstance(array, Resident) else array
        if array is None or (source := device_of(array)) == self:
            return array
        host = array if source is HOST else source._fetch(array)
        if self is HOST:
            return host
        kind = np.float32 if host.dtype.kind == "f" else None
        return self.xp.asarray(np.require(host, kind, ["C", "W"]), device=self.place)

    def _fetch(self, array: Any) -> Any:
        if hasattr(array, "detach"):
            return (array.float() if _is_bfloat16(array) else array).detach().cpu().numpy()
        if hasattr(array, "get"):
            return array.get()
        return np.from_dlpack(array.to_device(self.xp.__array_namespace_info__().default_device()))

    def zeros(self, shape: tuple[int, ...], dtype: Any = np.float32) -> Any:
        """Return zeros of a NumPy type."""
        return self.xp.zeros(shape, dtype=getattr(self.xp, np.dtype(dtype).name), device=self.place)

    @property
    def index(self) -> int | None:
        """CUDA's number for this device, if it has one."""
        return getattr(self.place, "id", getattr(self.place, "index", None))

    def _torch_cuda(self) -> Any:
        return sys.modules["torch"].cuda if getattr(self.place, "type", "") == "cuda" else None

    def current(self) -> AbstractContextManager[Any]:
        """Make this the current device for a block. CuPy computes only on that one."""
        return type(self.place)(self.index) if hasattr(self.place, "use") else nullcontext()

    def synchronize(self) -> None:
        """Wait for all work that has been queued. ASTRA takes no stream."""
        if cuda := self._torch_cuda():
            cuda.synchronize(self.place)
        elif hasattr(self.place, "synchronize"):
            self.place.synchronize()

    def free_bytes(self) -> int | None:
        """Return the memory that is free, or held unused by the library, if that can be told."""
        if cuda := self._torch_cuda():
            unused = cuda.memory_reserved(self.place) - cuda.memory_allocated(self.place)
            return int(cuda.mem_get_info(self.place)[0] + unused)
        if hasattr(self.place, "mem_info"):
            unused = sys.modules["cupy"].get_default_memory_pool().free_bytes()
            return int(self.place.mem_info[0] + unused)
        return None


HOST = Device(np, "cpu")


def _compat() -> Any:
    try:
        return import_module("array_api_compat")
    except ImportError:
        raise ImportError(
            "Arrays on a device need array-api-compat. Install the extra 'gpu'."
        ) from None


def device_of(array: Any) -> Device:
    """Return where an array lives."""
    if isinstance(array, np.ndarray | np.generic | float | int):
        return HOST
    compat = _compat()
    return Device(compat.array_namespace(array), compat.device(array))


def namespace(array: Any) -> Any:
    """Return the functions for an array."""
    return device_of(array).xp


def _cupy_array(index: int | None) -> Any:
    cupy = import_module("cupy")
    with nullcontext() if index is None else cupy.cuda.Device(index):
        return cupy.zeros(1)


def _torch_array(index: int | None) -> Any:
    return import_module("torch").zeros(1, device="cuda" if index is None else f"cuda:{index}")


def gpu(index: int | None = None) -> Device:
    """Return the GPU with an index, or else the current one; of CuPy, or else of PyTorch."""
    for make_array in (_cupy_array, _torch_array):
        try:
            return device_of(make_array(index))
        except (ModuleNotFoundError, AssertionError, RuntimeError):  # Absent, or without a GPU.
            continue
    raise ValueError(
        "The device 'gpu' needs CuPy or PyTorch with a GPU, and neither was found. Install one, "
        "check GPUindex, or use the device 'auto'."
    )


class Resident:
    """A user's array on a device, which is sliced where it is and copied only when asked."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape = array, tuple(array.shape)
        self.dtype = np.dtype(str(array.dtype).rpartition(".")[2].replace("bfloat", "float"))

    def _whole(self, index: Any) -> tuple[slice, ...]:
        """Return an index as the Array API wants it: a slice within bounds for every axis."""
        index = index if isinstance(index, tuple) else (index,)
        at = index.index(...) if ... in index else len(index)
        parts = [each for each in index if each is not ...]
        parts[at:at] = [slice(None)] * (len(self.shape) - len(parts))
        return tuple(slice(*part.indices(n)) for part, n in zip(parts, self.shape, strict=True))

    def __getitem__(self, index: Any) -> "Resident":
        return Resident(self.array[self._whole(index)])

    def __setitem__(self, index: Any, values: Any) -> None:
        device = device_of(self.array)
        self.array[self._whole(index)] = device.xp.astype(device.put(values), self.array.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(HOST.put(self), dtype, copy=copy or None)


class _AsFloat32:
    """A bfloat16 tensor in host memory. NumPy has no such type, so each part is converted."""

    def __init__(self, tensor: Any) -> None:
        self._tensor, self.shape, self.dtype = tensor, tuple(tensor.shape), np.dtype(np.float32)

    def __getitem__(self, index: Any) -> Any:
        return self._tensor[index].float().numpy()

    def __setitem__(self, index: Any, values: Any) -> None:
        self._tensor[index] = self._tensor.new_tensor(values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self[...], dtype)


def unwrapped(value: Any) -> Any:
    """Return a tensor in host memory as NumPy's view of it, and one on a device as a `Resident`."""
    if isinstance(value, np.ndarray) or not all(
        hasattr(value, a) for a in ("__dlpack__", "device")
    ):
        return value
    value = value.detach() if hasattr(value, "detach") else value
    if "cpu" not in str(value.device).lower():
        return Resident(value)
    return _AsFloat32(value) if _is_bfloat16(value) else np.from_dlpack(value)
