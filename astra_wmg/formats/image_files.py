"""The image files of a folder, whichever their format."""

from collections.abc import Sequence
from pathlib import Path

from . import pictures, tiff
from .frames import Frames


def is_tiff(path: Path) -> bool:
    """Say so by the extension."""
    return path.suffix.lower() in tiff.SUFFIXES


def files_in(folder: Path) -> list[Path]:
    """Return a folder's images by name. Beside a series of TIFF files, pictures are previews."""
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    tiffs = list(filter(is_tiff, paths))
    others = [path for path in paths if path.suffix.lower() in pictures.SUFFIXES]
    return others if len(tiffs) < min(3, len(others)) else tiffs


def image_frames(paths: Sequence[Path]) -> Frames:
    """Return all images of some files as one stack."""
    return (tiff.tiff_frames if is_tiff(paths[0]) else pictures.picture_frames)(paths)
