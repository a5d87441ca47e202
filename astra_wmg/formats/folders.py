"""Tell the projections in a folder from flats, darks and whatever else lies there."""

import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array
from . import numbering
from .base import ReadRequest, Series
from .description import RawScan
from .frames import Frames
from .image_files import files_in
from .messages import ScanError

# The words in a name that mark a file or a folder as holding references.
_WORDS = {
    "flats": re.compile(r"(flat|white|bright)(s|fields?)?|refs?|ob|io|openbeam"),
    "darks": re.compile(r"dark(s|fields?)?|dc|di"),
}
# Outside the projections, these count inside a word too.
_PARTS = {"flats": re.compile(r"flat|white"), "darks": re.compile(r"dark")}
# These words mark the flats that were taken after the views.
_AFTER = {"after", "post", "end"}
# How SkyScan's NRecon names its slices.
_SLICE = re.compile(r"(?i)_rec\d{4,}$")
# A second series that has this share of the largest's files could be the scan as well.
_RIVAL = 0.5


def _words(path: Path) -> set[str]:
    return set(re.findall(r"[a-z]+", path.stem.lower()))


def _role(path: Path, sample: Collection[str] = (), loosely: bool = False) -> str | None:
    """Return 'flats' or 'darks' if a name says so in words that are not the `sample`'s."""
    words = _words(path) - set(sample)
    tests = [(role, pattern.fullmatch) for role, pattern in _WORDS.items()][::-1]
    tests += [(role, pattern.search) for role, pattern in _PARTS.items()] * loosely
    return next((role for role, test in tests if any(map(test, words))), None)


def _kind(path: Path, request: ReadRequest) -> Series:
    return request.series[path.suffix.lower()]


def _untaken(folder: Path, request: ReadRequest) -> list[Path]:
    """Return a folder's images, without those that the user named as flats or darks."""
    paths = files_in(folder, request.series)
    return [path for path in paths if path.resolve() not in request.taken]


def _candidates(folder: Path, request: ReadRequest) -> list[list[Path]]:
    """Return the series of a folder that are not named as references."""
    paths = _untaken(folder, request)
    return numbering.series(
        [path for path in paths if not (_role(path) or _SLICE.search(path.stem))]
    )


def _find_projections(folder: Path, request: ReadRequest) -> list[Path]:
    """Return the largest numbered series of a folder, or else of its subfolders, in order.

    A series that is named like flats or darks counts only if there is no other. Two series of
    about the same length are refused.
    """

    def is_original(series: list[Path]) -> bool:
        return not _kind(series[0], request).may_be_previews

    own = _candidates(folder, request)
    inner = [path for path in sorted(folder.iterdir()) if path.is_dir() and not _role(path)]
    below = [series for path in inner for series in _candidates(path, request)[:1]]
    if any(len(series) > 2 and is_original(series) for series in below):
        own, below = (list(filter(is_original, some)) for some in (own, below))
    # A lone picture beside a folder of many is not the scan.
    found = own if own and (len(own[0]) > 1 or not below) else sorted(below, key=len, reverse=True)
    if not found and any(_SLICE.search(path.stem) for path in files_in(folder, request.series)):
        raise ScanError(
            f"{folder} holds slices that NRecon made, not views. Name the scan's own .log."
        )
    if not found:  # The sample itself may be called "white ...".
        found = numbering.series(_untaken(folder, request))
    if not found:
        raise ScanError(
            f"{folder} holds no projections, which are files with one of the extensions "
            f"{', '.join(request.series)}. Name the folder that does."
        )
    plain = [series for series in found if not _role(series[0], loosely=True)]
    largest, *others = plain if plain and len(plain[0]) >= _RIVAL * len(found[0]) else found
    rivals = [series for series in others if not _role(series[0], _words(largest[0]), loosely=True)]
    if rivals and len(rivals[0]) >= _RIVAL * len(largest):
        one, other = (f"{s[0].relative_to(folder)} ({len(s)} files)" for s in (largest, rivals[0]))
        raise ScanError(
            f"{folder} holds two series that could be the scan: {one} and {other}. Name a folder "
            "with only one, or name the other with --flats or --darks if that is what it is."
        )
    return largest


def _flat_times(paths: list[Path], flats: Frames | None, views: int) -> Array | None:
    """Return how many views came before each flat, if some are named as coming after them all."""
    late = np.array([bool(_AFTER & (_words(path) | _words(path.parent))) for path in paths])
    if not flats or flats.shape[0] % len(paths) or late.all() or not late.any():
        return None
    return views * late.repeat(flats.shape[0] // len(paths))


def _places(folder: Path, first: Path, request: ReadRequest) -> list[Path]:
    """Return the folders that may hold the flats, darks and angles of the `first` view.

    They are its own folder and the one above. If the user named its own, the one above belongs to
    this scan only if it has references and no projections itself.
    """
    own, parent, sample = first.parent, first.parent.resolve().parent, _words(first)
    beside = [*files_in(parent, request.series), *filter(Path.is_dir, parent.iterdir())]
    series = _candidates(parent, request)
    lone = all(_role(each[0], sample, loosely=True) or len(each) == 1 for each in series)
    shared = lone and any(_role(path, sample, path.is_file()) for path in beside)
    return [own, parent] if own != folder or shared else [own]


def _find_references(
    places: list[Path], projections: list[Path], request: ReadRequest
) -> dict[str, list[Path]]:
    """Return the files and the subfolders' files that are named as flats or darks, by role."""
    views, sample, references = set(projections), _words(projections[0]), dict[str, list[Path]]()
    for place in places:
        found = defaultdict(list)
        for path in files_in(place, request.series):
            if path not in views:
                found[_role(path, sample, loosely=True)].append(path)
        for inner in sorted(place.iterdir()):
            if inner.is_dir() and inner.resolve() != places[0].resolve() and (role := _role(inner)):
                found[role] += files_in(inner, request.series)
        references = {role: found[role] for role in _WORDS if found[role]} | references
    return references


def read(folder: Path, request: ReadRequest) -> RawScan:
    """Read the one numbered series of a folder or a subfolder, with what lies beside or above."""
    projections = _find_projections(folder, request)
    places, kind = _places(folder, projections[0], request), _kind(projections[0], request)
    references = _find_references(places, projections, request)
    stacks = {role: _kind(paths[0], request).frames(paths) for role, paths in references.items()}
    flats, darks = stacks.get("flats"), stacks.get("darks")
    images, used = kind.frames(projections), set(projections).union(*references.values())
    lists = (place / name for place in places for name in ("angles.txt", "theta.txt"))
    return RawScan(
        f"a folder of {projections[0].suffix} files",
        images,
        flats,
        darks,
        setup=kind.describe(projections[0]),
        numbers=numbering.running_numbers(projections),
        flat_times=_flat_times(references.get("flats", []), flats, images.shape[0]),
        angle_file=next(filter(Path.is_file, lists), None),
        left_out=tuple(path.name for path in _untaken(places[0], request) if path not in used),
    )
