"""TIFF files."""

import itertools
import json
import logging
import math
import operator
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runtime.vectors import Array
from . import tiff_tags as tags
from .base import METADATA_BYTES, RECORD, Layout, ReadRequest, Record, Series, Writer
from .blocks import StoredImage
from .description import Description, RawScan
from .frames import Frames, Index, as_stack
from .messages import ScanError, reading
from .pictures import ON_ITS_SIDE, upright
from .tiff_tags import Levels

SUFFIXES = (".tif", ".tiff")
# A plain TIFF file can point to 4 GiB, and the directories of its pages need some of that.
_PLAIN_TIFF = 2**32 - 2**26
# A resolution is a fraction of two numbers below this.
_LARGEST_NUMBER = 2**32


@contextmanager
def _open(path: Path, alone: bool) -> Iterator[Any]:
    """Open a file. tifffile only logs a broken chain of pages; here that is an error.

    Unless it is `alone`, an OME file stands for its own pages, not for its whole series.
    """
    import tifffile

    complaints, thread = [], threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and record.thread == thread:
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with reading(path), tifffile.TiffFile(path, is_ome=None if alone else False) as file:
            yield file
            if complaints:
                raise ValueError(complaints[0])
    finally:
        logger.removeFilter(collect)


class _Page(NamedTuple):
    """One image. Unless it is `stored` plainly, it is decoded from its place in the file."""

    path: Path
    number: int
    stored: StoredImage | None
    levels: Levels | None


def _views_among(path: Path, file: Any) -> list[Any]:
    """Return the checked pages of a file, without thumbnails and masks."""
    import tifffile

    pages = [page for page in file.pages if not (page.is_reduced or page.is_mask)]
    if not pages:
        raise ValueError("it holds no image of full size")
    first, size = pages[0], file.filehandle.size
    if first.compression not in tifffile.TIFF.DECOMPRESSORS:
        codec = getattr(first.compression, "name", "an unknown codec")
        raise ScanError(
            f"{path} is compressed with {codec}. "
            "Install imagecodecs, or the extra 'cli', or save it without compression."
        )
    for page in pages:
        end = max(map(operator.add, page.dataoffsets, page.databytecounts))
        if end > size or (page.compression == 1 and page.size * page.bitspersample > 8 * size):
            raise ValueError("its header claims more data than the file holds")
        if page.shape != first.shape:
            raise ScanError(f"The pages of {path} differ in shape. Keep the projections only.")
    return pages


def _pages(path: Path, alone: bool) -> tuple[list[_Page], tuple[int, int]]:
    """Parse a file once, and return its images and their shape."""
    with _open(path, alone) as file:
        pages, place = _views_among(path, file), path.resolve()
        first = pages[0]
        whole = file.series[0] if first.description or len(pages) > 1 else first
        if sum(count > 1 for count in whole.shape[: -first.ndim]) > 1:
            raise ScanError(
                f"{path} is a hyperstack of shape {whole.shape} ({whole.axes}), so it is unclear "
                "which axis holds the views. Export one channel or time point."
            )
        has_channels, levels = tags.has_channels(file, first), tags.levels_of(path, file, first)
        shape = (first.imagelength, first.imagewidth) if has_channels else first.shape
        starts = {page.index: page.dataoffsets[0] if page.is_final else None for page in pages}
        if len(pages) > 1 or has_channels:
            shape = (len(pages), *shape)
        elif len(shape) > 2 or whole.size > first.size:  # ImageJ's large stacks have one page.
            shape = whole.shape if whole.size > first.size else shape
            start = first.is_final and getattr(whole, "dataoffset", first.dataoffsets[0])
            step = math.prod(shape[-2:]) * first.dtype.itemsize
            starts = {k: start + k * step if start else None for k in range(shape[0])}
        size, dtype = (
            as_stack(path, shape, first.dtype)[1:],
            first.dtype.newbyteorder(file.byteorder),
        )
    stored = (
        StoredImage(place, start, dtype, size) if start and not has_channels else None
        for start in starts.values()
    )
    return [_Page(place, *each, levels) for each in zip(starts, stored, strict=True)], size


def _decoded(path: Path, numbers: list[int], alone: bool) -> Iterator[Array]:
    with _open(path, alone) as file:
        first = file.pages[0]
        if len(file.pages) == 1 and not tags.has_channels(file, first):
            stack = file.asarray()
            yield from (stack.reshape(-1, *stack.shape[-2:])[number] for number in numbers)
            return
        for page in map(file.pages.get, numbers):
            yield tags.one_channel(page) if "S" in page.axes else page.asarray()


def _load(pages: Sequence[_Page], alone: bool, index: Index) -> Array:
    def parts(own: list[_Page]) -> list[Array]:
        found = [page.stored.part(*index[1:]) for page in own if page.stored]
        if len(found) < len(own):
            whole = _decoded(own[0].path, [page.number for page in own], alone)
            found = [image[index[1:]].copy() for image in whole]
        return list(map(own[0].levels, found)) if own[0].levels else found

    files = [list(own) for _, own in itertools.groupby(pages[index[0]], lambda page: page.path)]
    return np.stack([image for own in files for image in parts(own)])


def tiff_frames(paths: Sequence[Path]) -> Frames:
    """Return all pages of some files as one stack, the way up that the first file states."""
    pages, size = _pages(paths[0], len(paths) == 1)
    for path in paths[1:]:
        own, shape = _pages(path, False)
        if shape != size:
            raise ScanError(
                f"{path} has shape {shape}, but {paths[0].name} has {size}. Move files that are "
                "not part of the scan out of the folder."
            )
        pages += own
    load, packed = partial(_load, pages, len(paths) == 1), not all(page.stored for page in pages)
    with _open(paths[0], False) as file:
        orientation = _orientation(_views_among(paths[0], file)[0])
    return upright(Frames((len(pages), *size), load, tuple(paths), packed), orientation)


def _orientation(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def _describe(path: Path) -> Description:
    with _open(path, False) as file:
        page = next((each for each in file.pages if not each.is_reduced), file.pages[0])
        wide, tall = tags.pixel_sizes(file, page)[:: -1 if _orientation(page) in ON_ITS_SIDE else 1]
        return Description(
            pixel_size=wide,
            aspect=tall / wide if tall and wide else 1.0,
            any_way_up=True,
            is_our_volume=f'"{RECORD}": ' in page.description,
        )


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read the headers of one image or of a stack."""
    return RawScan("TIFF", tiff_frames([path]), setup=_describe(path))


def _scale(layout: Layout) -> tuple[dict[str, Any], str]:
    """Return the tags and the description that give a file its voxel size.

    ImageJ reads the last description and most other readers the first, which stays our JSON. Only
    cm can be said to all of them, but below a micrometre ImageJ would convert just two axes.
    """
    name, unit, code = "pixel", "mm", "NONE"
    if layout.millimetres:
        small = layout.sizes("um")[2] <= 1
        name, unit, code = ("micron", "um", "NONE") if small else ("cm", "cm", "CENTIMETER")
    (depth, _, side), count = layout.sizes(unit), layout.shape[0]
    text = f"ImageJ=1.11a\nimages={count}\nslices={count}\nunit={name}\nspacing={depth!r}\n"
    if not 1 / _LARGEST_NUMBER < side < _LARGEST_NUMBER:
        raise ValueError(
            f"A TIFF cannot hold a voxel size of {side:g}. Name its unit with --unit, or give "
            "--pixel-size in a unit that suits it."
        )
    if layout.window:  # With this line through the levels, ImageJ measures the real values.
        low, high = layout.window
        text += f"cf=0\nc0={low!r}\nc1={(high - low) / np.iinfo(layout.dtype).max!r}\nvunit=value\n"
    return {"resolution": (1 / side, 1 / side), "resolutionunit": code}, text


def is_large(layout: Layout) -> bool:
    """Say whether a volume is more than the directories of a plain TIFF can point to."""
    return math.prod(layout.shape) * layout.dtype.itemsize > _PLAIN_TIFF


def _lay_out(path: Path, layout: Layout) -> int:
    import tifffile

    # ImageJ reads no BigTIFF. Its own large stacks are plain files with a single directory,
    # whose descriptions cannot move beyond 4 GB, so they get their room now.
    room = " " * METADATA_BYTES * is_large(layout)
    with tifffile.TiffWriter(path, bigtiff=False, byteorder="<") as writer:
        placed = writer.write(
            shape=layout.stored_shape,
            dtype=layout.dtype,
            photometric="minisblack",
            returnoffset=True,
            truncate=is_large(layout),
            description="{" + room + "}",  # With tifffile's own, this makes room for two.
            metadata={"room": room} if room else {},
            **_scale(layout)[0],
        )
    return int(placed[0])


def _describe_volume(path: Path, layout: Layout, values: Array, record: Record) -> None:
    import tifffile

    with tifffile.TiffFile(path, mode="r+b") as file:
        first, last = file.pages[0].tags.getall("ImageDescription")
        single = {"truncated": True} if is_large(layout) else {}
        first.overwrite(json.dumps({"shape": layout.stored_shape, **single, RECORD: record}))
        last.overwrite(_scale(layout)[1])


SERIES = Series(tiff_frames, _describe)
WRITER = Writer(SUFFIXES, _lay_out, _describe_volume)
