"""Settle a scan's angles and axis in order: from the options, from its file, or from its data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..alignment.bands import Bands
from ..alignment.judging import CONTRADICTED, Sketch
from ..formats.description import Description
from ..runtime import status
from ..runtime.notes import say
from ..runtime.vectors import Array
from ..scan.lazy import LazyScan
from ..scan.steadying import Steadying
from . import calibrating, motion, turning
from .beam import Beam
from .motion import Placed
from .options import Stated
from .refusing import refuse

# From this many radians, the axis may lie anywhere on the detector, as in an offset scan.
_NEARLY_CLOSED = 6.0


class Oriented(NamedTuple):
    """A scan with its geometry.

    Attributes
    ----------
    size
        The image's side in pixels.
    aligned
        Whether a shift was fitted to each view.
    misfit
        The share of its detail that no image explains, or 1 if it is too small to be judged.
    """

    corrected: LazyScan
    beam: Beam
    size: int
    aligned: bool
    misfit: float


def _with_angles(
    corrected: LazyScan,
    beam: Beam,
    rows: range,
    setup: Description,
    flags: Stated,
    stated: bool,
) -> tuple[Beam, bool]:
    """Return the scan with its angles and direction, and whether it is to be calibrated."""
    bands, rough = motion.telling_bands(corrected, beam, rows), False
    if not stated:
        beam, rough = turning.find_turn(bands, beam, flags)
    if setup.reversed != bool(flags.reverse):
        beam = replace(beam, angles=-beam.angles)
    if beam.distances and flags.reverse is None and not rough:
        beam = turning.check_direction(bands, beam, flags, stated and not setup.geometry)
    return beam, rough or flags.unknown_distance or bool(flags.calibrate)


def _looked_at(placed: Placed, rows: range) -> tuple[Bands, Sketch | None]:
    """Return a few sinograms, and their sketch unless the scan is too small to be judged."""
    bands, beam = motion.telling_bands(placed.corrected, placed.beam, rows), placed.beam
    return bands, calibrating.plane_sketch(bands, beam) if calibrating.can_judge(beam) else None


def _steady(start: Placed, rows: range, setup: Description, flags: Stated) -> Placed:
    """Return the scan with one axis for all views."""
    is_free = flags.centre is flags.roll is None and not start.corrected.step(Steadying)
    leaning = motion.with_lean(start, rows) if start.beam.kind == "parallel" and is_free else start
    return motion.with_axis(leaning, rows, setup, flags)


def _refuse_contradiction(share: float, flags: Stated) -> None:
    """Stop if no image explains the data, or only warn if the user has stated the geometry."""
    say(
        "checked",
        detail=f"An image explains all but {max(share, 0):.0%} of the binned views' detail.",
    )
    if share > CONTRADICTED:
        refuse(
            f"No image explains {min(share, 1):.0%} of the detail in the views.",
            "Check the angles and the geometry against the scanner's own record.",
            flags,
            overruled=not flags.centre is flags.align is flags.reverse is None,
            is_vague=True,
        )


def _of_views(scan: LazyScan, views: Array) -> LazyScan:
    frames = scan.source.swapped(0, 1).picked(views).swapped(0, 1)
    return LazyScan.of(frames, *(step.of_views(views) for step in scan.steps))


def orient(
    corrected: LazyScan,
    beam: Beam,
    rows: range,
    kept: Array,
    setup: Description,
    flags: Stated,
    states_angles: bool,
    states_beam: bool,
) -> Oriented:
    """Return the scan with only the `kept` views, and its geometry."""
    corrected, beam, *_ = Placed(corrected, beam).levelled(extended=not np.any(beam.along))
    status.stage("checking the angles")
    if setup.translations:
        moved = motion.follow_stage(corrected, beam, setup)
        corrected, beam, *_ = Placed(corrected, moved).levelled()
    beam, calibrates = _with_angles(corrected, beam, rows, setup, flags, states_angles)
    if len(kept) < len(beam.angles):
        corrected, beam = _of_views(corrected, kept), beam.of_views(kept)
    if calibrates:
        if flags.centre is None and np.ptp(beam.angles) > _NEARLY_CLOSED:
            beam = motion.rough_axis(corrected, beam, rows)
        beam = calibrating.calibrated(corrected, beam, rows, flags, states_angles)
    start = Placed(corrected, beam)
    placed = motion.with_shifts(start, flags) if flags.align else _steady(start, rows, setup, flags)
    status.stage("checking the geometry")
    bands, sketch = _looked_at(placed, rows)
    if not beam.distances:
        turning.refuse_a_fan(bands, placed.beam, flags, states_beam)
    steady = placed
    if flags.align is None and not np.any(beam.across):
        sway = sketch.sway if sketch else 0
        placed = motion.aligned_if_moved(start, steady, bands, sway, rows, setup, flags)
    if is_moved := placed.beam is not steady.beam:
        bands, sketch = _looked_at(placed, rows)
    if sketch:
        _refuse_contradiction(sketch.contradiction, flags)
    placed.tell()
    size = flags.side or motion.grid_size(bands, placed.beam)
    share = sketch.misfit if sketch else 1
    return Oriented(placed.corrected, placed.beam, size, bool(flags.align or is_moved), share)
