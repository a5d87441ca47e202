"""A thread-safe cache, keyed by content and bounded in bytes."""

import hashlib
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import cachetools
import numpy as np

from .threads import parallel_map

Value = TypeVar("Value")

# A larger array is hashed in pieces of so many bytes, side by side.
_PIECE = 2**21


def digest(*parts: object) -> str:
    """Return a key that depends on the content of arrays and the repr of anything else."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(repr((part.shape, part.dtype.str)).encode())
            content = np.ascontiguousarray(part).reshape(-1).view(np.uint8)
            if content.size > _PIECE:
                pieces = np.split(content, range(_PIECE, content.size, _PIECE))
                state.update(
                    b"".join(parallel_map(lambda p: hashlib.sha256(p.data).digest(), pieces))
                )
            else:
                state.update(content.data)
        elif hasattr(part, "__dlpack__"):
            raise TypeError("The repr of a device's array does not tell it from others.")
        else:
            state.update(repr(part).encode())
    return state.hexdigest()


class _CountedLru(cachetools.LRUCache):
    """Bounds the number of values as well as their size."""

    # Enough for a few scans with their levels and miniatures. A sweep over geometries never asks
    # for a value again, and would otherwise fill the whole capacity.
    _MOST = 64

    def __setitem__(self, key: Hashable, value: Any) -> None:
        super().__setitem__(key, value)
        if len(self) > self._MOST:
            self.popitem()


class Cache:
    """Keeps the most recently used values, each of which has an `nbytes`."""

    def __init__(self, capacity: int) -> None:
        self._entries = _CountedLru(capacity, getsizeof=lambda value: value.nbytes)
        self.renew_locks()

    def renew_locks(self) -> None:
        """Start with a free lock and no build under way, as a forked child must."""
        self._lock = threading.Condition()
        keeping = cachetools.cached(self._entries, key=lambda key, _: key, condition=self._lock)
        self._get = keeping(lambda _, build: build())

    @property
    def nbytes(self) -> int:
        """The size of all values that are kept."""
        return int(self._entries.currsize)

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        """Return the value for `key`. Threads that ask at the same time share one build."""
        return self._get(key, build)

    def clear(self) -> None:
        """Forget everything."""
        with self._lock:
            self._entries.clear()


# What depends on the scan but not on its data: ray tables and the parts of a hierarchy.
SETUP_CACHE = Cache(capacity=2**30)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=SETUP_CACHE.renew_locks)


def clear_cache() -> None:
    """Free the ray tables and hierarchies that are kept for the next solve of the same scan.

    Operators and algorithms that exist keep what they need.

    Examples
    --------
    >>> import astra_wmg
    >>> astra_wmg.clear_cache()
    """
    SETUP_CACHE.clear()
