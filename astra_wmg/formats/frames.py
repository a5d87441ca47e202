"""A scan as it lies on disk: images that are read a few rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..runtime import memory
from ..runtime.vectors import Array
from .messages import ScanError, reading

Index = tuple[slice, slice, slice]
EVERYTHING = slice(None)
# A pass over a file holds about this many bytes, which is little memory and yet few reads.
_BYTES_AT_ONCE = 2**25


def batches(count: int, bytes_each: int) -> Iterator[slice]:
    """Split a pass over `count` things into parts that are small enough to hold in the memory."""
    step = max(1, _BYTES_AT_ONCE // bytes_each)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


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

    @classmethod
    def of(cls, images: Array, *files: Path) -> "Frames":
        """Return the frames of an array in the memory."""
        return cls(images.shape, partial(np.ndarray.__getitem__, images), files)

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
        return replace(self, shape=(count, rows, columns), load=load, packed=packed)

    def picked(self, images: Array) -> "Frames":
        """Return some of the images, by their numbers."""
        load = partial(_load_picked, self.load, images)
        return replace(self, shape=(len(images), *self.shape[1:]), load=load)

    def cropped(self, columns: range) -> "Frames":
        """Return some columns of all images."""
        load = partial(_load_cropped, self.load, columns)
        return replace(self, shape=(*self.shape[:2], len(columns)), load=load)

    def flipped(self, axis: int) -> "Frames":
        """Return the same data with one axis reversed."""
        return replace(self, load=partial(_load_flipped, self.load, axis, self.shape[axis]))

    def averaged(self, bounds: Array) -> "Frames":
        """Return the mean of the images from each of some rising numbers up to the next."""
        load = partial(_load_averaged, self, bounds)
        return replace(self, shape=(len(bounds) - 1, *self.shape[1:]), load=load, packed=True)

    def peeked(self, frames: slice) -> tuple[Array, "Frames"]:
        """Return some images as stored, and the same frames. Packed ones keep them at hand."""
        images = self.load((frames, EVERYTHING, EVERYTHING))
        kept = _Decoded(zip(range(self.shape[0])[frames], images, strict=True))
        again = replace(self, load=partial(_load_kept, self, kept)) if self.packed else self
        return images, again

    def binned(self, factor: int) -> "Frames":
        """Return the means of `factor` columns and, if there are that many, of `factor` rows."""
        count, rows, columns = self.shape
        tall = factor if rows >= factor else 1
        shape = count, rows // tall, columns // factor
        load = partial(_load_binned, self, tall, factor)
        return self if factor == 1 else replace(self, shape=shape, load=load, packed=False)


def _load_binned(frames: Frames, tall: int, wide: int, index: Index) -> Array:
    count, columns = frames.shape[0], frames.shape[2] // wide
    views, rows = range(count)[index[0]], range(frames.shape[1] // tall)[index[1]]
    binned = np.empty((len(views), len(rows), columns), np.float32)
    for batch in batches(len(views), 4 * len(rows) * tall * frames.shape[2]):
        some = views[batch]
        data = frames.read(
            slice(some.start, some.stop, some.step), slice(rows.start * tall, rows.stop * tall)
        )
        data = data.reshape(len(some), len(rows), tall, -1).mean(axis=2)[..., : columns * wide]
        binned[batch] = data.reshape(len(some), len(rows), columns, wide).mean(axis=3)
    return binned[..., index[2]]


class _Decoded(dict[int, Array]):
    """Decoded images, which do not travel to another process."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return dict, ()


def _load_kept(frames: Frames, kept: dict[int, Array], index: Index) -> Array:
    numbers = range(frames.shape[0])[index[0]]
    if not (others := [number for number in numbers if number not in kept]):
        return np.stack([kept[number][index[1:]] for number in numbers])
    if len(others) == len(numbers):
        return frames.load(index)
    fresh = iter(_load_picked(frames.load, np.array(others), (EVERYTHING, *index[1:])))
    return np.stack([kept[k][index[1:]] if k in kept else next(fresh) for k in numbers])


def _load_picked(load: Callable[[Index], Array], images: Array, index: Index) -> Array:
    chosen = images[index[0]].tolist()
    # Runs of images read far faster than one by one.
    runs = np.split(chosen, np.flatnonzero(np.diff(chosen) != 1) + 1)
    return np.concatenate([load((slice(run[0], run[-1] + 1), *index[1:])) for run in runs])


def _load_cropped(load: Callable[[Index], Array], columns: range, index: Index) -> Array:
    chosen = columns[index[2]]
    return load((*index[:2], slice(chosen.start, chosen.stop, chosen.step)))


def _load_flipped(load: Callable[[Index], Array], axis: int, size: int, index: Index) -> Array:
    chosen, parts = range(size)[index[axis]], list(index)
    parts[axis] = slice(size - 1 - chosen[-1], size - chosen[0], chosen.step)
    return np.flip(load((parts[0], parts[1], parts[2])), axis)


def _load_averaged(frames: Frames, bounds: Array, index: Index) -> Array:
    spans = zip(bounds[:-1][index[0]], bounds[1:][index[0]], strict=True)
    return np.stack([frames[slice(*span), *index[1:]].mean(0, np.float32) for span in spans])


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


def _load_mapped(mapper: Callable[[Path], Array], path: Path, index: Index) -> Array:
    with reading(path):
        array = mapper(path)
        return np.array(array.reshape(-1, *array.shape[-2:])[index])


def mapped_frames(mapper: Callable[[Path], Array], path: Path) -> Frames:
    """Return the images of a plain array on disk, which `mapper` maps into the memory."""
    with reading(path):
        array = mapper(path)
    load = partial(_load_mapped, mapper, path.resolve())
    return Frames(as_stack(path, array.shape, array.dtype), load, (path,))


def _load_joined(places: Sequence[tuple[Frames, int]], index: Index) -> Array:
    return np.concatenate([each[slice(k, k + 1), *index[1:]] for each, k in places[index[0]]])


def joined(parts: Sequence[Frames]) -> Frames:
    """Return the images of several files as one stack."""
    first = parts[0]
    if len({(each.shape[1:], each.exposure) for each in parts}) > 1:
        raise ScanError(
            f"{first.files[0]} and the files with it differ in size or exposure. Name one."
        )
    places = [(each, number) for each in parts for number in range(each.shape[0])]
    return replace(
        first,
        shape=(len(places), *first.shape[1:]),
        load=partial(_load_joined, places),
        files=tuple(dict.fromkeys(path for each in parts for path in each.files)),
    )
