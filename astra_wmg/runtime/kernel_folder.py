"""The folder in which compiled kernels are kept between processes."""

import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
from platformdirs import user_cache_dir

from .cache import digest

_PACKAGE = Path(__file__).parents[1]
_COMPILED = re.compile(rb"@kernel|@lean_kernel|@inline|@intrinsic|numba\.njit")


def _private_temporary_folder() -> Path | None:
    """Return a folder among the temporary files that no other user can have written to.

    Numba runs what it finds in a cache, so a folder that someone else made first is not used.
    """
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir(), f"astra_wmg-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    ours = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid()
    return folder if ours and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH) else None


def _places() -> Iterator[Path]:
    """Yield the places for a cache, the most wanted first."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "astra_wmg")
    with suppress(RuntimeError):  # The user has no home, as in some containers.
        yield Path(user_cache_dir("numba", appauthor=False), "astra_wmg")
    if private := _private_temporary_folder():
        yield private


def _copy_whole(source: Path, target: Path) -> None:
    """Copy a cache in one step, unless there is one at the target.

    Numba numbers its files, so those of two caches must never mix.
    """
    if target.exists():
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        copy = Path(scratch, target.name)
        for file in source.glob("*/*.nb[ic]"):
            (copy / file.parent.name).mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy / file.relative_to(source))
        copy.rename(target)


@cache
def kernel_folder() -> Path | None:
    """Return a writable folder for the compiled form of these very sources, if there is one.

    It is never inside the package, where pip would leave it behind to shadow the next install.
    Numba notices edits only to a kernel's own file, so the name covers all compiled code.
    Numba also ignores a cache that it cannot write to, as in a read-only image. Such a cache
    is therefore copied to the first place that is writable.
    """
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    name = digest(*(text for text in sources if _COMPILED.search(text)))[:16]
    read_only = None
    for folder in (place / name for place in _places()):
        if read_only:
            with suppress(OSError):  # Another process was first, or this place is read-only too.
                _copy_whole(read_only, folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
        read_only = read_only or folder
    return None
