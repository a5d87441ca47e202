"""Find the images and their angles among the named arrays of a file that follows no standard."""

import re
from collections.abc import Mapping
from pathlib import Path

from .messages import ScanError, listing

# A list of angles has one of these in its name. The surest come first.
ANGLE_WORDS = ("rotation_angle", "theta", "angle", "rot", "omega", "tilt")
_COUNTER = re.compile(r"(?i)ind(ex|ices)|idx|number|count")

Shapes = Mapping[str, tuple[int, ...]]


def is_named(name: str, word: str) -> bool:
    """Say whether a name has one of the `ANGLE_WORDS`, and does not call itself a counter."""
    return word in name.lower() and not _COUNTER.search(name.rpartition("/")[2])


def choose_dataset(path: Path, shapes: Shapes, wanted: str | None) -> str:
    """Return the name that the user gave, or else that of the only array that could be images."""
    candidates = [
        name
        for name, shape in shapes.items()
        if len(shape) in (2, 3) and min(sorted(shape)[-2:]) > 1
    ]
    if wanted is None and len(candidates) == 1:
        return candidates[0]
    for name in (wanted, wanted.replace(".", "/")) if wanted else ():
        if (name := "/" + name.strip("/")) in shapes:
            return name
    if not candidates:
        raise ScanError(f"{path} holds no 2D or 3D array of numbers. Name the scan's own file.")
    candidates.sort(key=lambda name: (-len(shapes[name]), -sum(shapes[name]), name))
    listed = listing([f"{name} {shapes[name]}" for name in candidates])
    trouble = f"has no array {wanted!a}" if wanted else "does not say which array holds the images"
    raise ScanError(f"{path} {trouble}. Give --dataset one of: {listed}.")


def angle_names(shapes: Shapes, images: str) -> list[str]:
    """Return the lists that are named like angles and fit the images, the nearest first."""
    parts, found = images.split("/"), []
    for depth in range(len(parts) - 1, 0, -1):
        group = "/".join(parts[:depth]) + "/"
        found += [
            name
            for word in ANGLE_WORDS
            for name, shape in shapes.items()
            if name.startswith(group)
            and is_named(name.rpartition("/")[2], word)
            and sum(size > 1 for size in shape) == 1
            and max(shape) in shapes[images]
        ]
    return found
