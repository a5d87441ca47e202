"""The image files of a folder, whichever their format."""

from collections.abc import Mapping
from pathlib import Path

from .base import Series


def files_in(folder: Path, series: Mapping[str, Series]) -> list[Path]:
    """Return by name a folder's files that have one of the extensions in `series`.

    Files that may be previews count only if they outnumber the others, and those are at most two.
    """
    originals, previews = list[Path](), list[Path]()
    for path in sorted(folder.iterdir()):
        if not path.name.startswith(".") and (own := series.get(path.suffix.lower())):
            (previews if own.may_be_previews else originals).append(path)
    return previews if len(originals) < min(3, len(previews)) else originals
