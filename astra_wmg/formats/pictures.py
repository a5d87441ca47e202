"""PNG and JPEG files, and colour in any format."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array
from .base import ReadRequest, Series
from .description import Description, RawScan
from .frames import Frames, Index
from .messages import ScanError, reading

SUFFIXES = (".png", ".jpg", ".jpeg")


def grey(image: Array) -> Array:
    """Return the mean of the colours along the last axis, without any alpha."""
    return image[..., : 3 if image.shape[-1] > 2 else 1].mean(axis=-1, dtype=np.float32)


def _decode(path: Path) -> Array:
    import imagecodecs

    with reading(path):
        content = path.read_bytes()
        decode = imagecodecs.png_decode if content[1:4] == b"PNG" else imagecodecs.jpeg8_decode
        image = decode(content)
    return grey(image) if image.ndim == 3 else image


def _load(paths: Sequence[Path], shape: tuple[int, ...], index: Index) -> Array:
    images = []
    for path in paths[index[0]]:
        if (image := _decode(path)).shape != shape:
            raise ScanError(
                f"{path} has shape {image.shape}, but {paths[0].name} has {shape}. Move files "
                "that are not part of the scan out of the folder."
            )
        images.append(image[index[1:]].copy())
    return np.stack(images)


def _frames(paths: Sequence[Path]) -> Frames:
    """Return some files as one stack."""
    rows, columns = _decode(paths[0]).shape
    load = partial(_load, [path.resolve() for path in paths], (rows, columns))
    return Frames((len(paths), rows, columns), load, tuple(paths), packed=True)


def _describe(path: Path) -> Description:
    return Description(any_way_up=True)


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read one picture."""
    return RawScan("picture", _frames([path]), setup=_describe(path))


SERIES = Series(_frames, _describe, may_be_previews=True)
