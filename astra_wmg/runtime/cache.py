"""A thread-safe cache, keyed by content and bounded in bytes."""

import hashlib
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


def digest(*parts: object) -> str:
    """Return a key that depends on the content of arrays and the repr of anything else."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(repr((part.shape, part.dtype.str)).encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        elif hasattr(part, "__dlpack__"):
            raise TypeError("The repr of a device's array does not tell it from others.")
        else:
            state.update(repr(part).encode())
    return state.hexdigest()


class Cache:
    """Keeps the most recently used values, each of which has an `nbytes`."""

    # Enough for a few scans with their levels and miniatures. A sweep over geometries never asks
    # for a value again, and would otherwise fill the whole capacity.
    _MOST_ENTRIES = 64

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.nbytes = 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self.renew_locks()

    def renew_locks(self) -> None:
        """Start with free locks, as a forked child must."""
        self._lock = threading.Lock()
        self._building: dict[Hashable, threading.Lock] = {}

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        """Return the value for `key`. Threads that ask at the same time share one build."""
        with self._lock:
            turn = self._building.setdefault(key, threading.Lock())
        with turn:
            try:
                with self._lock:
                    if key in self._entries:
                        self._entries.move_to_end(key)
                        return self._entries[key][0]
                value = build()
                self._insert(key, value)
                return value
            finally:
                with self._lock:
                    self._building.pop(key, None)

    def _insert(self, key: Hashable, value: Any) -> None:
        size = value.nbytes
        with self._lock:
            if size > self.capacity or key in self._entries:
                return
            self._entries[key] = value, size
            self.nbytes += size
            while self.nbytes > self.capacity or len(self._entries) > self._MOST_ENTRIES:
                self.nbytes -= self._entries.popitem(last=False)[1][1]

    def clear(self) -> None:
        """Forget everything."""
        with self._lock:
            self._entries.clear()
            self.nbytes = 0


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
