"""Volumes on disk, written slab by slab and given their name only when whole.

A format's `Writer` lays out an empty contiguous file and later adds the metadata. The slabs go
in by plain writes, since a full disk would kill a process that writes through a memory map.
"""

import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime import memory
from ..runtime.vectors import Array
from .base import METADATA_BYTES, VOXEL_TYPE, Layout, Record, Writer


def check_target(path: Path, force: bool) -> None:
    """Refuse a name that cannot or may not be written."""
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise ValueError(f"Cannot write {path}. Give a file name in a folder that exists.")
    if os.path.lexists(path) and not force:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --force to replace it.")


def protect(targets: Iterable[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse to write to any of the inputs, under whichever name, and whatever `--force` says."""
    for target in targets:
        there = (path for path in inputs if path and path.exists())
        if target and target.exists() and any(map(target.samefile, there)):
            raise ValueError(f"{target} is part of the scan. Choose another name for the output.")


def scratch_beside(path: Path) -> Path:
    """Return a new hidden name in the same folder."""
    return path.with_name(f".{secrets.token_hex(6)}.partial")


def publish(scratch: Path, path: Path, force: bool) -> None:
    """Give a finished file its name."""
    with scratch.open("r+b") as file:
        os.fsync(file.fileno())
    check_target(path, force)
    scratch.replace(path)


@contextmanager
def atomic(path: Path, force: bool) -> Iterator[Path]:
    """Yield a scratch name, which becomes `path` if the block ends well and is removed if not."""
    check_target(path, force)
    scratch = scratch_beside(path)
    try:
        yield scratch
        publish(scratch, path, force)
    finally:
        scratch.unlink(missing_ok=True)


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

    dtype = VOXEL_TYPE

    def __init__(
        self, path: Path, writer: Writer, layout: Layout, offset: int | None = None
    ) -> None:
        self.path, self.shape = path, layout.shape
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
