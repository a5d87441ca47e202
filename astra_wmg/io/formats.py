"""Open a scan by its extension; MRC and .npy, which are plain arrays, are read here."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array
from . import folders, hdf5, tiff
from .frames import Frames, Index, RawScan, ScanError, as_stack, reading
from .lab import bruker, nikon, zeiss

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")
_LAB_READERS = {".xtekct": nikon.read_xtekct, ".log": bruker.read_log, ".txrm": zeiss.read_txrm}
_IMOD_OFFSET, _IMOD_STAMP = 152, 1146047817


def _map_npy(path: Path) -> Array:
    """Map the array. This reader knows no pickles, whatever the file holds."""
    return np.lib.format.open_memmap(path, "r")


def _map_mrc(path: Path) -> Array:
    import mrcfile

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Older microscopes leave out the format's stamps.
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header = file.header
    shape, dtype = (
        mrcfile.utils.data_shape_from_header(header),
        mrcfile.utils.data_dtype_from_header(header),
    )
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_OFFSET)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:  # The bit for signed bytes.
        dtype = np.dtype(np.uint8)
    offset = header.nbytes + int(header.nsymbt)
    if (
        min(shape) < 1
        or offset + np.prod(shape, dtype=float) * dtype.itemsize > path.stat().st_size
    ):
        raise ValueError(f"its header claims the shape {shape}, which the file cannot hold")
    return np.memmap(path, dtype, "r", offset, shape)


def _load(mapper: Callable[[Path], Array], path: Path, index: Index) -> Array:
    with reading(path):
        array = mapper(path)
        return np.array(array.reshape(-1, *array.shape[-2:])[index])


def _mapped_frames(mapper: Callable[[Path], Array], path: Path) -> Frames:
    with reading(path):
        array = mapper(path)
    load = partial(_load, mapper, path.resolve())
    return Frames(as_stack(path, array.shape, array.dtype), load, (path,))


def _files_of(paths: Sequence[Path]) -> list[Path]:
    return [file for path in paths for file in (tiff.files_in(path) if path.is_dir() else [path])]


def open_scan(path: Path, references: Sequence[Path] = (), entry: str | None = None) -> RawScan:
    """Read the headers of a scan, and none of its images.

    `references` are flats and darks that the user named, and `entry` is that of a NeXus file.
    """
    if not path.exists():
        raise ScanError(f"{path} does not exist. Check the name.")
    suffix = path.suffix.lower()
    if entry is not None and suffix not in HDF5_SUFFIXES:
        raise ScanError(f"--entry belongs to NeXus files, and {path} is none. Leave it out.")
    if path.is_dir():
        return folders.read_folder(path, {file.resolve() for file in _files_of(references)})
    if suffix in HDF5_SUFFIXES:
        return hdf5.read_hdf5(path, entry)
    if suffix in _LAB_READERS:
        return _LAB_READERS[suffix](path)
    if suffix in tiff.SUFFIXES:
        return RawScan("TIFF", tiff.tiff_frames([path]))
    if suffix == ".npy":
        return RawScan("NumPy", _mapped_frames(_map_npy, path))
    if suffix in MRC_SUFFIXES:
        lists = (path.with_suffix(ending) for ending in (".tlt", ".rawtlt"))
        angle_file = next((name for name in lists if name.is_file()), None)
        return RawScan("MRC", _mapped_frames(_map_mrc, path), angle_file=angle_file)
    known = ", ".join((*HDF5_SUFFIXES, *tiff.SUFFIXES, *MRC_SUFFIXES, ".npy", *_LAB_READERS))
    raise ScanError(f"Cannot read {path}: its extension is none of {known}. Convert it to one.")


def files_of_scan(scan: RawScan, references: Sequence[Path]) -> list[Path]:
    """Return every file that a scan and the user's flats and darks are read from."""
    inner = (open_scan(path).files for path in references if path.suffix.lower() in HDF5_SUFFIXES)
    return [*scan.files, *_files_of(references), *(path for files in inner for path in files)]


def open_references(paths: Sequence[Path]) -> Frames:
    """Open flats or darks: TIFF files or folders, or one file of any format."""
    if len(paths) == 1 and not paths[0].is_dir():
        return open_scan(paths[0]).images
    files = _files_of(paths)
    if not files:
        raise ScanError(f"{paths[0]} holds no TIFF files. Name the flats or darks themselves.")
    return tiff.tiff_frames(files)
