"""The one way in which kernels are compiled, and where they are kept."""

import os
import re
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.misc.appdirs import user_cache_dir

from .cache import digest

# No flag here lets the compiler assume that values are finite.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_PACKAGE = Path(__file__).parents[1]
_COMPILED = re.compile(rb"@kernel|@lean_kernel|@inline|@intrinsic")
_config_lock = threading.Lock()


@cache
def _cache_folder() -> str | None:
    """Return a writable folder for the compiled form of these very sources, if there is one.

    It is never inside the package, where pip would leave it behind to shadow the next install.
    Numba notices edits only to a kernel's own file, so the name covers all compiled code.
    """
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    name = digest(*(text for text in sources if _COMPILED.search(text)))[:16]
    for base in filter(None, (numba.config.CACHE_DIR, user_cache_dir("numba", False))):
        folder = Path(base, "astra_wmg", name)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return str(folder)
    return None


def kernel(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and cache on disk where that is possible."""
    if folder := _cache_folder():
        with _config_lock:
            # Numba reads this setting when it decorates, so other packages keep their own.
            before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
            try:
                return numba.njit(cache=True, **_OPTIONS, **options)(function)
            except RuntimeError:  # The disk is full, or the sources are not files.
                pass
            finally:
                numba.config.CACHE_DIR = before
    return numba.njit(**_OPTIONS, **options)(function)


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, without reference counts.

    Counting is atomic, so threads that pass the same arrays around would wait for each other.
    """
    return kernel(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call, and that allocates nothing."""
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)
