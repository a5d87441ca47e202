"""DXchange, NXtomo, and other NeXus files with an image_key."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from .angles import unit_named_in
from .frames import Frames, Index, RawScan, ScanError, as_stack, reading

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_ANGLE_WORDS = ("rotation_angle", "theta", "angle", "rot", "omega")
_DEEPEST = 8


def _open(path: Path) -> Any:
    import h5py
    import hdf5plugin  # noqa: F401  Registers the compression filters of detectors.

    return h5py.File(path, "r")


def _load(path: Path, name: str, numbers: Array, index: Index) -> Array:
    chosen = numbers[index[0]]
    with reading(path), _open(path) as file:
        dataset = file[name]
        if dataset.ndim == 2:
            return dataset[index[1:]][None]
        # Runs of frames read far faster than a list of them.
        runs = np.split(chosen, np.flatnonzero(np.diff(chosen) != 1) + 1)
        return np.concatenate([dataset[run[0] : run[-1] + 1, index[1], index[2]] for run in runs])


def _sources(dataset: Any, name: str, depth: int = 0) -> list[Path]:
    """Follow a virtual dataset to its files; HDF5 would silently read a missing one as zeros."""
    found = []
    own = Path(dataset.file.filename)
    for source, inner in {(each.file_name, each.dset_name) for each in dataset.virtual_sources()}:
        places = [own] if source == "." else [own.parent / source, own.parent / Path(source).name]
        if (path := next((place for place in places if place.exists()), None)) is None:
            raise ScanError(f"{name} takes its values from {source}, which is missing. Restore it.")
        with _open(path) as file:
            if (values := file.get(inner)) is None:
                raise ScanError(
                    f"{name} takes its values from {inner} in {path}, which is missing. Restore it."
                )
            found += [path, Path(values.file.filename)]
            if values.is_virtual and depth < _DEEPEST:
                found += _sources(values, name, depth + 1)
    return found


def _dataset(file: Any, name: str) -> Any:
    """Return a dataset, or explain why its values cannot be had."""
    if (dataset := file.get(name)) is None:
        link = file.get(name, getlink=True)
        target = getattr(link, "filename", None) or getattr(link, "path", "nothing")
        raise ScanError(
            f"{name} in {file.filename} is a dangling link to {target}. Put that file where the "
            "link expects it, or beside the scan."
        )
    if dataset.is_virtual:
        _sources(dataset, name)
    elif dataset.size and not dataset.external:
        written = dataset.id.get_storage_size() > 0
        if written and dataset.chunks:
            grid = -(-np.array(dataset.shape) // dataset.chunks)
            written = dataset.id.get_num_chunks() >= grid.prod(dtype=float)
        if not written:
            raise ScanError(
                f"{name} in {file.filename} claims the shape {dataset.shape}, but not all of it "
                "was written. The scan is incomplete; export it again."
            )
    return dataset


def _frames(path: Path, file: Any, name: str, numbers: Array | None = None) -> Frames:
    dataset = _dataset(file, name)
    count, rows, columns = as_stack(path, dataset.shape, dataset.dtype)
    numbers = np.arange(count) if numbers is None else numbers
    files = (path, *(_sources(dataset, name) if dataset.is_virtual else ()))
    load = partial(_load, path.resolve(), name, numbers)
    packed = bool(dataset.chunks) and dataset.chunks[-2] > max(rows // 4, 32)
    return Frames((len(numbers), rows, columns), load, files, packed)


def _angles(file: Any, name: str) -> tuple[Array, str | None]:
    dataset = _dataset(file, name)
    return np.asarray(dataset[()], float).ravel(), unit_named_in(
        str(dataset.attrs.get("units", "")).replace("b'", "")
    )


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
    return RawScan(
        "DXchange", _exchange_frames(path, file, "/exchange/data"), flats, darks, *angles
    )


def _find_images(path: Path, file: Any, names: list[str], entry: str | None) -> tuple[str, str]:
    """Return the names of a NeXus scan's image_key and of its images."""
    pairs = [
        (name, f"{PurePosixPath(name).parent}/data")
        for name in names
        if name.endswith("/image_key")
    ]
    pairs = [(key, data) for key, data in pairs if data in names]
    if not pairs:
        raise ScanError(
            f"{path} has neither /exchange/data (DXchange) nor an image_key beside a dataset "
            "'data' (NeXus). Convert it to one of those, or to TIFF or .npy."
        )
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


def _read_nexus(path: Path, file: Any, names: list[str], entry: str | None) -> RawScan:
    key_name, data_name = _find_images(path, file, names, entry)
    if f"{key_name}_control" in names:  # The same keys, but -1 for alignment frames.
        key_name += "_control"
    count = len(_dataset(file, data_name))
    keys = np.asarray(_dataset(file, key_name)[()]).ravel()
    if len(keys) != count or not (keys == _PROJECTION).any():
        raise ScanError(
            f"{key_name} has {len(keys)} keys, {np.count_nonzero(keys == _PROJECTION)} of them "
            f"projections, for {count} images. Each image needs one; repair the file."
        )
    images, flats, darks = (
        _frames(path, file, data_name, np.flatnonzero(keys == key)) if (keys == key).any() else None
        for key in (_PROJECTION, _FLAT, _DARK)
    )
    assert images is not None
    group, inside, _ = key_name.partition("/instrument/")
    if not inside:
        group = "/".join(key_name.split("/")[:-1][:2])
    for word in _ANGLE_WORDS:
        for name in names:
            fits = word in name.removeprefix(group).lower() and name.startswith(group + "/")
            if fits and getattr(file.get(name), "shape", None) == (count,):
                angles, unit = _angles(file, name)
                if np.ptp(angles := angles[keys == _PROJECTION]) > 0:
                    return RawScan(
                        f"NeXus, {data_name}, angles in {name}", images, flats, darks, angles, unit
                    )
    return RawScan(f"NeXus, {data_name}", images, flats, darks)


def read_hdf5(path: Path, entry: str | None = None) -> RawScan:
    """Find the images, flats, darks and angles in a file."""
    with reading(path), _open(path) as file:
        names = list(_names(file))
        if "/exchange/data" in names and entry is None:
            scan = _read_dxchange(path, file, names)
        else:
            scan = _read_nexus(path, file, names, entry)
        members = (file.get(name) for name in names)
        linked = {Path(member.file.filename) for member in members if member is not None}
        return replace(scan, linked=tuple(linked))
