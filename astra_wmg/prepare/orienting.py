"""Settle a scan's angles and axis in order: from the options, from its file, or from its data."""

from dataclasses import replace

import numpy as np

from ..formats.description import Description
from ..runtime import status
from ..runtime.notes import warn
from ..runtime.vectors import Array
from ..scan.lazy import LazyScan
from ..scan.steadying import Steadying
from . import calibrating, motion
from .beam import Beam
from .options import Stated

# From this many radians, the axis may lie anywhere on the detector, as in an offset scan.
_NEARLY_CLOSED = 6.0


def _levelled(corrected: LazyScan, beam: Beam, extended: bool = False) -> tuple[LazyScan, Beam]:
    """Undo a roll and shifts along the axis in the data, unless the geometry can hold them."""
    if beam.kind == "cone" or not (np.any(beam.along) or beam.roll):
        return corrected, beam
    zeros = np.zeros(len(beam.angles))
    along, roll = (
        (before.along, before.roll) if (before := corrected.step(Steadying)) else (zeros, 0.0)
    )
    axis, detector = zeros + beam.centre + beam.across, (beam.rows, beam.columns)
    steadying = Steadying(axis, along + beam.along, roll + beam.roll, detector, extended)
    return corrected.without(Steadying).then(steadying), replace(beam, along=0.0, roll=0.0)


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
        beam, rough = motion.find_turn(bands, beam)
    if setup.reversed != bool(flags.reverse):
        beam = replace(beam, angles=-beam.angles)
    if beam.distances and flags.reverse is None and not rough:
        beam = motion.check_direction(bands, beam, stated and not setup.geometry)
    return beam, rough or flags.unknown_distance or bool(flags.calibrate)


def _with_axis(
    corrected: LazyScan, beam: Beam, rows: range, setup: Description, flags: Stated
) -> tuple[LazyScan, Beam, str]:
    """Return the scan with its axis or, if asked, a shift for each view, and any doubt of it."""
    if flags.align:
        aligned = motion.align_views(corrected, beam, flags.centre is not None)
        return *_levelled(corrected, aligned), ""
    if flags.align is None:
        motion.hint_at_jitter(corrected, beam, setup)
    if beam.kind == "parallel" and flags.centre is None and not corrected.step(Steadying):
        corrected, beam = _levelled(
            corrected, motion.find_lean(corrected, beam, rows), extended=True
        )
    return corrected, *motion.find_axis(corrected, beam, rows, setup, flags)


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
) -> tuple[LazyScan, Beam, int]:
    """Return the scan with only the `kept` views, its geometry, and the side of its image."""
    corrected, beam = _levelled(corrected, beam)
    status.stage("checking the angles")
    if setup.translations:
        corrected, beam = _levelled(corrected, motion.follow_stage(corrected, beam, setup))
    beam, calibrates = _with_angles(corrected, beam, rows, setup, flags, states_angles)
    if len(kept) < len(beam.angles):
        corrected, beam = _of_views(corrected, kept), beam.of_views(kept)
    if calibrates:
        if flags.centre is None and np.ptp(beam.angles) > _NEARLY_CLOSED:
            beam = motion.rough_axis(corrected, beam, rows)
        beam = calibrating.calibrated(corrected, beam, rows, flags, states_angles)
    corrected, beam, unsure = _with_axis(corrected, beam, rows, setup, flags)
    bands = motion.telling_bands(corrected, beam, rows)
    if not beam.distances:
        motion.refuse_a_fan(bands, beam, states_beam)
    calibrating.refuse_contradiction(bands, beam, flags)
    if unsure:
        warn(unsure)
    return corrected, beam, flags.size or motion.grid_size(bands, beam)
