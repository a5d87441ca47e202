"""A scan as it lies on disk: images that are read a few rows at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..runtime import memory
from ..runtime.vectors import Array
from .description import Description

Index = tuple[slice, slice, slice]
EVERYTHING = slice(None)
_BYTES_AT_ONCE = 2**27


class ScanError(ValueError):
    """A fault in a scan file, already put in words for the user."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one message."""
    try:
        yield
    except (ScanError, ImportError, PermissionError):
        raise
    except Exception as error:
        raise ScanError(
            f"Cannot read {path}: it is truncated, damaged or of another format ({error}). "
            "Copy or export it again."
        ) from None


@dataclass(frozen=True)
class Frames:
    """Images of shape (count, rows, columns). `load` opens the `files` anew, so this pickles.

    If they are `packed`, it decodes whole images however few of their rows are wanted.
    `exposure` is that of one image, in any unit.
    """

    shape: tuple[int, int, int]
    load: Callable[[Index], Array]
    files: tuple[Path, ...] = ()
    packed: bool = False
    exposure: float | None = None

    def __post_init__(self) -> None:
        count, rows, columns = self.shape
        if min(self.shape) < 1:
            raise ScanError(f"The images have shape {self.shape}, which is empty. Check the file.")
        if 8 * columns * max(count, rows) > memory.budget(None):
            raise ScanError(
                f"The header claims images of shape {self.shape}, too large to read even one "
                "slice. The file is damaged, or needs binning."
            )

    def read(self, frames: slice = EVERYTHING, rows: slice = EVERYTHING) -> Array:
        """Return some rows of some images, in float32."""
        return np.asarray(self.load((frames, rows, EVERYTHING)), np.float32)

    def __getitem__(self, index: Index) -> Array:
        return self.load(index)

    def swapped(self, one: int, other: int) -> "Frames":
        """Return the same data with two axes exchanged."""
        order = [0, 1, 2]
        order[one], order[other] = other, one
        count, rows, columns = (self.shape[axis] for axis in order)
        load, packed = partial(_load_swapped, self.load, order), self.packed and order[0] == 0
        return Frames((count, rows, columns), load, self.files, packed)

    def picked(self, images: Array) -> "Frames":
        """Return some of the images, by their numbers."""
        load = partial(_load_picked, self.load, images)
        return replace(self, shape=(len(images), *self.shape[1:]), load=load)

    def cropped(self, columns: range) -> "Frames":
        """Return some columns of all images."""
        load = partial(_load_cropped, self.load, columns)
        return replace(self, shape=(*self.shape[:2], len(columns)), load=load)

    def peeked(self, frames: slice) -> tuple[Array, "Frames"]:
        """Return some images, and the same frames. Packed ones hand them on to the next read."""
        images = self.load((frames, EVERYTHING, EVERYTHING))
        kept = dict(zip(range(self.shape[0])[frames], images, strict=True))
        again = replace(self, load=partial(_load_kept, self, kept)) if self.packed else self
        return np.asarray(images, np.float32), again

    def binned(self, factor: int) -> "Frames":
        """Return the means of `factor` columns and, if there are that many, of `factor` rows."""
        count, rows, columns = self.shape
        tall = factor if rows >= factor else 1
        shape = count, rows // tall, columns // factor
        load = partial(_load_binned, self, tall, factor)
        return self if factor == 1 else Frames(shape, load, self.files)


def _load_binned(frames: Frames, tall: int, wide: int, index: Index) -> Array:
    count, columns = frames.shape[0], frames.shape[2] // wide
    views, rows = range(count)[index[0]], range(frames.shape[1] // tall)[index[1]]
    binned = np.empty((len(views), len(rows), columns), np.float32)
    step = max(1, _BYTES_AT_ONCE // (4 * len(rows) * tall * frames.shape[2]))
    for first in range(0, len(views), step):
        some = views[first : first + step]
        data = frames.read(
            slice(some.start, some.stop, some.step), slice(rows.start * tall, rows.stop * tall)
        )
        data = data.reshape(len(some), len(rows), tall, -1).mean(axis=2)[..., : columns * wide]
        binned[first : first + step] = data.reshape(len(some), len(rows), columns, wide).mean(
            axis=3
        )
    return binned[..., index[2]]


def _load_kept(frames: Frames, kept: dict[int, Array], index: Index) -> Array:
    def one(number: int) -> Array:
        if (image := kept.pop(number, None)) is not None:
            return image[index[1:]]
        return frames.load((slice(number, number + 1), *index[1:]))[0]

    numbers = range(frames.shape[0])[index[0]]
    if kept.keys().isdisjoint(numbers):
        return frames.load(index)
    return np.stack([one(number) for number in numbers])


def _load_picked(load: Callable[[Index], Array], images: Array, index: Index) -> Array:
    chosen = images[index[0]].tolist()
    # Runs of images read far faster than one by one.
    runs = np.split(chosen, np.flatnonzero(np.diff(chosen) != 1) + 1)
    return np.concatenate([load((slice(run[0], run[-1] + 1), *index[1:])) for run in runs])


def _load_cropped(load: Callable[[Index], Array], columns: range, index: Index) -> Array:
    chosen = columns[index[2]]
    return load((*index[:2], slice(chosen.start, chosen.stop, chosen.step)))


def _load_swapped(load: Callable[[Index], Array], order: list[int], index: Index) -> Array:
    return load((index[order[0]], index[order[1]], index[order[2]])).transpose(order)


def as_stack(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, int, int]:
    """Check that an array holds grey images, and return its shape with three axes."""
    if dtype.kind not in "uif" or len(shape) not in (2, 3):
        raise ScanError(
            f"{path} holds {dtype} values of shape {shape}, but a scan is 2D or 3D real numbers. "
            "Export it as grey images."
        )
    count, rows, columns = (1, *shape)[-3:]
    return count, rows, columns


@dataclass(frozen=True)
class RawScan:
    """What a file says. A lone image is a sinogram. A `bare` array has no order of its axes.

    `numbers` are the running numbers of a series of files. `flat_times` gives, for each flat, how
    many views were taken before it.
    """

    kind: str
    images: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    angles: Array | None = None
    angle_unit: str | None = None
    angle_file: Path | None = None
    left_out: tuple[str, ...] = ()
    setup: Description = field(default_factory=Description)
    linked: tuple[Path, ...] = ()
    bare: bool = False
    numbers: Array | None = None
    flat_times: Array | None = None

    @property
    def files(self) -> list[Path]:
        """The files that hold the images and angles, and those `linked` to from a container."""
        stacks = filter(None, (self.images, self.flats, self.darks))
        held = [path for frames in stacks for path in frames.files]
        return [*held, *self.linked, *filter(None, [self.angle_file])]
