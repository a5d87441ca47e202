"""The image files of a folder, whichever their format."""

import itertools
import os
from collections.abc import Mapping
from pathlib import Path

from .base import Series
from .messages import ScanError

# A folder may hold this many files and folders. The longest scans have a third as many views.
MOST_ENTRIES = 100_000


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as found:
        entries = list(itertools.islice(found, MOST_ENTRIES + 1))
    if len(entries) > MOST_ENTRIES:
        raise ScanError(
            f"{folder} holds more than {MOST_ENTRIES} files, which is the limit. Give each scan a "
            "folder of its own."
        )
    return sorted((each for each in entries if each.name[0] != "."), key=lambda each: each.name)


def folders_in(folder: Path) -> list[Path]:
    """Return by name the folders in a folder, but for links that lead back to it or above it."""
    above = {*(own := folder.resolve()).parents, own}
    inner = (folder / each.name for each in _entries(folder) if each.is_dir())
    return [path for path in inner if path.resolve() not in above]


def extensions_in(folder: Path) -> list[str]:
    """Return the extension of each file in a folder, in lower case."""
    return [Path(each.name).suffix.lower() for each in _entries(folder) if not each.is_dir()]


def files_in(folder: Path, series: Mapping[str, Series]) -> list[Path]:
    """Return by name a folder's files that have one of the extensions in `series`.

    Files that may be previews count only if they outnumber the others, and those are at most two.
    """
    originals, previews = list[Path](), list[Path]()
    for path in (folder / each.name for each in _entries(folder) if not each.is_dir()):
        if own := series.get(path.suffix.lower()):
            (previews if own.may_be_previews else originals).append(path)
    return previews if len(originals) < min(3, len(previews)) else originals
