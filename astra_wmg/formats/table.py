"""Open a scan by its extension; MRC and .npy, which are plain arrays, are read here."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.vectors import Array
from . import folders, hdf5, matlab, pictures, tiff
from .description import Description
from .frames import Frames, Index, RawScan, ScanError, as_stack, reading
from .image_files import files_in, image_frames
from .lab import bruker, nikon, zeiss

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")
_LAB_READERS = {".xtekct": nikon.read_xtekct, ".log": bruker.read_log, ".txrm": zeiss.read_txrm}
_IMOD_OFFSET, _IMOD_STAMP = 152, 1146047817


def _map_npy(path: Path) -> Array:
    """Map the array. This reader knows no pickles, whatever the file holds."""
    return np.lib.format.open_memmap(path, "r")


def _mrc_header(path: Path) -> Any:
    import mrcfile

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Older microscopes leave out the format's stamps.
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            return file.header


def _mrc_pixel(path: Path) -> float | None:
    """Return a pixel's size in mm. Writers that do not know it give 0 or 1 angstrom."""
    header = _mrc_header(path)
    size = float(header.cella.x) / (int(header.mx) or int(header.nx))
    return size * 1e-7 if 0 < size < np.inf and size != 1 else None


def _map_mrc(path: Path) -> Array:
    import mrcfile

    header = _mrc_header(path)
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
    return [file for path in paths for file in (files_in(path) if path.is_dir() else [path])]


def open_scan(
    path: Path,
    references: Sequence[Path] = (),
    entry: str | None = None,
    dataset: str | None = None,
) -> RawScan:
    """Read the headers of a scan, and none of its images.

    `references` are flats and darks that the user named, `entry` is that of a NeXus file, and
    `dataset` the name of the images.
    """
    if not path.exists():
        raise ScanError(f"{path} does not exist. Check the name.")
    suffix = path.suffix.lower()
    if entry is not None and suffix not in HDF5_SUFFIXES:
        raise ScanError(f"--entry belongs to NeXus files, and {path} is none. Leave it out.")
    if dataset is not None and suffix not in (*HDF5_SUFFIXES, ".mat"):
        raise ScanError(
            f"--dataset belongs to HDF5 and MAT files, and {path} is none. Leave it out."
        )
    if path.is_dir():
        return folders.read_folder(path, {file.resolve() for file in _files_of(references)})
    if suffix == ".mat":
        with path.open("rb") as file:
            if not file.read(10).startswith(b"MATLAB 7.3"):
                return matlab.read_mat(path, dataset)
    if suffix in (*HDF5_SUFFIXES, ".mat"):
        return hdf5.read_hdf5(path, entry, dataset)
    if suffix in pictures.SUFFIXES:
        return RawScan("picture", pictures.picture_frames([path]))
    if suffix in _LAB_READERS:
        return _LAB_READERS[suffix](path)
    if suffix in tiff.SUFFIXES:
        return RawScan(
            "TIFF",
            tiff.tiff_frames([path]),
            setup=Description(pixel_size=tiff.stated_pixel_size(path)),
        )
    if suffix == ".npy":
        return RawScan("NumPy", _mapped_frames(_map_npy, path), bare=True)
    if suffix in MRC_SUFFIXES:
        lists = map(path.with_suffix, (".tlt", ".rawtlt", f"{path.suffix}.mdoc", ".mdoc"))
        angle_file = next((name for name in lists if name.is_file()), None)
        images, setup = (
            _mapped_frames(_map_mrc, path),
            Description(header_size=_mrc_pixel(path), tilt_series=True),
        )
        return RawScan("MRC", images, angle_file=angle_file, setup=setup)
    endings = *HDF5_SUFFIXES, ".mat", *tiff.SUFFIXES, *pictures.SUFFIXES, *MRC_SUFFIXES, ".npy"
    known = ", ".join((*endings, *_LAB_READERS))
    raise ScanError(f"Cannot read {path}: its extension is none of {known}. Convert it to one.")


def files_of_scan(scan: RawScan, references: Sequence[Path]) -> list[Path]:
    """Return every file that a scan and the user's flats and darks are read from."""
    inner = (open_scan(path).files for path in references if path.suffix.lower() in HDF5_SUFFIXES)
    return [*scan.files, *_files_of(references), *(path for files in inner for path in files)]


def open_references(paths: Sequence[Path]) -> Frames:
    """Open flats or darks: images, .xrm files or folders of images, or one file of any format."""
    if all(path.suffix.lower() == ".xrm" for path in paths):
        return zeiss.read_references(paths)
    if len(paths) == 1 and not paths[0].is_dir():
        return open_scan(paths[0]).images
    files = _files_of(paths)
    if not files:
        raise ScanError(f"{paths[0]} holds no images. Name the flats or darks themselves.")
    return image_frames(files)
