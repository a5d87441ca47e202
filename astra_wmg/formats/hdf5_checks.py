"""Refuse HDF5 datasets that would silently read as zeros: missing, moved or unwritten ones."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .frames import ScanError

_DEEPEST = 8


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
            found += [path, Path(values.file.filename), *sources(values, depth + 1)]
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


def sources(dataset: Any, depth: int = 0) -> list[Path]:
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
    sources(dataset)
    return dataset
