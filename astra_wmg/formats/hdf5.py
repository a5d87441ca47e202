"""DXchange, NXtomo, other NeXus files with an image_key, and any array in an HDF5 file."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from .angles import unit_named_in
from .datasets import ANGLE_WORDS, angle_names, choose_dataset, is_named
from .frames import Frames, Index, RawScan, ScanError, as_stack, reading
from .hdf5_checks import open_hdf5, sources, whole_dataset
from .nexus_setup import exchange_setup, nexus_setup, text_of

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_DEEPEST = 8


def _load(path: Path, name: str, index: Index) -> Array:
    with reading(path), open_hdf5(path) as file:
        dataset = file[name]
        return dataset[index[1:]][None] if dataset.ndim == 2 else dataset[index]


def _frames(path: Path, file: Any, name: str) -> Frames:
    dataset = whole_dataset(file, name)
    shape = as_stack(path, dataset.shape, dataset.dtype)
    packed = bool(dataset.chunks) and dataset.chunks[-2] > max(shape[1] // 4, 32)
    return Frames(shape, partial(_load, path.resolve(), name), (path, *sources(dataset)), packed)


def _angles(file: Any, name: str) -> tuple[Array, str | None]:
    dataset = whole_dataset(file, name)
    unit = unit_named_in(text_of(dataset.attrs.get("units", "")))
    return np.asarray(dataset[()], float).ravel(), unit


def _names(group: Any, prefix: str = "") -> Iterator[str]:
    """List every path, through links too; h5py's own walk skips them."""
    for key in group:
        yield f"{prefix}/{key}"
        member = group.get(key)
        if hasattr(member, "keys") and prefix.count("/") < _DEEPEST:
            yield from _names(member, f"{prefix}/{key}")


def _exchange_frames(path: Path, file: Any, name: str) -> Frames:
    """Return a DXchange dataset as (angle, y, x), whatever order its `axes` attribute gives."""
    frames, stated = _frames(path, file, name), file[name].attrs.get("axes")
    if stated is None:
        return frames
    words = [w.decode() if isinstance(w, bytes) else str(w) for w in np.ravel(stated)]
    axes = [word.strip().lower() for word in re.split("[:,]", ":".join(words))]
    order = [{"y": 1, "x": 2}.get(axis, 0) for axis in axes]
    if len(order) == file[name].ndim == 2:  # The missing axis was put first.
        order = [*{0, 1, 2} - set(order), *order]
    if sorted(order) != [0, 1, 2]:
        raise ScanError(
            f"{name} in {path} has the axes {':'.join(axes)!a}, not theta, y and x. "
            "Repair that attribute."
        )
    for place in range(2):
        other = order.index(place)
        frames, order[other] = frames.swapped(place, other), order[place]
        order[place] = place
    return frames


def _read_dxchange(path: Path, file: Any, names: list[str]) -> RawScan:
    flats, darks = (
        _exchange_frames(path, file, name) if name in names else None
        for name in ("/exchange/data_white", "/exchange/data_dark")
    )
    angles = _angles(file, "/exchange/theta") if "/exchange/theta" in names else (None, None)
    images, setup = _exchange_frames(path, file, "/exchange/data"), exchange_setup(file)
    return RawScan("DXchange", images, flats, darks, angles[0], angles[1], setup=setup)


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


def _read_nexus(path: Path, file: Any, names: list[str], key_name: str, data_name: str) -> RawScan:
    detector = file[key_name.rpartition("/")[0] or "/"]
    if f"{key_name}_control" in names:  # The same keys, but -1 for alignment frames.
        key_name += "_control"
    frames, keys = _frames(path, file, data_name), np.ravel(whole_dataset(file, key_name)[()])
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
    setup = nexus_setup(file[group or "/"], detector, views)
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
                angles, unit = _angles(file, name)
                if np.ptp(angles[views]) > 0:
                    kind = f"{scan.kind}, angles in {name}"
                    return replace(scan, kind=kind, angles=angles[views], angle_unit=unit)
    return scan


def _read_plain(path: Path, file: Any, names: list[str], dataset: str | None) -> RawScan:
    """Read an array that has no keys. MATLAB stores its axes in reverse."""
    members = ((name, file.get(name)) for name in names)
    shapes = {
        name: each.shape or ()
        for name, each in members
        if getattr(each, "dtype", np.dtype("O")).kind in "uif"
    }
    name = choose_dataset(path, shapes, dataset)
    images = _frames(path, file, name)
    if "MATLAB_class" in file[name].attrs:
        images = images.swapped(3 - len(shapes[name]), 2)
    scan = RawScan(f"HDF5, {name}", images, bare=True)
    for listed in angle_names(shapes, name):
        angles, unit = _angles(file, listed)
        if np.ptp(angles) > 0:
            kind = f"{scan.kind}, angles in {listed}"
            return replace(scan, kind=kind, angles=angles, angle_unit=unit)
    return scan


def read_hdf5(path: Path, entry: str | None = None, dataset: str | None = None) -> RawScan:
    """Find the images, flats, darks and angles in a file."""
    with reading(path), open_hdf5(path) as file:
        names, wanted = list(_names(file)), dataset and "/" + dataset.strip("/")
        keys = [key for key, data in _keyed(names) if data == wanted]
        if "/exchange/data" in names and entry is None and wanted in (None, "/exchange/data"):
            scan = _read_dxchange(path, file, names)
        elif wanted and keys:
            scan = _read_nexus(path, file, names, keys[0], wanted)
        elif not wanted and (entry or _keyed(names)):
            scan = _read_nexus(path, file, names, *_find_images(path, file, names, entry))
        else:
            scan = _read_plain(path, file, names, dataset)
        members = (file.get(name) for name in names)
        linked = {Path(member.file.filename) for member in members if member is not None}
        return replace(scan, linked=tuple(linked))
