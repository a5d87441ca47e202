"""NXtomo, and other NeXus files whose images have an image_key."""

from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..runtime.notes import say, warn
from ..runtime.vectors import Array
from .base import ReadRequest
from .datasets import ANGLE_WORDS, is_named
from .description import Description, RawScan
from .hdf5_files import (
    angles_in,
    first_length,
    frames_of,
    lengths_in,
    linked_files,
    names_in,
    numbers_in,
    open_hdf5,
    whole_dataset,
)
from .messages import ScanError, reading

# The values of image_key.
_PROJECTION = 0
_FLAT = 1
_DARK = 2


def _is_half_turn(dataset: Any) -> bool:
    values = numbers_in(dataset)
    return values is not None and bool(np.isclose(np.abs(values[:, None]), [180, np.pi]).any())


def _setup(entry: Any, detector: Any, views: Array) -> Description:
    """Read the pitch, flips and translations. `views` says which frames are projections."""

    def pitch(axis: str) -> float | None:
        names = (entry, f"sample/{axis}_pixel_size"), (detector, f"{axis}_pixel_size")
        return first_length(group.get(name) for group, name in names)

    wide, tall = pitch("x"), pitch("y")
    flips = (numbers_in(detector.get(f"{axis}_flipped")) for axis in "xy")
    sideways, upside_down = (each is not None and bool(each.any()) for each in flips)
    if sideways or upside_down:
        ways = ["left to right"] * sideways + ["top to bottom"] * upside_down
        say(
            "flip",
            f"The file says that the detector is flipped {' and '.join(ways)}. That is undone, so "
            "the volume is not mirrored.",
        )
    elif any(map(_is_half_turn, map((turns := detector.get("transformations", {})).get, turns))):
        warn(
            f"{turns.name} flips the detector, about axes whose meaning differs between writers. "
            "That is not applied, so the volume may be mirrored."
        )
    stages = (f"{axis}_translation" for axis in "xyz")
    moves = {name: lengths_in(entry.get(f"sample/{name}")) for name in stages}
    return Description(
        pixel_size=wide,
        aspect=tall / wide if tall and wide else 1.0,
        reversed=sideways,
        mirror=(1 - 2 * sideways, 1 - 2 * upside_down),
        translations=tuple(
            (name, values[views])
            for name, values in moves.items()
            if values is not None and values.shape == views.shape and np.ptp(values[views]) > 0
        ),
    )


def _keyed(names: list[str]) -> list[tuple[str, str]]:
    """Return the names of each image_key that has images beside it, and of those."""
    keys = (name for name in names if name.endswith("/image_key"))
    return [(key, data) for key in keys if (data := f"{PurePosixPath(key).parent}/data") in names]


def _find_images(path: Path, file: Any, names: list[str], entry: str | None) -> tuple[str, str]:
    """Return the names of a NeXus scan's image_key and of its images."""
    pairs = _keyed(names)
    # Other instruments have keys too; prefer images that open, then NXtomo's own place.
    pairs.sort(
        key=lambda pair: (getattr(file.get(pair[1]), "ndim", 0) != 3, "/detector/" not in pair[0])
    )
    entries: dict[Any, str] = {}  # By their images, since one entry may only be a link to another.
    for key, data in pairs:
        if getattr(images := file.get(data), "ndim", 0) == 3:
            entries.setdefault(images.id, key.split("/")[1])
    listed = ", ".join(sorted(set(entries.values())))
    if entry is not None:
        pairs = [pair for pair in pairs if pair[0].startswith(f"/{entry.strip('/')}/")]
        if not pairs:
            raise ScanError(
                f"{path} has no scan in the entry {entry!a}. Give --entry one of: {listed}."
            )
    elif len(set(entries.values())) > 1:
        raise ScanError(f"{path} holds several scans. Give --entry one of: {listed}.")
    return pairs[0]


def _read_keyed(path: Path, file: Any, names: list[str], key_name: str, data_name: str) -> RawScan:
    detector = file[key_name.rpartition("/")[0] or "/"]
    if f"{key_name}_control" in names:  # The same keys, but -1 for alignment frames.
        key_name += "_control"
    frames, keys = frames_of(path, file, data_name), np.ravel(whole_dataset(file, key_name)[()])
    views = keys == _PROJECTION
    if len(keys) != frames.shape[0] or not views.any():
        raise ScanError(
            f"{key_name} has {len(keys)} keys, {views.sum()} of them projections, for "
            f"{frames.shape[0]} images. Each image needs one; repair the file."
        )
    flats, darks = (
        frames.picked(np.flatnonzero(keys == key)) if (keys == key).any() else None
        for key in (_FLAT, _DARK)
    )
    group, inside, _ = key_name.partition("/instrument/")
    if not inside:
        group = "/".join(key_name.split("/")[:-1][:2])
    setup = _setup(file[group or "/"], detector, views)
    scan = RawScan(
        f"NeXus, {data_name}",
        frames.picked(np.flatnonzero(views)),
        flats,
        darks,
        setup=setup,
        flat_times=np.cumsum(views)[keys == _FLAT],
    )
    for word in ANGLE_WORDS:
        for name in names:
            fits = is_named(name.removeprefix(group), word) and name.startswith(group + "/")
            if fits and getattr(file.get(name), "shape", None) == keys.shape:
                angles, unit = angles_in(file, name)
                if np.ptp(angles[views]) > 0:
                    words = f"{scan.read_as}, angles in {name}"
                    return replace(scan, read_as=words, angles=angles[views], angle_unit=unit)
    return scan


def read(path: Path, request: ReadRequest) -> RawScan | None:
    """Read the images that have keys, unless there are none or the user asks for others."""
    with reading(path), open_hdf5(path) as file:
        names = list(names_in(file))
        pairs = _keyed(names)
        if request.dataset:
            pairs = [pair for pair in pairs if pair[1] == "/" + request.dataset.strip("/")]
        elif request.entry or pairs:
            pairs = [_find_images(path, file, names, request.entry)]
        if not pairs:
            return None
        scan = _read_keyed(path, file, names, *pairs[0])
        return replace(scan, other_files=linked_files(file, names))
