"""What the formats that are stored in HDF5 share: names, frames, numbers and their units.

A dataset that is missing, moved or unwritten would silently read as zeros, so it is refused.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..runtime.notes import say
from ..runtime.vectors import Array
from .angle_files import unit_named_in
from .frames import Frames, Index, as_stack
from .lengths import millimetres_in
from .messages import ScanError, reading

# Groups, and virtual datasets, may lie this deep within each other. NeXus files have under ten.
_DEEPEST = 32
# A file may have this many members, which take some seconds to list.
_MOST_MEMBERS = 100_000
# The smallest and the largest pixel of any scanner, in mm, and the range of its X-rays, in keV.
_PIXELS = (1e-6, 10)
_X_RAYS = (0.1, 1e4)
_KILOVOLTS = {"kev": 1.0, "ev": 1e-3, "j": 1 / (scipy.constants.kilo * scipy.constants.e)}
# A chunk of up to this many rows is cheap to decode for the sake of one of them.
_FEW_ROWS = 32


def open_hdf5(path: Path) -> Any:
    """Open a file for reading."""
    import h5py
    import hdf5plugin  # noqa: F401  Registers the compression filters of detectors.

    return h5py.File(path, "r")


def _incomplete(dataset: Any) -> ScanError:
    return ScanError(
        f"{dataset.name} in {dataset.file.filename} claims the shape {dataset.shape}, but not all "
        "of it was written. The scan is incomplete; export it again."
    )


def _source_file(dataset: Any, source: str) -> Path:
    """Look where HDF5 does: it drops the folders only from a name that is absolute."""
    own, name = Path(dataset.file.filename), Path(source)
    places = [name, own.parent / name.name] if name.is_absolute() else [own.parent / name, name]
    if path := own if source == "." else next(filter(Path.exists, places), None):
        return path
    raise ScanError(f"{dataset.name} takes its values from {source}, which is missing. Restore it.")


def _virtual_sources(dataset: Any, depth: int) -> list[Path]:
    found, mapped = [], np.zeros(dataset.shape[:1], bool)
    needs: dict[tuple[str, str], list[Any]] = {}
    for each in dataset.virtual_sources():
        needs.setdefault((each.file_name, each.dset_name), []).append(each)
    for (source, inner), mappings in needs.items():
        with open_hdf5(path := _source_file(dataset, source)) as file:
            if (values := file.get(inner)) is None:
                raise ScanError(
                    f"{dataset.name} takes its values from {inner} in {path}, which is missing. "
                    "Restore it."
                )
            found += [path, Path(values.file.filename), *_sources(values, depth + 1)]
            for each in mappings:
                first, last, short = (0,), dataset.shape, False
                with suppress(ValueError, RuntimeError):  # One without an end has no bounds.
                    first, last = each.vspace.get_select_bounds()
                    short = each.vspace.get_select_npoints() > values.size
                    if each.src_space.shape and len(each.src_space.shape) == values.ndim:
                        reach = each.src_space.get_select_bounds()[1]
                        short |= bool(np.greater_equal(reach, values.shape).any())
                if short:
                    raise _incomplete(dataset)
                mapped[first[0] : last[0] + 1] = True
    if not mapped.all():  # Gaps within an image are those between a detector's modules.
        raise _incomplete(dataset)
    return found


def _sources(dataset: Any, depth: int = 0) -> list[Path]:
    """Check that all values of a dataset exist, and return the other files that hold them."""
    if depth > _DEEPEST:
        raise ScanError(
            f"{dataset.name} takes its values from itself, in a circle. Repair the file."
        )
    if dataset.is_virtual:
        return _virtual_sources(dataset, depth) if dataset.ndim else []
    if dataset.size and not dataset.external:
        written = dataset.id.get_storage_size() > 0
        if written and dataset.chunks:
            grid = -(-np.array(dataset.shape) // dataset.chunks)
            written = dataset.id.get_num_chunks() >= grid.prod(dtype=float)
        if not written:
            raise _incomplete(dataset)
    return [Path(name) for name, *_ in dataset.external or ()]


def whole_dataset(file: Any, name: str) -> Any:
    """Return a dataset, or explain why its values cannot be had."""
    if (dataset := file.get(name)) is None:
        link = file.get(name, getlink=True)
        target = getattr(link, "filename", None) or getattr(link, "path", "nothing")
        raise ScanError(
            f"{name} in {file.filename} is a dangling link to {target}. Put that file where the "
            "link expects it, or beside the scan."
        )
    _sources(dataset)
    return dataset


def _load(path: Path, name: str, index: Index) -> Array:
    with reading(path), open_hdf5(path) as file:
        dataset = file[name]
        return dataset[index[1:]][None] if dataset.ndim == 2 else dataset[index]


def frames_of(path: Path, file: Any, name: str) -> Frames:
    """Return the images of a dataset."""
    dataset = whole_dataset(file, name)
    shape = as_stack(path, dataset.shape, dataset.dtype)
    packed = bool(dataset.chunks) and dataset.chunks[-2] > max(shape[1] // 4, _FEW_ROWS)
    return Frames(shape, partial(_load, path.resolve(), name), (path, *_sources(dataset)), packed)


def member_of(group: Any, name: str) -> Any:
    """Return a member, or None if it is missing or its link leads nowhere or in a circle."""
    with suppress(RuntimeError):
        return group.get(name)


def names_in(root: Any, name: str = "") -> Iterator[str]:
    """List every member once for each name in its group, also behind links, which h5py skips.

    A group is entered once, under its own name if it has one, so links may lead back up.
    """
    import h5py

    seen, count = set(), 0
    direct, linked = deque([(name, root)]), deque[tuple[str, Any]]()
    while direct or linked:
        prefix, group = (direct or linked).popleft()
        if group.id in seen:
            continue
        seen.add(group.id)
        if (count := count + len(group)) > _MOST_MEMBERS or prefix.count("/") > _DEEPEST:
            raise ScanError(
                f"{root.file.filename} has over {_MOST_MEMBERS} members, or groups over {_DEEPEST} "
                "deep, which is the limit. Copy the scan's own datasets to a new file."
            )
        for key in group:
            yield f"{prefix}/{key}"
            if isinstance(member := member_of(group, key), h5py.Group):
                is_own = isinstance(group.get(key, getlink=True), h5py.HardLink)
                (direct if is_own else linked).append((f"{prefix}/{key}", member))


def linked_files(file: Any, names: Iterable[str]) -> tuple[Path, ...]:
    """Return the files in which the members with some names are stored."""
    members = (member_of(file, name) for name in names)
    return tuple(map(Path, sorted({each.file.filename for each in members if each is not None})))


def text_in(value: Any) -> str:
    """Return an attribute as text, however it was stored."""
    value = np.ravel(value)[0] if np.size(value) else ""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def numbers_in(dataset: Any) -> Array | None:
    """Return the values of a dataset, if it exists and they are finite numbers."""
    if getattr(dataset, "dtype", np.dtype("O")).kind not in "buif" or not dataset.size:
        return None
    values = np.asarray(dataset[()], float).ravel()
    return values if np.isfinite(values).all() else None


def unit_of(dataset: Any) -> str:
    """Return the name of a dataset's unit in lower case, or nothing."""
    return text_in(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).strip().lower()


def lengths_in(dataset: Any, usual: str = "") -> Array | None:
    """Return some lengths in mm, if they are numbers with a known unit, or else a `usual` one."""
    if (values := numbers_in(dataset)) is None:
        return None
    if factor := millimetres_in(unit := unit_of(dataset) or usual):
        return values * factor
    if values.any():
        say("unused", f"{dataset.name} is not used, since its unit {unit!a} is no known length.")
    return None


def length_in(dataset: Any, usual: str) -> float | None:
    """Return a distance in mm, whichever its sign, unless it is 0."""
    lengths = lengths_in(dataset, usual)
    return None if lengths is None else abs(float(lengths[0])) or None


def first_pixel(datasets: Iterable[Any], usual: str) -> float | None:
    """Return the first size of a pixel that is given. Without a unit it must be a likely one."""
    for dataset in datasets:
        if size := length_in(dataset, usual):
            if unit_of(dataset) or _PIXELS[0] <= size <= _PIXELS[1]:
                return size
            say(
                "unused",
                f"{dataset.name} is not used, since it has no unit and is no pixel in {usual}.",
            )
    return None


def first_energy(datasets: Iterable[Any], usual: str) -> float | None:
    """Return in keV the first energy of X-rays that any of some datasets gives."""
    for dataset in datasets:
        if (values := numbers_in(dataset)) is not None:
            energy = float(values[0]) * _KILOVOLTS.get(unit_of(dataset) or usual, 0)
            if _X_RAYS[0] < energy < _X_RAYS[1]:
                return energy
    return None


def angles_in(file: Any, name: str) -> tuple[Array, str | None]:
    """Return the angles in a dataset, and their unit if it names one."""
    dataset = whole_dataset(file, name)
    unit = unit_named_in(unit_of(dataset))
    return np.asarray(dataset[()], float).ravel(), unit
