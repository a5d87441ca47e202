"""TIFF files."""

import json
import logging
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from .base import METADATA_BYTES, VOXEL_TYPE, Layout, ReadRequest, Record, Series, Writer
from .description import Description, RawScan
from .frames import Frames, Index, as_stack
from .lengths import MILLIMETRES, millimetres_in
from .messages import ScanError, reading
from .pictures import grey

SUFFIXES = (".tif", ".tiff")
# Programs that know no pixel size write one of these resolutions of screens and printers.
_PRINT_DPI = (72, 96, 100, 120, 144, 150, 200, 300, 600)
# The units that the codes of the tag ResolutionUnit stand for.
_UNITS = {2: "inch", 3: "cm"}
# A plain TIFF file can point to 4 GiB, and the directories of its pages need some of that.
_PLAIN_TIFF = 2**32 - 2**26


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


def _is_colour(page: Any) -> bool:
    from tifffile import PHOTOMETRIC

    return "S" in page.axes and page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)


def _shape(path: Path, alone: bool) -> tuple[int, int, int]:
    import tifffile

    with _open(path, alone) as file:
        first, size = file.pages[0], path.stat().st_size
        if first.compression not in tifffile.TIFF.DECOMPRESSORS:
            codec = getattr(first.compression, "name", "an unknown codec")
            raise ScanError(
                f"{path} is compressed with {codec}. "
                "Install imagecodecs, or the extra 'cli', or save it without compression."
            )
        series = file.series[0]
        if sum(count > 1 for count in series.shape[: -first.ndim]) > 1:
            raise ScanError(
                f"{path} is a hyperstack of shape {series.shape} ({series.axes}), so it is unclear "
                "which axis holds the views. Export one channel or time point."
            )
        for page in file.pages:
            ends = np.add(page.dataoffsets, page.databytecounts)
            if ends.max() > size or (
                first.compression == 1 and page.size * page.dtype.itemsize > size
            ):
                raise ValueError("its header claims more data than the file holds")
            if page.shape != first.shape:
                raise ScanError(f"The pages of {path} differ in shape. Keep the projections only.")
        shape = (first.imagelength, first.imagewidth) if _is_colour(first) else first.shape
        if len(file.pages) > 1 or _is_colour(first):
            shape = (len(file.pages), *shape)
        elif math.prod(file.series[0].shape) > first.size:  # ImageJ's large stacks have one page.
            shape = file.series[0].shape
        return as_stack(path, shape, first.dtype)


def _load(pages: Sequence[tuple[Path, int]], alone: bool, index: Index) -> Array:
    wanted: dict[Path, list[int]] = {}
    for path, page in pages[index[0]]:
        wanted.setdefault(path, []).append(page)
    images = []
    for path, numbers in wanted.items():
        with _open(path, alone) as file:
            series = file.series[0]
            if _is_colour(first := file.pages[0]):
                pages_read = (
                    np.moveaxis(file.pages[k].asarray(), first.axes.index("S"), -1) for k in numbers
                )
                images += [grey(image[index[1:]]) for image in pages_read]
            elif series.dataoffset is not None and len(file.series) == 1:  # Read only the rows.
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


def tiff_frames(paths: Sequence[Path]) -> Frames:
    """Return all pages of some files as one stack."""
    shapes = [_shape(path, len(paths) == 1) for path in paths]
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
    load = partial(_load, pages, len(paths) == 1)
    with _open(paths[0], len(paths) == 1) as file:
        packed = (
            file.series[0].dataoffset is None or len(file.series) > 1 or _is_colour(file.pages[0])
        )
    return Frames((len(pages), *shapes[0][1:]), load, tuple(paths), packed)


def _pixel_size(path: Path) -> float | None:
    """Return a pixel's size in mm, unless the file gives none or that of a screen or print."""
    with _open(path, False) as file:
        tags, unit = file.pages[0].tags, str((file.imagej_metadata or {}).get("unit", ""))
        pixels, length = tags.valueof("XResolution", (0, 0))
        code = int(tags.valueof("ResolutionUnit", 2))
    factor = millimetres_in(unit.replace("\\u00B5", "u")) or millimetres_in(_UNITS.get(code, ""))
    if not (factor and pixels > 0 and length > 0):
        return None
    is_default = not unit and (
        pixels == length or round(MILLIMETRES["inch"] * pixels / length / factor) in _PRINT_DPI
    )
    return None if is_default else factor * length / pixels


def _describe(path: Path) -> Description:
    return Description(pixel_size=_pixel_size(path), any_way_up=True)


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
    return {"resolution": (1 / side, 1 / side), "resolutionunit": code}, text


def _is_large(layout: Layout) -> bool:
    return math.prod(layout.shape) * VOXEL_TYPE.itemsize > _PLAIN_TIFF


def _lay_out(path: Path, layout: Layout) -> int:
    import tifffile

    # ImageJ reads no BigTIFF. Its own large stacks are plain files with a single directory,
    # whose descriptions cannot move beyond 4 GB, so they get their room now.
    room = " " * METADATA_BYTES * _is_large(layout)
    with tifffile.TiffWriter(path, bigtiff=False, byteorder="<") as writer:
        placed = writer.write(
            shape=layout.stored_shape,
            dtype=VOXEL_TYPE,
            photometric="minisblack",
            returnoffset=True,
            truncate=_is_large(layout),
            description="{" + room + "}",  # With tifffile's own, this makes room for two.
            metadata={"room": room} if room else {},
            **_scale(layout)[0],
        )
    return int(placed[0])


def _describe_volume(path: Path, layout: Layout, values: Array, record: Record) -> None:
    import tifffile

    with tifffile.TiffFile(path, mode="r+b") as file:
        first, last = file.pages[0].tags.getall("ImageDescription")
        single = {"truncated": True} if _is_large(layout) else {}
        first.overwrite(json.dumps({"shape": layout.stored_shape, **single, "astra_wmg": record}))
        last.overwrite(_scale(layout)[1])


SERIES = Series(tiff_frames, _describe)
WRITER = Writer(SUFFIXES, _lay_out, _describe_volume)
