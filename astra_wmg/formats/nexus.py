"""NXtomo, and other NeXus files whose images have an image_key."""

from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..runtime.notes import say, warn
from ..runtime.vectors import Array
from .base import ReadRequest
from .datasets import ANGLE_WORDS, is_named
from .description import Description, RawScan
from .hdf5_files import (
    angles_in,
    first_energy,
    first_pixel,
    frames_of,
    length_in,
    lengths_in,
    linked_files,
    member_of,
    names_in,
    numbers_in,
    open_hdf5,
    text_in,
    unit_of,
    whole_dataset,
)
from .messages import ScanError, reading

# The values of image_key.
_PROJECTION = 0
_FLAT = 1
_DARK = 2
_SYSTEM = "NeXus_Coordinate_System"
# What half a turn of the detector about x, y and z flips: its columns, its rows, or both.
_HALF_TURNS = {
    "McStas": ((False, True), (True, False), (True, True)),
    "ESRF": ((True, True), (False, True), (True, False)),
}
# A detector that is turned by fewer degrees than this is rolled, which the data show.
_SLIGHT = 10
_ENERGIES = (
    "instrument/beam/incident_energy",
    "beam/incident_energy",
    "instrument/monochromator/energy",
)


def _is_nxtomo(entry: Any) -> bool:
    stated = member_of(entry, "definition")
    name = stated[()] if hasattr(stated, "dtype") else entry.attrs.get("definition", "")
    return text_in(name).strip().lower() == "nxtomo" or _SYSTEM in entry.attrs


def _flips(entry: Any, detector: Any) -> tuple[bool, bool]:
    """Say whether the detector is flipped left to right, and whether top to bottom.

    The package nxtomo writes a flip as half a turn. Its axes were the ESRF's before version 2 of
    the layout, and are McStas' since.
    """
    old = (numbers_in(detector.get(f"{axis}_flipped")) for axis in "xy")
    stated = np.array([each is not None and each.any() for each in old])
    is_old = float(text_in(entry.attrs.get("version", 2)).partition(".")[0] or 2) < 2
    system = text_in(entry.attrs.get(_SYSTEM, "ESRF" if is_old else "McStas"))
    turned, turns = np.zeros(2, bool), detector.get("transformations", {})
    for turn in (member_of(turns, name) for name in turns):
        values = numbers_in(turn)
        if (
            values is None
            or text_in(turn.attrs.get("transformation_type", "rotation")) != "rotation"
        ):
            continue
        degrees = np.degrees(values[0]) if unit_of(turn).startswith("rad") else values[0]
        vector = np.abs(np.array(turn.attrs.get("vector", np.zeros(3)), float))
        if np.isclose(degrees % 360, 180) and np.count_nonzero(vector) == 1:
            turned ^= _HALF_TURNS.get(system, _HALF_TURNS["McStas"])[vector.argmax()]
        elif abs((degrees + 180) % 360 - 180) > _SLIGHT:
            warn(
                f"{turn.name} turns the detector by {degrees:g} degrees, which is not applied. "
                "The volume may be mirrored, or need --tilt-axis."
            )
    sideways, upside_down = (stated | turned).tolist()
    return sideways, upside_down


def _setup(entry: Any, detector: Any, views: Array) -> Description:
    """Read the lengths, flips and translations. `views` says which frames are projections.

    In NXtomo, rising angles turn the sample anticlockwise from above, and the first row is the top
    one. Other files state no sense. Units that are not stated are those that tomoscan assumes.
    """
    pitch, at_sample = (
        [first_pixel([group.get(f"{folder}{axis}_pixel_size")], "um") for axis in "xy"]
        for group, folder in ((detector, ""), (entry, "sample/"))
    )
    wide, tall = at_sample if at_sample[0] else pitch
    sideways, upside_down = _flips(entry, detector)
    if sideways or upside_down:
        ways = ["left to right"] * sideways + ["top to bottom"] * upside_down
        say(
            "flip",
            f"The file says that the detector is flipped {' and '.join(ways)}. That is undone, so "
            "the volume is not mirrored.",
        )
    stages = (f"{axis}_translation" for axis in "xyz")
    moves = {name: lengths_in(entry.get(f"sample/{name}")) for name in stages}
    return Description(
        pixel_size=pitch[0],
        sample_pixel=at_sample[0],
        source_distance=length_in(entry.get("instrument/source/distance"), "mm"),
        detector_distance=length_in(detector.get("distance"), "mm"),
        propagation=length_in(entry.get("sample/propagation_distance"), "m"),
        energy=first_energy(map(entry.get, _ENERGIES), "kev"),
        in_degrees=True,
        aspect=tall / wide if tall and wide else 1.0,
        reversed=_is_nxtomo(entry) != sideways,
        mirror=(1 - 2 * sideways, 1 - 2 * upside_down),
        translations=tuple(
            (name, values[views])
            for name, values in moves.items()
            if values is not None and values.shape == views.shape and np.ptp(values[views]) > 0
        ),
    )


def _keyed(names: list[str]) -> list[tuple[str, str]]:
    """Return the names of each image_key that has images beside it, and of those."""
    keys, known = (name for name in names if name.endswith("/image_key")), set(names)
    return [(key, data) for key in keys if (data := f"{PurePosixPath(key).parent}/data") in known]


def _find_images(path: Path, file: Any, names: list[str], entry: str | None) -> tuple[str, str]:
    """Return the names of a NeXus scan's image_key and of its images."""
    pairs = _keyed(names)
    # Other instruments have keys too; prefer images that open, then NXtomo's own place.
    pairs.sort(
        key=lambda pair: (getattr(file.get(pair[1]), "ndim", 0) != 3, "/detector/" not in pair[0])
    )
    entries: dict[Any, str] = {}  # By their images, since one entry may only be a link to another.
    for key, data in pairs:
        if getattr(images := file.get(data), "ndim", 0) == 3:
            entries.setdefault(images.id, key.split("/")[1])
    listed = ", ".join(sorted(set(entries.values())))
    if entry is not None:
        pairs = [pair for pair in pairs if pair[0].startswith(f"/{entry.strip('/')}/")]
        if not pairs:
            raise ScanError(
                f"{path} has no scan in the entry {entry!a}. Give --entry one of: {listed}."
            )
    elif len(set(entries.values())) > 1:
        raise ScanError(f"{path} holds several scans. Give --entry one of: {listed}.")
    return pairs[0]


def _read_keyed(
    path: Path, file: Any, names: list[str], key_name: str, data_name: str, needs_views: bool
) -> RawScan:
    detector = file[key_name.rpartition("/")[0] or "/"]
    if f"{key_name}_control" in names:  # The same keys, but -1 for alignment frames.
        key_name += "_control"
    frames, keys = frames_of(path, file, data_name), np.ravel(whole_dataset(file, key_name)[()])
    views = keys == _PROJECTION
    if len(keys) != frames.shape[0] or (needs_views and not views.any()):
        raise ScanError(
            f"{key_name} has {len(keys)} keys, {views.sum()} of them projections, for "
            f"{frames.shape[0]} images. Each image needs one; repair the file."
        )
    flats, darks = (
        frames.picked(np.flatnonzero(keys == key)) if (keys == key).any() else None
        for key in (_FLAT, _DARK)
    )
    if not views.any():
        return RawScan(f"NeXus, {data_name}", frames, flats, darks)
    group, inside, _ = key_name.partition("/instrument/")
    if not inside:
        group = "/".join(key_name.split("/")[:-1][:2])
    setup = _setup(file[group or "/"], detector, views)
    scan = RawScan(
        f"NeXus, {data_name}",
        frames.picked(np.flatnonzero(views)),
        flats,
        darks,
        setup=setup,
        flat_times=np.cumsum(views)[keys == _FLAT],
    )
    for word in ANGLE_WORDS:
        for name in names:
            fits = is_named(name.removeprefix(group), word) and name.startswith(group + "/")
            if fits and getattr(member_of(file, name), "shape", None) == keys.shape:
                angles, unit = angles_in(file, name)
                if np.ptp(angles[views]) > 0:
                    words = f"{scan.read_as}, angles in {name}"
                    return replace(scan, read_as=words, angles=angles[views], angle_unit=unit)
    return scan


def read(path: Path, request: ReadRequest) -> RawScan | None:
    """Read the images that have keys, unless there are none or the user asks for others."""
    with reading(path), open_hdf5(path) as file:
        names = list(names_in(file))
        if hasattr(entry := member_of(file, request.entry or "/"), "keys") and request.entry:
            # It may be a link to another entry, under whose name its members are then listed.
            names += names_in(entry, f"/{request.entry.strip('/')}")
        pairs = _keyed(names)
        if request.dataset:
            images = member_of(file, request.dataset)
            pairs = [pair for pair in pairs if images is not None and file.get(pair[1]) == images]
        elif request.entry or pairs:
            pairs = [_find_images(path, file, names, request.entry)]
        if not pairs:
            return None
        scan = _read_keyed(path, file, names, *pairs[0], not request.for_references)
        return replace(scan, other_files=linked_files(file, names))
