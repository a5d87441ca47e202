"""Numba's cache of one kernel, such that trouble with its files costs only a compilation."""

import pickle
from contextlib import suppress
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

from .cache import digest


class _Sealed(CompileResultCacheImpl):
    """Stores a checksum, since damaged machine code would load and then crash."""

    def reduce(self, result: Any) -> tuple[str, bytes]:
        content = dumps(super().reduce(result))
        return digest(content), content

    def rebuild(self, context: Any, sealed: tuple[str, bytes]) -> Any:
        if sealed[0] != digest(sealed[1]):
            raise ValueError("The compiled kernel is damaged.")
        return super().rebuild(context, pickle.loads(sealed[1]))


class KernelCache(FunctionCache):
    """Forgets what it cannot read, and does without what it cannot write."""

    _impl_class = _Sealed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()
            return None
        # The index is written first, so after a failed write it may name the file of other types.
        return found if found and found.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # The disk is full, or the index is damaged and read-only.
            super().save_overload(signature, result)
