"""Views that are missing from a numbered series of files."""

import numpy as np

from ..formats.messages import listing
from ..runtime.notes import counted, warn
from ..runtime.vectors import Array

# A series may lack its first files if it begins within one part in this many of its length.
_NEAR_START = 10


def places_of_files(numbers: Array | None, angles: Array | None, views: int) -> tuple[Array, int]:
    """Return the place of each image in the whole series, and the length of that series.

    A gap in the `numbers` of the files is given a place, so that the other views keep their angles.
    That is needless if there is a listed angle for just the files that exist. Files that are
    missing at either end of the series show only against a list of angles.
    """
    plain = np.arange(views), views
    if numbers is None or len(numbers) != views or (angles is not None and angles.size == views):
        return plain
    step = int(np.diff(numbers).min())
    # A series begins at 0 or 1. If this one does not, only a list of angles can show what it lacks.
    first = int(numbers[0] % step if step > 1 else min(numbers[0], 1))
    lengths = {start: int(numbers[-1] - start) // step + 1 for start in (int(numbers[0]), first, 0)}
    start, length = int(numbers[0]), lengths[int(numbers[0])]
    if angles is not None:
        fitting = [
            each
            for each, count in lengths.items()
            if count == angles.size and (numbers[0] - each) % step == 0
        ]
        if not fitting and (numbers[0] > max(step, 1) or length == views or length > angles.size):
            return plain
        start, length = (fitting or [start])[0], angles.size
    elif 1 < numbers[0] // step <= views // _NEAR_START:
        warn(
            f"The series of views begins at number {numbers[0]}, so its first files may be "
            "missing. --angle-range counts from the first file that exists."
        )
    if length == views:
        return plain
    places = (numbers - start) // step
    lacking = start + step * np.setdiff1d(np.arange(length), places)
    listed = listing(lacking.tolist())
    warn(
        f"The series of views is missing {counted(len(lacking), 'file')} (number {listed}). The "
        "other views keep the angles that they have in the whole series."
    )
    return places, length
