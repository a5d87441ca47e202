"""Send an array in a memory map to another process by the name of its file."""

import os
from typing import Any

import numpy as np

from ..runtime.vectors import Array


def _reopened(path: str, offset: int, shape: Any, dtype: Any, strides: Any) -> Array:
    return np.ndarray(shape, dtype, np.memmap(path, np.uint8, "r"), offset, strides)


class _Address:
    def __init__(self, array: Array, whole: np.memmap) -> None:
        offset = whole.offset + array.ctypes.data - whole.ctypes.data
        self._place = (
            os.fspath(whole.filename or ""),
            offset,
            array.shape,
            array.dtype,
            array.strides,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, self._place


def by_name(source: Any) -> Any:
    """Return what unpickles to a source, without holding its values if a file has them."""
    whole = source
    while isinstance(whole, np.ndarray) and isinstance(whole.base, np.ndarray):
        whole = whole.base
    # A map that copies on writing may differ from its file.
    is_mapped = isinstance(whole, np.memmap) and whole.mode != "c" and whole.filename
    return _Address(source, whole) if is_mapped and os.path.exists(whole.filename) else source
