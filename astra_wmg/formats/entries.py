"""The text in which a scanner describes a scan, and the numbered images that it points to."""

import math
import re
from pathlib import Path

from . import tiff
from .image_files import files_in
from .messages import ScanError, quoted
from .text import read_text


def _plain(key: str) -> str:
    return "".join(key.lower().split())


class Entries:
    """The `key=value` lines of some sections, whatever their case and spaces. The first counts."""

    def __init__(self, path: Path, kind: str, *sections: str) -> None:
        self.path, self._values = path, dict[str, str]()
        wanted, section = {f"[{_plain(name)}]" for name in sections}, ""
        for line in read_text(path, kind).splitlines():
            key, equals, value = line.partition("=")
            if not equals:
                section = _plain(key) if key.lstrip().startswith("[") else section
            elif section in wanted:
                self._values.setdefault(_plain(key), value.strip())
        if not self._values:
            raise ScanError(
                f"{path} is not {kind}: it has no [{sections[0]}]. Name the scan's own."
            )

    def text(self, key: str, default: str = "") -> str:
        """Return a value as it is written."""
        return self._values.get(_plain(key), default)

    def number(self, key: str) -> float | None:
        """Return a number with a decimal point or comma, or None if it is not given."""
        if not (text := self.text(key)):
            return None
        try:
            if math.isfinite(value := float(text.replace(",", "."))):
                return value
        except ValueError:
            pass
        raise ScanError(f"{key} in {self.path} is {quoted(text)}, not a number. Correct that line.")

    def length(self, key: str) -> float | None:
        """Return a number above 0, or None; scanners write 0 for what they do not know."""
        value = self.number(key)
        return value if value is not None and value > 0 else None

    def beyond_object(self, to_object: str, to_detector: str) -> float | None:
        """Return the distance from the axis to the detector, given both from the source."""
        near, far = self.length(to_object), self.length(to_detector)
        return None if near is None or far is None else far - near

    def check_shape(self, shape: tuple[int, ...], rows: str, columns: str) -> None:
        """Refuse images of another size than is stated, to which the pitch would not apply."""
        stated = self.length(rows) or shape[0], self.length(columns) or shape[1]
        if stated != shape:
            raise ScanError(
                f"{self.path} describes images of {stated[0]:g} rows and {stated[1]:g} columns, "
                f"but they have {shape[0]} and {shape[1]}. If they were cropped or binned, name "
                "their folder and give the geometry by flags."
            )


def _tiffs_in(folder: Path) -> list[Path]:
    return files_in(folder, dict.fromkeys(tiff.SUFFIXES, tiff.SERIES))


def _series(paths: list[Path], prefix: str, width: int | None) -> dict[int, Path]:
    pattern = re.compile(re.escape(prefix) + r"(\d+)", re.IGNORECASE)
    found = {match[1]: path for path in paths if (match := pattern.fullmatch(path.stem))}
    # More digits belong to a neighbour whose name goes on in digits, unless the count needs them.
    width = width or min(map(len, found), default=0)
    return {
        int(digits): path
        for digits, path in found.items()
        if digits == str(int(digits)).zfill(width)
        and (len(digits) == width or int(digits) <= len(found))
    }


def numbered_images(
    folders: list[Path], prefixes: list[str], width: int | None = None
) -> dict[int, Path]:
    """Return by number the first series of images named with a prefix and `width` digits."""
    for folder in filter(Path.is_dir, folders):
        for prefix in (name + mark for name in prefixes for mark in ("", "_")):
            if found := _series(_tiffs_in(folder), prefix, width):
                return dict(sorted(found.items()))
    raise ScanError(
        f"There are no images named like {prefixes[0]}0001.tif in {folders[0]}. Put them beside "
        "the file that describes the scan."
    )


def others_beside(used: list[Path]) -> tuple[str, ...]:
    """Return the names of the TIFF files that lie with the views, but are none."""
    views = set(used)
    return tuple(path.name for path in _tiffs_in(used[0].parent) if path not in views)
