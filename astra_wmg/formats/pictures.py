"""PNG and JPEG files, and colour in any format."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..runtime.threads import parallel_map
from ..runtime.vectors import Array
from .base import ReadRequest, Series
from .description import Description, RawScan
from .frames import Frames, Index
from .messages import ScanError, reading

SUFFIXES = (".png", ".jpg", ".jpeg")
# The orientations whose stored rows are columns, and those that then begin below or on the right.
ON_ITS_SIDE = (5, 6, 7, 8)
_BOTTOM_FIRST = (3, 4, 7, 8)
_RIGHT_FIRST = (2, 3, 6, 7)


def grey(image: Array) -> Array:
    """Return the mean of the colours along the last axis, without any alpha."""
    return image[..., : 3 if image.shape[-1] > 2 else 1].mean(axis=-1, dtype=np.float32)


def upright(frames: Frames, orientation: int) -> Frames:
    """Return images as they are to be shown, by the code of TIFF's and EXIF's tag Orientation."""
    frames = frames.swapped(1, 2) if orientation in ON_ITS_SIDE else frames
    frames = frames.flipped(1) if orientation in _BOTTOM_FIRST else frames
    return frames.flipped(2) if orientation in _RIGHT_FIRST else frames


def _orientation(path: Path) -> int:
    from PIL import ExifTags, Image

    with reading(path), Image.open(path) as picture:
        return int(picture.getexif().get(ExifTags.Base.Orientation, 1))


def _decode(path: Path) -> Array:
    import imagecodecs

    with reading(path):
        content = path.read_bytes()
        decode = imagecodecs.png_decode if content[1:4] == b"PNG" else imagecodecs.jpeg8_decode
        image = decode(content)
    return grey(image) if image.ndim == 3 else image


def _load(paths: Sequence[Path], shape: tuple[int, ...], index: Index) -> Array:
    def part(path: Path) -> Array:
        if (image := _decode(path)).shape != shape:
            raise ScanError(
                f"{path} has shape {image.shape}, but {paths[0].name} has {shape}. Move files "
                "that are not part of the scan out of the folder."
            )
        return image[index[1:]].copy()

    return np.stack(parallel_map(part, paths[index[0]]))


def _frames(paths: Sequence[Path]) -> Frames:
    """Return some files as one stack, the way up that the first states. A camera stands still."""
    rows, columns = _decode(paths[0]).shape
    load = partial(_load, [path.resolve() for path in paths], (rows, columns))
    frames = Frames((len(paths), rows, columns), load, tuple(paths), packed=True)
    return upright(frames, _orientation(paths[0]))


def _describe(path: Path) -> Description:
    return Description(any_way_up=True)


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read one picture."""
    return RawScan("picture", _frames([path]), setup=_describe(path))


SERIES = Series(_frames, _describe, may_be_previews=True)
