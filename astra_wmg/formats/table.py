"""The one table of formats, and the choice of its row for a file that is read or written."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from . import dxchange, folders, hdf5, mat, mrc, nexus, nikon, npy, pictures, skyscan, tiff, xradia
from .base import FOLDER, Format, ReadRequest, Series, Writer
from .description import RawScan
from .frames import Frames, joined
from .image_files import files_in
from .messages import ScanError

# Rows that share an extension are tried from the top.
FORMATS = [
    Format("TIFF", tiff.SUFFIXES, tiff.read, series=tiff.SERIES, writer=tiff.WRITER),
    Format("PNG, JPEG", pictures.SUFFIXES, pictures.read, series=pictures.SERIES),
    Format("a folder of images", (FOLDER,), folders.read),
    Format("DXchange", hdf5.SUFFIXES, dxchange.read, takes=("dataset",)),
    Format("NeXus", hdf5.SUFFIXES, nexus.read, takes=("entry", "dataset")),
    Format("HDF5", hdf5.SUFFIXES, hdf5.read, takes=("dataset",), writer=hdf5.WRITER),
    Format("MAT", (".mat",), mat.read, takes=("dataset",)),
    Format("MRC", mrc.SUFFIXES, mrc.read, writer=mrc.WRITER),
    Format("NumPy", npy.SUFFIXES, npy.read, writer=npy.WRITER),
    Format("Nikon .xtekct", (".xtekct",), nikon.read),
    Format("SkyScan .log", (".log",), skyscan.read),
    Format("Xradia .txrm", (".txrm",), xradia.read),
    Format("Xradia .xrm", (".xrm",), xradia.read_reference),
]


def _one_of(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} or {last}" if others else last


def formats_read(option: str | None = None) -> str:
    """Name the formats that are read, or those of them that take an option."""
    return _one_of(each.name for each in FORMATS if option in (None, *each.takes))


def extensions_written() -> str:
    """Name the usual extension of each format that is written."""
    return _one_of(each.writer.suffixes[0] for each in FORMATS if each.writer)


def writer_for(path: Path) -> Writer:
    """Return the writer that the extension asks for."""
    for each in FORMATS:
        if each.writer and path.suffix.lower() in each.writer.suffixes:
            return each.writer
    raise ValueError(f"Cannot write {path}. Use the extension {extensions_written()}.")


def default_output(scan: Path) -> Path:
    """Return the name of a scan's volume in the working folder, if the user gives none."""
    return Path(f"{scan.resolve().stem}-wmg{tiff.SUFFIXES[0]}")


def _series() -> dict[str, Series]:
    return {suffix: each.series for each in FORMATS if each.series for suffix in each.suffixes}


def _files_of(paths: Sequence[Path]) -> list[Path]:
    groups = (files_in(path, _series()) if path.is_dir() else [path] for path in paths)
    return [file for group in groups for file in group]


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
    suffix = FOLDER if path.is_dir() else path.suffix.lower()
    rows = [each for each in FORMATS if suffix in each.suffixes]
    for option, value in (("entry", entry), ("dataset", dataset)):
        if value is not None and not any(option in each.takes for each in rows):
            raise ScanError(
                f"--{option} belongs to {formats_read(option)} files, and {path} is none. "
                "Leave it out."
            )
    request = ReadRequest(
        entry, dataset, {file.resolve() for file in _files_of(references)}, _series()
    )
    for each in rows:
        if scan := each.read(path, request):
            return replace(scan, other_files=(path,) * path.is_file() + scan.other_files)
    known = dict.fromkeys(name for each in FORMATS for name in each.suffixes if name != FOLDER)
    raise ScanError(
        f"Cannot read {path}: its extension is none of {', '.join(known)}. Convert it to one."
    )


def open_references(paths: Sequence[Path]) -> Frames:
    """Open flats or darks: files of any format, or folders of images."""
    if not (files := _files_of(paths)):
        raise ScanError(f"{paths[0]} holds no images. Name the flats or darks themselves.")
    if files[0].is_file() and (series := _series().get(files[0].suffix.lower())):
        return series.frames(files)
    stacks = [replace((scan := open_scan(file)).images, files=scan.files) for file in files]
    return joined(stacks) if len(stacks) > 1 else stacks[0]
