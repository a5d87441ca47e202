"""TIFF files and folders of them."""

import logging
import math
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from .frames import Frames, Index, RawScan, ScanError, as_stack, reading

SUFFIXES = (".tif", ".tiff")
_FLAT, _DARK = re.compile(r"(?i)flat|white"), re.compile(r"(?i)dark")


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Open a file. tifffile only logs a broken chain of pages; here that is an error."""
    import tifffile

    complaints, thread = [], threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and record.thread == thread:
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with reading(path), tifffile.TiffFile(path) as file:
            yield file
            if complaints:
                raise ValueError(complaints[0])
    finally:
        logger.removeFilter(collect)


def _shape(path: Path) -> tuple[int, int, int]:
    with _open(path) as file:
        first, size = file.pages[0], path.stat().st_size
        if first.photometric == 2:
            raise ScanError(f"{path} is a colour image. Export the scan as grey images.")
        for page in file.pages:
            ends = np.add(page.dataoffsets, page.databytecounts)
            if ends.max() > size or (
                first.compression == 1 and page.size * page.dtype.itemsize > size
            ):
                raise ValueError("its header claims more data than the file holds")
            if page.shape != first.shape:
                raise ScanError(f"The pages of {path} differ in shape. Keep the projections only.")
        shape = first.shape
        if len(file.pages) > 1:
            shape = (len(file.pages), *shape)
        elif math.prod(file.series[0].shape) > first.size:  # ImageJ's large stacks have one page.
            shape = file.series[0].shape
        return as_stack(path, shape, first.dtype)


def _load(pages: Sequence[tuple[Path, int]], index: Index) -> Array:
    wanted: dict[Path, list[int]] = {}
    for path, page in pages[index[0]]:
        wanted.setdefault(path, []).append(page)
    images = []
    for path, numbers in wanted.items():
        with _open(path) as file:
            series = file.series[0]
            if series.dataoffset is not None and len(file.series) == 1:  # Read only the rows.
                dtype = np.dtype(file.byteorder + series.dtype.char)
                stack: Array = np.memmap(path, dtype, "r", series.dataoffset, series.shape)
                stack = stack.reshape(-1, *file.pages[0].shape[-2:])
                images += [np.array(stack[number][index[1:]]) for number in numbers]
            elif len(file.pages) == 1:
                stack = file.asarray().reshape(-1, *file.pages[0].shape[-2:])
                images += [stack[number][index[1:]].copy() for number in numbers]
            else:
                images += [file.pages[number].asarray()[index[1:]].copy() for number in numbers]
    return np.stack(images)


def _natural(path: Path) -> list[Any]:
    return [
        int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name.lower())
    ]


def files_in(folder: Path) -> list[Path]:
    """Return the TIFF files of a folder in natural order: 2 before 10."""
    paths = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted((path for path in paths if path.suffix.lower() in SUFFIXES), key=_natural)


def tiff_frames(paths: Sequence[Path]) -> Frames:
    """Return all pages of some files as one stack."""
    shapes = [_shape(path) for path in paths]
    for path, shape in zip(paths, shapes, strict=True):
        if shape[1:] != shapes[0][1:]:
            raise ScanError(
                f"{path} has shape {shape[1:]}, but {paths[0].name} has {shapes[0][1:]}. Move "
                "files that are not part of the scan out of the folder."
            )
    pages = [
        (path.resolve(), page)
        for path, shape in zip(paths, shapes, strict=True)
        for page in range(shape[0])
    ]
    return Frames((len(pages), *shapes[0][1:]), partial(_load, pages))


def _projections(folder: Path) -> list[Path]:
    return [
        path
        for path in files_in(folder)
        if not (_FLAT.search(path.name) or _DARK.search(path.name))
    ]


def read_folder(folder: Path) -> RawScan:
    """Read projections from a folder or its one subfolder, with what lies beside them or above."""
    if not _projections(folder):
        inner = [path for path in folder.iterdir() if path.is_dir() and _projections(path)]
        inner = [path for path in inner if not (_FLAT.search(path.name) or _DARK.search(path.name))]
        if len(inner) != 1:
            raise ScanError(f"{folder} holds no TIFF projections. Name the folder that does.")
        folder = inner[0]
    places = [folder]
    # The parent belongs to this scan only if it has reference images and no projections itself.
    parent = folder.resolve().parent
    if files_in(parent) and not _projections(parent):
        places.append(parent)

    def references(pattern: re.Pattern[str]) -> Frames | None:
        for place in places:
            paths = [path for path in files_in(place) if pattern.search(path.name)]
            if paths:
                return tiff_frames(paths)
        return None

    lists = (place / name for place in places for name in ("angles.txt", "theta.txt"))
    return RawScan(
        "TIFF folder",
        tiff_frames(_projections(folder)),
        references(_FLAT),
        references(_DARK),
        angle_file=next((path for path in lists if path.is_file()), None),
    )
