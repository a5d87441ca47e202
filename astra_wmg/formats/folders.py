"""Tell the projections in a folder from flats, darks and whatever else lies there."""

import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array
from . import numbering
from .description import Description
from .frames import Frames, RawScan, ScanError
from .image_files import files_in, image_frames, is_tiff
from .tiff import stated_pixel_size

_WORDS = {
    "flats": re.compile(r"(flat|white|bright)(s|fields?)?|refs?|ob|io|openbeam"),
    "darks": re.compile(r"dark(s|fields?)?|dc|di"),
}
# Outside the projections, these count inside a word too.
_PARTS = {"flats": re.compile(r"flat|white"), "darks": re.compile(r"dark")}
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


def _candidates(folder: Path, taken: Collection[Path]) -> list[list[Path]]:
    """Return the series of a folder that are not named as references."""
    paths = [path for path in files_in(folder) if path.resolve() not in taken]
    return numbering.series(
        [path for path in paths if not (_role(path) or _SLICE.search(path.stem))]
    )


def _find_projections(folder: Path, taken: Collection[Path]) -> list[Path]:
    own = _candidates(folder, taken)
    inner = [path for path in sorted(folder.iterdir()) if path.is_dir() and not _role(path)]
    below = [series for path in inner for series in _candidates(path, taken)[:1]]
    if any(len(series) > 2 and is_tiff(series[0]) for series in below):  # Pictures are previews.
        own, below = ([each for each in some if is_tiff(each[0])] for some in (own, below))
    # A lone picture beside a folder of many is not the scan.
    found = own if own and (len(own[0]) > 1 or not below) else sorted(below, key=len, reverse=True)
    if not found and any(_SLICE.search(path.stem) for path in files_in(folder)):
        raise ScanError(
            f"{folder} holds slices that NRecon made, not views. Name the scan's own .log."
        )
    if not found:  # The sample itself may be called "white ...".
        found = numbering.series([path for path in files_in(folder) if path.resolve() not in taken])
    if not found:
        raise ScanError(
            f"{folder} holds no TIFF, PNG or JPEG projections. Name the folder that does."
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


def read_folder(folder: Path, taken: Collection[Path] = ()) -> RawScan:
    """Read the one numbered series of a folder or a subfolder, with what lies beside it or above.

    `taken` are the resolved files that the user named as flats or darks.
    """
    projections = _find_projections(folder, taken)
    places, sample = [projections[0].parent], _words(projections[0])
    # The parent belongs to this scan only if it has references and no projections itself.
    parent = places[0].resolve().parent
    beside = [*files_in(parent), *(path for path in parent.iterdir() if path.is_dir())]
    lone = all(_role(s[0], sample, loosely=True) or len(s) == 1 for s in _candidates(parent, taken))
    if places[0] != folder or (
        lone and any(_role(path, sample, path.is_file()) for path in beside)
    ):
        places.append(parent)

    used, references = set(projections), dict[str, list[Path]]()
    for place in places:
        found = defaultdict(list)
        for path in files_in(place):
            if path not in used:
                found[_role(path, sample, loosely=True)].append(path)
        for inner in sorted(place.iterdir()):
            if inner.is_dir() and inner.resolve() != places[0].resolve() and (role := _role(inner)):
                found[role] += files_in(inner)
        references = {role: found[role] for role in _WORDS if found[role]} | references
    used.update(*references.values())
    flats, darks = (
        image_frames(references[role]) if role in references else None for role in _WORDS
    )
    images = image_frames(projections)
    lists = (place / name for place in places for name in ("angles.txt", "theta.txt"))
    return RawScan(
        f"{'TIFF' if is_tiff(projections[0]) else 'picture'} folder",
        images,
        flats,
        darks,
        setup=Description(
            pixel_size=stated_pixel_size(projections[0]) if is_tiff(projections[0]) else None
        ),
        numbers=numbering.running_numbers(projections),
        flat_times=_flat_times(references.get("flats", []), flats, images.shape[0]),
        angle_file=next((path for path in lists if path.is_file()), None),
        left_out=tuple(
            path.name
            for path in files_in(places[0])
            if path not in used and path.resolve() not in taken
        ),
    )
