"""Volumes on disk, written slab by slab and given their name only when whole.

A format's `Writer` lays out an empty contiguous file and later adds the metadata. The slabs go
in by plain writes, since a full disk would kill a process that writes through a memory map.
"""

import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime import memory
from ..runtime.cache import digest
from ..runtime.vectors import Array
from .base import METADATA_BYTES, Layout, Record, Writer

# This many digits of a hash tell the outputs in a folder apart.
_DIGITS = 12


def followed(path: Path) -> Path:
    """Return the place that a name stands for, behind any links."""
    return Path(os.path.realpath(path))


def check_target(path: Path, force: bool) -> None:
    """Refuse a name that cannot or may not be written."""
    if path.is_dir() or not followed(path).parent.is_dir() or followed(path).is_symlink():
        raise ValueError(f"Cannot write {path}. Give a file name in a folder that exists.")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --force to replace it.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is no ordinary file. Choose another name.")


def protect(targets: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse to write to any of the inputs, under whichever name, and whatever `--force` says."""

    def places(paths: Iterable[Path | None]) -> dict[tuple[int, int], Path]:
        states = ((path.stat(), path) for path in paths if path and path.exists())
        return {(state.st_dev, state.st_ino): path for state, path in states}

    if (written := places(targets)) and (both := written.keys() & places(inputs).keys()):
        raise ValueError(
            f"{written[both.pop()]} is part of the scan. Choose another name for the output."
        )


def hidden_beside(path: Path, suffix: str) -> Path:
    """Return the one hidden name with this suffix that belongs to an output."""
    return path.with_name(f".{digest(os.fsencode(path.name))[:_DIGITS]}{suffix}")


def scratch_beside(path: Path) -> Path:
    """Return a new hidden name that belongs to an output."""
    return hidden_beside(path, f"{secrets.token_hex(_DIGITS // 2)}.partial")


def publish(scratch: Path, path: Path, force: bool) -> Path:
    """Give a finished file its name, and return its place."""
    with scratch.open("r+b") as file:
        os.fsync(file.fileno())
    check_target(path, force)
    return scratch.replace(followed(path))


@contextmanager
def atomic(path: Path, force: bool) -> Iterator[Path]:
    """Yield a scratch name, which becomes `path` if the block ends well and is removed if not."""
    check_target(path, force)
    scratch = hidden_beside(followed(path), ".partial")
    try:
        yield scratch
        publish(scratch, path, force)
    except PermissionError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def _as_disk_error(path: Path) -> Iterator[None]:
    """Turn what any format's library raises on a full disk into one message."""
    try:
        yield
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        raise OSError(
            f"Cannot write the output in {path.resolve().parent}: {error}. Free some space there, "
            "or choose another place."
        ) from None


class VolumeFile:
    """Takes slabs. With an `offset` the file is laid out already, and its values start there."""

    def __init__(
        self, path: Path, writer: Writer, layout: Layout, offset: int | None = None
    ) -> None:
        self.path, self.shape, self.dtype = path, layout.shape, layout.dtype
        self._writer, self._layout = writer, layout
        self.offset = offset or self._lay_out()

    def _lay_out(self) -> int:
        size = math.prod(self.shape) * self.dtype.itemsize
        if size > (free := shutil.disk_usage(self.path.parent).free):
            raise OSError(
                f"The output needs {memory.readable(size)}, but the disk has "
                f"{memory.readable(free)} free. Free some space, or use --slices."
            )
        with _as_disk_error(self.path):
            # HDF5 cannot even close a file that may not grow, so try that first.
            with self.path.open("wb") as file:
                file.truncate(size + METADATA_BYTES)
            self.path.unlink()
            return self._writer.lay_out(self.path, self._layout)

    def __setitem__(self, slices: Any, values: Array) -> None:
        values = np.ascontiguousarray(values, self.dtype)
        first = 0 if slices is Ellipsis else slices.start
        with _as_disk_error(self.path), self.path.open("r+b") as file:
            file.seek(self.offset + first * values[0].nbytes)
            file.write(values.data)

    def view(self) -> Array:
        """Return the values written so far, read-only."""
        return np.memmap(self.path, self.dtype, "r", self.offset, self.shape)

    def describe(self, record: Record) -> None:
        """Store the record of the run, if the format has room for it."""
        if self._writer.describe:
            with _as_disk_error(self.path):
                self._writer.describe(self.path, self._layout, self.view(), record)
