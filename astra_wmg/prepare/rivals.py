"""The other ways in which a scan could be read, each with the flag that asks for it."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextvars import Context
from dataclasses import replace
from typing import NamedTuple

from ..formats.description import RawScan
from ..runtime import status
from ..runtime.notes import Value, doubting, quietly
from .beam import Beam
from .options import ReadOptions


class Rereading(NamedTuple):
    """A scan with other options, and the sentences that tell the user to give those."""

    scan: RawScan
    options: ReadOptions
    words: str

    def cure(self, found: Beam) -> str:
        """Return those sentences, with the range of angles that was found."""
        return self.words.format(last=math.degrees(found.angles[-1]))


def unheard(guess: Callable[[], Value]) -> tuple[Value, list[str]]:
    """Try a guess, and return its doubts. Nothing that it says reaches the user or the result."""

    def tried() -> tuple[Value, list[str]]:
        silence = warnings.catch_warnings(action="ignore")
        with status.showing(None), quietly(), silence, doubting({}) as doubts:
            return guess(), list(doubts.values())

    return Context().run(tried)


def rivals_of(scan: RawScan, given: ReadOptions) -> Iterator[Rereading]:
    """Yield the rivals of a scan that the data refute. Those that change nothing fail like it."""
    for axis in {"horizontal", "vertical"} - {given.tilt_axis}:
        words = f"The rotation axis is {axis} in the images. Give --tilt-axis {axis}."
        yield Rereading(scan, replace(given, tilt_axis=axis), words)
    for order in {"projections", "sinograms"} - {given.order}:
        words = f"The file is a stack of {order}. Give --order {order}."
        yield Rereading(scan, replace(given, order=order), words)
    yield Rereading(scan, replace(given, log=True), "The images are counts. Give --log.")
    words = "The images are line integrals already. Give --no-log."
    yield Rereading(scan, replace(given, log=False), words)
    words = "The stated distances or angles are a little off. Add --calibrate."
    yield Rereading(scan, replace(given, calibrate=True), words)
    yield Rereading(
        replace(scan, angles=None, angle_file=None),
        replace(given, angles=None, angle_range=None, angle_subset=None, angle_unit=None),
        "The angles are wrong, since a turn of about {last:.0f} degrees explains the views. Check "
        "them, or give --angle-range 0 {last:.1f}.",
    )
