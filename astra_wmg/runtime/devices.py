"""Where arrays live: on the host as NumPy's, or on a device behind the Array API.

`Device.put` is the only way from one place to another.
"""

import ctypes
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module, metadata
from typing import Any

import array_api_compat
import numpy as np

# This many bytes are left for what CUDA's libraries take for themselves, outside any pool.
_SPARE = 2**28


def _is_bfloat16(array: Any) -> bool:
    return str(array.dtype) == "torch.bfloat16"


@dataclass(frozen=True)
class Device:
    """An array namespace, and a place in its terms."""

    xp: Any
    place: Any

    def __hash__(self) -> int:
        return hash(str(self.place))  # CuPy's own devices have none.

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
        with self.current():
            return self.xp.asarray(np.require(host, kind, ["C", "W"]), device=self.place)

    def _fetch(self, array: Any) -> Any:
        if hasattr(array, "detach"):
            return (array.float() if _is_bfloat16(array) else array).detach().cpu().numpy()
        if hasattr(array, "get"):
            return array.get()
        return np.from_dlpack(array.to_device(self.xp.__array_namespace_info__().default_device()))

    def zeros(self, shape: tuple[int, ...], dtype: Any = np.float32) -> Any:
        """Return zeros of a NumPy type."""
        kind = getattr(self.xp, np.dtype(dtype).name)
        with self.current():
            return self.xp.zeros(shape, dtype=kind, device=self.place)

    @property
    def index(self) -> int | None:
        """CUDA's number for this device, if it has one."""
        return getattr(self.place, "id", getattr(self.place, "index", None))

    def _torch_cuda(self) -> Any:
        return sys.modules["torch"].cuda if getattr(self.place, "type", "") == "cuda" else None

    def current(self) -> AbstractContextManager[Any]:
        """Make this the current device for a block.

        CuPy allocates and computes only on that one, and PyTorch exports tensors from no other.
        """
        if cuda := self._torch_cuda():
            return cuda.device(self.place)
        return type(self.place)(self.index) if hasattr(self.place, "use") else nullcontext()

    def synchronize(self) -> None:
        """Wait for all work that has been queued. ASTRA takes no stream."""
        if cuda := self._torch_cuda():
            cuda.synchronize(self.place)
        elif hasattr(self.place, "synchronize"):
            self.place.synchronize()

    def _memory(self) -> tuple[int, int, Callable[[], None]] | None:
        """Return the free bytes, those that the library holds unused, and what frees those."""
        if cuda := self._torch_cuda():
            unused = cuda.memory_reserved(self.place) - cuda.memory_allocated(self.place)
            return cuda.mem_get_info(self.place)[0], unused, cuda.empty_cache
        if hasattr(self.place, "mem_info"):
            pool = sys.modules["cupy"].get_default_memory_pool()
            with self.current():
                return self.place.mem_info[0], pool.free_bytes(), pool.free_all_blocks
        return None

    def free_bytes(self) -> int | None:
        """Return the memory that is free, or held unused by the library, if that can be told."""
        return (found := self._memory()) and found[0] + found[1]

    def make_room(self, size: int) -> None:
        """Free the library's unused memory, if another could not otherwise take `size` bytes."""
        if (found := self._memory()) and found[0] < size + _SPARE:
            found[2]()

    def load_fft(self) -> None:
        """Raise if the library cannot transform, which is the last thing that it loads."""
        if hasattr(self.place, "use"):
            _load_cufft_wheel()
        self.make_room(0)
        with self.current():
            self.xp.fft.rfft(self.zeros((8,)))


HOST = Device(np, "cpu")


@cache
def _load_cufft_wheel() -> None:
    """Load pip's cuFFT of CUDA 13. CuPy would take ASTRA's, of CUDA 12, for it and then fail."""
    with suppress(metadata.PackageNotFoundError):
        for file in metadata.files("nvidia-cufft") or ():
            if re.fullmatch(r"libcufft\.so\.\d+|cufft64_\d+\.dll", file.name):
                ctypes.CDLL(str(file.locate()))


def device_of(array: Any) -> Device:
    """Return where an array lives."""
    if isinstance(array, np.ndarray | np.generic | float | int):
        return HOST
    return Device(array_api_compat.array_namespace(array), array_api_compat.device(array))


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
    reasons = []
    for name, make_array in (("CuPy", _cupy_array), ("PyTorch", _torch_array)):
        try:
            (device := device_of(make_array(index))).load_fft()
            return device
        except Exception as error:  # Each has its own errors for a missing GPU, driver or library.
            reasons.append(f"{name}: {str(error).strip().partition(chr(10))[0]!a}")
    raise ValueError(
        f"it needs CuPy or PyTorch with a GPU, and neither works ({'; '.join(reasons)})"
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
