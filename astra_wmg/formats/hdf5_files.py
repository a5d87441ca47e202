"""What the formats that are stored in HDF5 share: names, frames, numbers and their units.

A dataset that is missing, moved or unwritten would silently read as zeros, so it is refused.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.notes import say
from ..runtime.vectors import Array
from .angle_files import unit_named_in
from .frames import Frames, Index, as_stack
from .lengths import millimetres_in
from .messages import ScanError, reading

# Links between groups, and between virtual datasets, may form a loop. They are followed this far.
_DEEPEST = 8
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
    if dataset.is_virtual:
        return _virtual_sources(dataset, depth) if depth < _DEEPEST and dataset.ndim else []
    if dataset.size and not dataset.external:
        written = dataset.id.get_storage_size() > 0
        if written and dataset.chunks:
            grid = -(-np.array(dataset.shape) // dataset.chunks)
            written = dataset.id.get_num_chunks() >= grid.prod(dtype=float)
        if not written:
            raise _incomplete(dataset)
    return []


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


def names_in(group: Any, prefix: str = "") -> Iterator[str]:
    """List every path, through links too; h5py's own walk skips them."""
    for key in group:
        yield f"{prefix}/{key}"
        member = group.get(key)
        if hasattr(member, "keys") and prefix.count("/") < _DEEPEST:
            yield from names_in(member, f"{prefix}/{key}")


def linked_files(file: Any, names: Iterable[str]) -> tuple[Path, ...]:
    """Return the files in which the members with some names are stored."""
    members = (file.get(name) for name in names)
    return tuple(sorted({Path(each.file.filename) for each in members if each is not None}))


def _text(value: Any) -> str:
    """Return an attribute as text, however it was stored."""
    value = np.ravel(value)[0] if np.size(value) else ""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def numbers_in(dataset: Any) -> Array | None:
    """Return the values of a dataset, if it exists and they are finite numbers."""
    if getattr(dataset, "dtype", np.dtype("O")).kind not in "buif" or not dataset.size:
        return None
    values = np.asarray(dataset[()], float).ravel()
    return values if np.isfinite(values).all() else None


def lengths_in(dataset: Any) -> Array | None:
    """Return some lengths in mm, if they are numbers with a known unit."""
    if (values := numbers_in(dataset)) is None:
        return None
    unit = _text(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).strip().lower()
    if factor := millimetres_in(unit):
        return values * factor
    if values.any():
        say("unused", f"{dataset.name} is not used, since its unit {unit!a} is no known length.")
    return None


def first_length(datasets: Iterable[Any]) -> float | None:
    """Return in mm the first length above 0 that any of some datasets gives."""
    sizes = map(lengths_in, datasets)
    return next((float(each[0]) for each in sizes if each is not None and each[0] > 0), None)


def angles_in(file: Any, name: str) -> tuple[Array, str | None]:
    """Return the angles in a dataset, and their unit if it names one."""
    dataset = whole_dataset(file, name)
    unit = unit_named_in(_text(dataset.attrs.get("units", "")))
    return np.asarray(dataset[()], float).ravel(), unit
