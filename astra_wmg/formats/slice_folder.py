"""A volume as a folder with one TIFF for each slice, which any viewer reads at any size."""

import re
from collections.abc import Callable
from pathlib import Path

from ..runtime.vectors import Array
from . import tiff
from .base import Layout, Record
from .output import VolumeFile

_NAME = re.compile(rf"slice_\d{{5,}}{re.escape(tiff.SUFFIXES[0])}")


def slice_name(number: int) -> str:
    """Return the name of a slice's file."""
    return f"slice_{number:05}{tiff.SUFFIXES[0]}"


def slices_in(folder: Path) -> list[Path]:
    """Return the files of a folder that are named as its slices would be."""
    names = folder.iterdir() if folder.is_dir() else ()
    return sorted(path for path in names if _NAME.fullmatch(path.name))


def needs_a_folder(layout: Layout) -> bool:
    """Say whether one TIFF would be so large that some viewers see only its first slice."""
    return tiff.is_large(layout)


def write_slices(
    folder: Path, layout: Layout, values: Callable[[int], Array], record: Record
) -> None:
    """Write each slice, with the voxel size and the record, into a folder."""
    one = layout._replace(shape=(1, *layout.shape[1:]), flat=True)
    for number in range(layout.shape[0]):
        file = VolumeFile(folder / slice_name(number), tiff.WRITER, one)
        file[...] = values(number)[None]
        file.describe(record)
