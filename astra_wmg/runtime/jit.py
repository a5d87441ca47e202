"""The one way in which kernels are compiled."""

import threading
from collections.abc import Callable
from typing import Any

import numba

from .kernel_cache import KernelCache
from .kernel_folder import kernel_folder
from .linking import helper_options

# No flag here lets the compiler assume that values are finite.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_OPTIONS["no_cfunc_wrapper"] = True  # No kernel is called from C.
_config_lock = threading.Lock()


def kernel(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and cache on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS, **options)(function)
    if folder := kernel_folder():
        with _config_lock:
            # Numba reads this setting when a cache is made, so other packages keep their own.
            before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                compiled._cache = KernelCache(function)
            except RuntimeError:  # The disk is full, or the sources are not files.
                pass
            finally:
                numba.config.CACHE_DIR = before
    return compiled


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, without reference counts.

    Counting is atomic, so threads that pass the same arrays around would wait for each other.
    """
    return kernel(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call, and that allocates nothing."""
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS, **helper_options())(function)
