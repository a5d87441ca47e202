"""The one table of formats, and the choice of its row for a file that is read or written."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from . import (
    dxchange,
    fits,
    folders,
    hdf5,
    mat,
    mrc,
    nexus,
    nikon,
    npy,
    nrrd,
    pictures,
    skyscan,
    tiff,
    xradia,
)
from . import raw as headerless
from .base import FOLDER, Format, ReadRequest, Series, Writer
from .description import RawScan
from .frames import Frames, joined
from .image_files import extensions_in, files_in, folders_in
from .messages import ScanError
from .raw import RawLayout

# Rows that share an extension are tried from the top.
FORMATS = [
    Format("TIFF", tiff.SUFFIXES, tiff.read, series=tiff.SERIES, writer=tiff.WRITER),
    Format("PNG, JPEG", pictures.SUFFIXES, pictures.read, series=pictures.SERIES),
    Format("FITS", fits.SUFFIXES, fits.read, series=fits.SERIES),
    Format("a folder of images", (FOLDER,), folders.read),
    Format("DXchange", hdf5.SUFFIXES, dxchange.read, takes=("dataset",)),
    Format("NeXus", hdf5.SUFFIXES, nexus.read, takes=("entry", "dataset")),
    Format("HDF5", hdf5.SUFFIXES, hdf5.read, takes=("dataset",), writer=hdf5.WRITER),
    Format("MAT", (".mat",), mat.read, takes=("dataset",)),
    Format("MRC", mrc.SUFFIXES, mrc.read, writer=mrc.WRITER),
    Format("NumPy", npy.SUFFIXES, npy.read, writer=npy.WRITER),
    Format("NRRD", nrrd.SUFFIXES, None, writer=nrrd.WRITER),
    Format("Nikon .xtekct", (".xtekct",), nikon.read),
    Format("SkyScan .log", (".log",), skyscan.read),
    Format("Xradia .txrm", (".txrm",), xradia.read),
    Format("Xradia .xrm", (".xrm",), xradia.read_reference),
]
# A volume that is to be converted is first written in this format.
SCRATCH_WRITER = npy.WRITER


def _one_of(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} or {last}" if others else last


def formats_read(option: str | None = None) -> str:
    """Name the formats that are read, or those of them that take an option."""
    return _one_of(each.name for each in FORMATS if each.read and option in (None, *each.takes))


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


def _with_raw(raw: RawLayout | None, paths: Iterable[Path]) -> dict[str, Series]:
    """Return the series, with files without a header if the user has described those."""
    if raw is None:
        return _series()
    places = (place for path in paths if path.is_dir() for place in (path, *folders_in(path)))
    commonest = Counter(each for place in places for each in extensions_in(place)).most_common(1)
    suffixes = (*headerless.SUFFIXES, *(suffix for suffix, _ in commonest))
    return dict.fromkeys(suffixes, raw.series) | _series()


def _files_of(paths: Sequence[Path], series: Mapping[str, Series]) -> list[Path]:
    groups = (files_in(path, series) if path.is_dir() else [path] for path in paths)
    return [file for group in groups for file in group]


def _rows(path: Path) -> list[Format]:
    suffix = FOLDER if path.is_dir() else path.suffix.lower()
    return [each for each in FORMATS if each.read and suffix in each.suffixes]


def _opened(path: Path, request: ReadRequest, raw: RawLayout | None) -> RawScan:
    if not path.exists():
        raise ScanError(f"{path} does not exist. Check the name.")
    rows = _rows(path)
    for option, value in (("entry", request.entry), ("dataset", request.dataset)):
        if value is not None and not any(option in each.takes for each in rows):
            raise ScanError(
                f"--{option} belongs to {formats_read(option)} files, and {path} is none. "
                "Leave it out."
            )
    if raw and path.is_file():
        return RawScan("raw images", raw.frames([path]), setup=raw.series.describe(path))
    for each in rows:
        if each.read and (scan := each.read(path, request)):
            return replace(scan, other_files=(path,) * path.is_file() + scan.other_files)
    known = dict.fromkeys(
        name for each in FORMATS if each.read for name in each.suffixes if name != FOLDER
    )
    raise ScanError(
        f"Cannot read {path}: its extension is none of {', '.join(known)}. Convert it to one, or "
        "give --raw if its images have no header."
    )


def open_scan(
    path: Path,
    references: Sequence[Path] = (),
    entry: str | None = None,
    dataset: str | None = None,
    angle_file: Path | None = None,
    raw: RawLayout | None = None,
) -> RawScan:
    """Read the headers of a scan, and none of its images.

    `references` are flats and darks that the user named, and `angle_file` the list of angles.
    `entry` is that of a NeXus file, and `dataset` the name of the images.
    """
    series = _with_raw(raw, [path])
    taken = {file.resolve() for file in _files_of(references, series)}
    return _opened(path, ReadRequest(entry, dataset, taken, series, angle_file), raw)


def _references_in(path: Path, role: str, request: ReadRequest, raw: RawLayout | None) -> Frames:
    """Return the frames that a file marks as flats or darks, or all if it marks none."""
    scan = _opened(path, request, None if _rows(path) else raw)
    marked = {"flats": scan.flats, "darks": scan.darks}
    # Views that turn are those of a sample, and not of the open beam.
    turns = (
        scan.angles is not None
        and len(scan.angles) == scan.images.shape[0]
        and np.ptp(scan.angles) > 0
    )
    if not marked[role] and (turns or scan.setup.is_our_volume or (scan.flats and role == "darks")):
        raise ScanError(
            f"{path} holds a scan or a volume, and no images that are marked as {role}. Name a "
            f"file with only the {role}."
        )
    return replace(marked[role] or scan.images, files=scan.files)


def open_references(
    paths: Sequence[Path], role: str = "flats", raw: RawLayout | None = None
) -> Frames:
    """Open 'flats' or 'darks': files of any format, or folders of images."""
    series = _with_raw(raw, paths)
    if not (files := _files_of(paths, series)):
        raise ScanError(f"{paths[0]} holds no images. Name the {role} themselves.")
    if missing := [file for file in files if not file.exists()]:
        raise ScanError(f"{missing[0]} does not exist. Check the name.")
    if len(files) > 1 and (kind := series.get(files[0].suffix.lower())):
        return kind.frames(files)
    request = ReadRequest(None, None, (), series, for_references=True)
    stacks = [_references_in(file, role, request, raw) for file in files]
    return joined(stacks) if len(stacks) > 1 else stacks[0]
