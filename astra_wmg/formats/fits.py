"""FITS, in which many neutron and astronomical cameras save. Rows are taken in the file's order."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from .base import ReadRequest, Series
from .description import Description, RawScan
from .frames import Frames, Index, as_stack, joined
from .messages import ScanError, reading

SUFFIXES = (".fits", ".fit", ".fts")


@contextmanager
def _images(path: Path) -> Iterator[list[Any]]:
    """Yield the parts of a file that hold images of the first one's size."""
    from astropy.io import fits

    # Cameras write cards that break the standard, and none of those matters here.
    quiet = warnings.catch_warnings(action="ignore", category=fits.verify.VerifyWarning)
    with reading(path), quiet, fits.open(path, memmap=False) as file:
        if not (parts := [part for part in file if part.is_image and len(part.shape) > 1]):
            raise ScanError(f"{path} holds no image. Name the scan's own files.")
        yield [part for part in parts if part.shape[-2:] == parts[0].shape[-2:]]


def _load(path: Path, number: int, index: Index) -> Array:
    with _images(path) as parts:
        part = parts[number]
        images = part.data[None][index[0]] if len(part.shape) == 2 else part.section[index[0]]
        return images[(slice(None), *index[1:])].copy()


def _frames(paths: Sequence[Path]) -> Frames:
    stacks = []
    for path in paths:
        with _images(path) as parts:
            for number, part in enumerate(parts):
                shape = as_stack(path, part.shape, np.dtype(float))
                stacks.append(Frames(shape, partial(_load, path.resolve(), number), (path,), True))
    return joined(stacks)


def _describe(path: Path) -> Description:
    return Description(any_way_up=True)


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read the headers of one image or of a stack."""
    return RawScan("FITS", _frames([path]), setup=_describe(path))


SERIES = Series(_frames, _describe)
