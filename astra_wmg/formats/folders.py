"""Tell the projections in a folder from flats, darks and whatever else lies there."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array
from . import numbering
from .base import ReadRequest, Series
from .belonging import AFTER, Namesake, role_of, words_of
from .description import RawScan
from .frames import Frames
from .image_files import files_in, folders_in
from .messages import ScanError

# How SkyScan's NRecon names its slices.
_SLICE = re.compile(r"(?i)_rec\d{4,}$")
# A second series that has this share of the largest's files could be the scan as well.
_RIVAL = 0.5

References = dict[str, list[Path]]


def _kind(path: Path, request: ReadRequest) -> Series:
    return request.series[path.suffix.lower()]


def _is_our_volume(path: Path, request: ReadRequest) -> bool:
    with suppress(ScanError):  # A damaged file is reported if it is used.
        return _kind(path, request).describe(path).is_our_volume
    return False


def _untaken(folder: Path, request: ReadRequest) -> list[Path]:
    """Return a folder's images, without those that the user named as flats or darks."""
    paths = files_in(folder, request.series)
    return [path for path in paths if not (request.taken and path.resolve() in request.taken)]


def _candidates(folder: Path, request: ReadRequest) -> list[list[Path]]:
    """Return the series of a folder that are not named as references, and are not our slices."""
    paths = _untaken(folder, request)
    found = numbering.series([p for p in paths if not (role_of(p) or _SLICE.search(p.stem))])
    return [each for each in found if len(each) == 1 or not _is_our_volume(each[0], request)]


def _two_series(folder: Path, *series: list[Path]) -> ScanError:
    one, other = (f"{each[0].relative_to(folder)} ({len(each)} files)" for each in series)
    return ScanError(
        f"{folder} holds two series that could be the scan: {one} and {other}. Name a folder "
        "with only one, or name the other with --flats or --darks if that is what it is."
    )


def _all_series(folder: Path, request: ReadRequest) -> list[list[Path]]:
    """Return the series of a folder, or else the largest of each subfolder, the largest first."""

    def is_original(series: list[Path]) -> bool:
        return not _kind(series[0], request).may_be_previews

    own = _candidates(folder, request)
    if own and len(own[0]) > 1 and is_original(own[0]):
        return own
    below = [series for path in folders_in(folder) for series in _candidates(path, request)[:1]]
    views = [series for series in below if not role_of(series[0].parent)]
    if any(len(series) > 2 and is_original(series) for series in views):
        own, below = (list(filter(is_original, some)) for some in (own, below))
    # A lone picture beside a folder of many is not the scan.
    if own and (len(own[0]) > 1 or not views):
        return own
    if views:
        return sorted(below, key=len, reverse=True)
    if any(_SLICE.search(path.stem) for path in files_in(folder, request.series)):
        raise ScanError(
            f"{folder} holds slices that NRecon made, not views. Name the scan's own .log."
        )
    # The sample itself may be called "white ...".
    named = numbering.series(_untaken(folder, request))
    return [series for series in named if not _is_our_volume(series[0], request)]


def _find_projections(folder: Path, request: ReadRequest) -> list[Path]:
    """Return the largest numbered series, in order.

    A series that is named like flats or darks counts only if there is no other. Two series of
    about the same length are refused.
    """
    if not (found := _all_series(folder, request)):
        raise ScanError(
            f"{folder} holds no projections, which are files with one of the extensions "
            f"{', '.join(request.series)}. Name the folder that does, or give --raw for images "
            "without a header."
        )
    unnamed = [each for each in found if each[0].parent == folder or not role_of(each[0].parent)]
    plain = [each for each in unnamed if not role_of(each[0], loosely=True)]
    largest = (plain if plain and len(plain[0]) >= _RIVAL * len(unnamed[0]) else unnamed)[0]
    sample = Namesake.of(largest[0])
    for other in found:
        if other is not largest and len(other) >= _RIVAL * len(largest):
            name = other[0] if other[0].parent == folder else other[0].parent
            if not (sample.role_of(name) and sample.owns(name)):
                raise _two_series(folder, largest, other)
    return largest


def _flat_times(paths: list[Path], flats: Frames | None, views: int) -> Array | None:
    """Return how many views came before each flat, if some are named as coming after them all."""
    late = np.array([bool(AFTER & (words_of(path) | words_of(path.parent))) for path in paths])
    if not flats or flats.shape[0] % len(paths) or late.all() or not late.any():
        return None
    return views * late.repeat(flats.shape[0] // len(paths))


def _references_in(place: Path, views: list[Path], request: ReadRequest) -> References:
    """Return by role the files of a folder, and of its subfolders, that are named as references.

    A name that may be another sample's counts only for a few files that lie among the views.
    """
    sample, is_own = Namesake.of(views[0]), place == views[0].parent
    found, strangers, used = defaultdict(list), [], set(views)
    for path in _untaken(place, request):
        role = None if path in used else sample.role_of(path)
        if role and ((is_owned := sample.owns(path)) or is_own):
            found[role].append(path)
            strangers += [path] * (not is_owned)
    for inner in folders_in(place):
        role = sample.role_of(inner)
        if role and sample.owns(inner) and not inner.samefile(views[0].parent):
            found[role] += files_in(inner, request.series)
    for other in numbering.series(strangers)[:1]:
        if len(other) >= _RIVAL * len(views):
            raise _two_series(place, views, other)
    kept = {
        role: [path for path in paths if not _is_our_volume(path, request)]
        for role, paths in found.items()
    }
    return {role: paths for role, paths in kept.items() if paths}


def _shared_above(folder: Path, views: list[Path], request: ReadRequest) -> References | None:
    """Return the references in the folder above the views, unless that is not this scan's.

    It is if the user named it, or if it has references and no projections itself.
    """
    own, sample = views[0].parent, Namesake.of(views[0])
    if own != folder:
        return _references_in(folder, views, request)
    with suppress(ScanError, PermissionError):  # What the user did not name cannot stop the run.
        above = own.resolve().parent
        series = _candidates(above, request)
        if all(len(each) == 1 or sample.role_of(each[0]) for each in series):
            return _references_in(above, views, request) or None
    return None


def read(folder: Path, request: ReadRequest) -> RawScan:
    """Read the one numbered series of a folder or a subfolder, with what lies beside or above."""
    views = _find_projections(folder, request)
    own, kind, above = (
        views[0].parent,
        _kind(views[0], request),
        _shared_above(folder, views, request),
    )
    references = (above or {}) | _references_in(own, views, request)
    stacks = {role: _kind(paths[0], request).frames(paths) for role, paths in references.items()}
    images, used = kind.frames(views), set(views).union(*references.values())
    places = [own] if above is None else [own, own.resolve().parent]
    lists = (place / name for place in places for name in ("angles.txt", "theta.txt"))
    angles, (pages, rest) = numbering.angles_in_names(views), divmod(images.shape[0], len(views))
    bursts = np.arange(len(views)).repeat(pages) if pages > 1 else numbering.bursts(views)
    return RawScan(
        f"a folder of {views[0].suffix} files"
        + ", with angles in their names" * (angles is not None),
        images,
        stacks.get("flats"),
        stacks.get("darks"),
        angles,
        "degrees",
        setup=kind.describe(views[0]),
        numbers=numbering.running_numbers(views),
        bursts=None if rest else bursts,
        flat_times=_flat_times(references.get("flats", []), stacks.get("flats"), images.shape[0]),
        angle_file=next(filter(Path.is_file, lists), None),
        left_out=tuple(path.name for path in _untaken(own, request) if path not in used),
    )
