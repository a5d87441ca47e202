"""The stages from an opened scan to its line integrals, which are the same for any orbit."""

import math
from collections.abc import Callable

from ..formats.description import RawScan
from ..runtime.vectors import Array
from ..scan.lazy import LazyScan
from . import levels, units
from .bursts import one_image_a_view
from .layout import Arranged, arranged
from .lit_field import lit_pixels
from .modules import without_gaps
from .options import ReadOptions, Stated
from .phase import retrieved
from .spooling import Spool, spooled


def views_of(scan: RawScan, angles: Array | None, options: ReadOptions) -> tuple[RawScan, Arranged]:
    """Return upright frames with one image for each view, and the scan that they stand for."""
    scan, frames = arranged(scan, angles, options)
    scan, frames = one_image_a_view(
        scan, without_gaps(frames), None if angles is None else len(angles)
    )
    if frames.flats or options.log is False or scan.setup.tilt_series:
        return scan, frames
    return scan, frames._replace(lit=lit_pixels(levels.sample(frames.views)))


def reader(
    scan: RawScan, frames: Arranged, options: Stated, spool: Spool, rows: int | None, reserved: int
) -> tuple[Arranged, Callable[[Stated], LazyScan]]:
    """Return frames that are quick to read, and what gives their line integrals for some options.

    So many `rows` are wanted, or all of them many times if that is None. The output needs
    `reserved` bytes of the disk.
    """
    copying = spool, rows or math.inf, reserved
    if not options.phase:
        frames = frames._replace(views=spooled(frames.views, *copying))

    def line_integrals(flags: Stated) -> LazyScan:
        plain = units.line_integrals(frames, scan.setup, flags)
        return retrieved(plain, flags, scan.setup.aspect, *copying) if flags.phase else plain

    return frames, line_integrals
