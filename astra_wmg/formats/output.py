"""Volumes on disk, written slab by slab and given their name only when whole.

Each format's library lays out an empty contiguous file and later adds the metadata. The slabs go
in by plain writes, since a full disk would kill a process that writes through a memory map.
"""

import json
import math
import os
import secrets
import shutil
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runtime import memory
from ..runtime.vectors import Array
from . import table as formats
from . import tiff

_DTYPE = np.dtype("<f4")
# A plain TIFF file can point to this many bytes, and a description takes at most that many.
_PLAIN_TIFF, _DESCRIPTION = 2**32 - 2**26, 2**15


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


def output_format(path: Path) -> str:
    """Return the format that the extension asks for."""
    suffixes = {
        "tiff": tiff.SUFFIXES,
        "hdf5": formats.HDF5_SUFFIXES[:3],
        "mrc": (".mrc",),
        "npy": (".npy",),
    }
    for name, endings in suffixes.items():
        if path.suffix.lower() in endings:
            return name
    raise ValueError(f"Cannot write {path}. Use the extension .tif, .h5, .mrc or .npy.")


class Layout(NamedTuple):
    """A volume's format, and its shape as (slices, rows, columns).

    A `flat` volume is stored as one image. `spacing` is the size of a voxel along the same axes.
    `millimetres` is the length of its unit, if that is known.
    """

    kind: str
    shape: tuple[int, int, int]
    flat: bool = False
    spacing: tuple[float, float, float] = (1.0, 1.0, 1.0)
    millimetres: float | None = None

    def sizes(self, unit: float) -> list[float]:
        """Return the spacing in units of so many mm, or as it is if its own unit is unknown."""
        return [
            each * (self.millimetres / unit if self.millimetres else 1) for each in self.spacing
        ]


def _tiff_scale(layout: Layout) -> tuple[dict[str, Any], str]:
    """Return the tags and the description that give a TIFF file its voxel size.

    ImageJ reads the last description and most other readers the first, which stays our JSON. Only
    cm can be said to all of them, but below a micrometre ImageJ would convert just two axes.
    """
    name, unit, code = "pixel", 1.0, "NONE"
    if layout.millimetres:
        small = layout.sizes(1e-3)[2] <= 1
        name, unit, code = ("micron", 1e-3, "NONE") if small else ("cm", 10.0, "CENTIMETER")
    (depth, _, side), count = layout.sizes(unit), layout.shape[0]
    text = f"ImageJ=1.11a\nimages={count}\nslices={count}\nunit={name}\nspacing={depth!r}\n"
    return {"resolution": (1 / side, 1 / side), "resolutionunit": code}, text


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

    dtype = _DTYPE

    def __init__(self, path: Path, layout: Layout, offset: int | None = None) -> None:
        self.path, self._layout, self._kind = path, layout, layout.kind
        self.shape = shape = layout.shape
        size, free = math.prod(shape) * _DTYPE.itemsize, shutil.disk_usage(path.parent).free
        if size > free and not offset:
            raise OSError(
                f"The output needs {memory.readable(size)}, but the disk has "
                f"{memory.readable(free)} free. Free some space, or use --slices."
            )
        self._is_large = size > _PLAIN_TIFF
        with _as_disk_error(path):
            if not offset:  # HDF5 cannot even close a file that may not grow, so try that first.
                with path.open("wb") as file:
                    file.truncate(size + _DESCRIPTION)
                path.unlink()
            self.offset = offset or self._lay_out(shape[layout.flat :])

    def _lay_out(self, shape: tuple[int, ...]) -> int:
        """Create the file, and return where its values start."""
        if self._kind == "npy":
            with self.path.open("wb") as file:
                header = {"descr": _DTYPE.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
                return file.tell()
        if self._kind == "tiff":
            import tifffile

            # ImageJ reads no BigTIFF. Its own large stacks are plain files with a single directory,
            # whose descriptions cannot move beyond 4 GB, so they get their room now.
            room = " " * _DESCRIPTION * self._is_large
            with tifffile.TiffWriter(self.path, bigtiff=False, byteorder="<") as writer:
                placed = writer.write(
                    shape=shape,
                    dtype=_DTYPE,
                    photometric="minisblack",
                    returnoffset=True,
                    truncate=self._is_large,
                    description="{" + room + "}",  # With tifffile's own, this makes room for two.
                    metadata={"room": room} if room else {},
                    **_tiff_scale(self._layout)[0],
                )
            return int(placed[0])
        if self._kind == "hdf5":
            import h5py

            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            with h5py.File(self.path, "w") as file:
                dataset = file.create_dataset("reconstruction", shape, _DTYPE, dcpl=properties)
                return int(dataset.id.get_offset())
        import mrcfile

        with mrcfile.new_mmap(self.path, shape, mrc_mode=2) as file:
            return int(file.header.nbytes)

    def __setitem__(self, slices: Any, values: Array) -> None:
        values = np.ascontiguousarray(values, _DTYPE)
        first = 0 if slices is Ellipsis else slices.start
        with _as_disk_error(self.path), self.path.open("r+b") as file:
            file.seek(self.offset + first * values[0].nbytes)
            file.write(values.data)

    def view(self) -> Array:
        """Return the values written so far, read-only."""
        return np.memmap(self.path, _DTYPE, "r", self.offset, self.shape)

    def describe(self, settings: Mapping[str, Any]) -> None:
        """Store the settings where the format has room. JSON keeps any file name plain text."""
        with _as_disk_error(self.path):
            self._describe(settings)

    def _describe(self, settings: Mapping[str, Any]) -> None:
        if self._kind == "tiff":
            import tifffile

            with tifffile.TiffFile(self.path, mode="r+b") as file:
                first, last = file.pages[0].tags.getall("ImageDescription")
                shape = self.shape[self._layout.flat :]
                single = {"truncated": True} if self._is_large else {}
                first.overwrite(json.dumps({"shape": shape, **single, "astra_wmg": settings}))
                last.overwrite(_tiff_scale(self._layout)[1])
        elif self._kind == "hdf5":
            import h5py

            with h5py.File(self.path, "r+") as file:
                file["reconstruction"].attrs["astra_wmg"] = json.dumps(settings)
                if self._layout.millimetres:
                    file["reconstruction"].attrs["element_size_um"] = self._layout.sizes(1e-3)
        elif self._kind == "mrc":
            import mrcfile

            low, high, means, squares = np.transpose(
                [
                    (
                        one.min(),
                        one.max(),
                        one.mean(dtype=float),
                        np.square(one, dtype=float).mean(),
                    )
                    for one in self.view()
                ]
            )
            mean, square = means.mean(), squares.mean()
            words = " ".join(f"{name}={json.dumps(value)}" for name, value in settings.items())
            with mrcfile.mmap(self.path, "r+") as file:
                header, file.voxel_size = file.header, tuple(self._layout.sizes(1e-7)[::-1])
                header.dmin, header.dmax = low.min(), high.max()
                header.dmean, header.rms = mean, math.sqrt(max(square - mean**2, 0))
                for label in textwrap.wrap(f"astra_wmg {words}", 80, max_lines=9):
                    file.add_label(label)
