"""Find in the data what nobody has stated of a geometry, and refuse one that they contradict."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..alignment.bands import Bands
from ..alignment.changes import OrbitChange
from ..alignment.fits import calibrate
from ..alignment.gauss_newton import INVERSE_DISTANCES, Estimate
from ..alignment.judging import COLUMNS, Sketch, clearly_below
from ..alignment.offsets import ERRORS
from ..geometry import from_astra
from ..runtime.notes import say, warn
from ..runtime.vectors import Array
from ..scan.lazy import LazyScan
from ..survey.trial import FEWEST
from .beam import Beam
from .options import Stated

# A stated range of angles may differ from the fitted one by this many degrees without a warning.
_SAME_DEGREES = 1.5
# A stated central row may differ by this share of the detector, which hardly changes the image.
_SAME_ROW = 0.1
# A fit that lies this many degrees from an even turn is taken for that turn.
_ROUND_TURN = 0.6


def can_judge(beam: Beam) -> bool:
    """Say whether a scan is large enough for its misfit to tell geometries apart."""
    return min(len(beam.angles), beam.columns) >= FEWEST


def plane_sketch(bands: Bands, beam: Beam, columns: int = COLUMNS) -> Sketch:
    """Return the sketch of some sinograms as slices of a scan."""
    return Sketch.of(bands.data, from_astra(*beam.plane().geometries()), columns)


def misfit_in(sketch: Sketch, beam: Beam) -> float:
    """Return the misfit of a `plane_sketch` in a rival geometry."""
    return sketch.with_rays(beam.plane().geometries()[0]).misfit


def _changed(beam: Beam, change: OrbitChange) -> Beam:
    """Return the scan with a change that was fitted to its own geometry."""
    proj_geom, vol_geom = beam.geometries()
    geometry = from_astra(change.applied(proj_geom), vol_geom)
    point = geometry.origin
    if beam.kind == "cone":
        point[0] = geometry.vectors[0, 0, 0]
    row, column = geometry.pixels_of(point).mean(axis=0)
    return replace(
        beam,
        centre=float(column - np.mean(beam.across)),
        centre_row=float(row - np.mean(beam.along)) if beam.kind == "cone" else beam.centre_row,
        roll=beam.roll + change.roll,
        distances=tuple(each / (1 + change.nearer) for each in beam.distances),
        angles=beam.angles[0] + (beam.angles - beam.angles[0]) * (1 + change.longer),
    )


def _fitted(scan: LazyScan, beam: Beam, any_sense: bool) -> tuple[Beam, Sketch, Estimate]:
    """Return the scan in the better of its senses, its sketch, and its calibration.

    The sense with the lower misfit is fitted first. The other is fitted too if the source then runs
    off to its bound or stays unsettled, as it does if the object turns the other way.
    """
    sketch = Sketch.of(scan, from_astra(*beam.geometries()))
    senses = [(beam, sketch)]
    if any_sense and beam.distances:
        back = replace(beam, angles=-beam.angles)
        senses.append((back, sketch.with_rays(back.geometries()[0])))
        senses.sort(key=lambda each: each[1].misfit)
    fits = []
    for turning, rival in senses:
        fits.append((turning, rival, found := calibrate(rival)))
        runs_off = math.isclose(1 + found.change.nearer, INVERSE_DISTANCES[0])
        if "nearer" in found.errors and not runs_off:
            break
    return min(fits, key=lambda each: each[2].misfit)


def _span(beam: Beam) -> float:
    return math.degrees(beam.angles[-1] - beam.angles[0])


def _angles(before: Beam, after: Beam, error: float, flags: Stated, stated: bool) -> Array:
    old, new, error = _span(before), _span(after), abs(_span(before)) * error
    if math.isinf(error):
        return before.angles
    found = f"{new:.1f} +- {error:.1f} degrees from the first view to the last"
    if stated and not flags.calibrate:
        if abs(new - old) > max(_SAME_DEGREES, ERRORS * error):
            warn(
                f"The stated angles span {old:.1f} degrees, and are used, but the data show "
                f"{found}. Add --calibrate to follow the data."
            )
        return before.angles
    views = len(after.angles)
    turns = [math.copysign(each, new) for each in (360, 360 - 360 / views, 180, 180 - 180 / views)]
    turn = min(turns, key=lambda each: abs(each - new))
    even = not stated and abs(turn - new) < _ROUND_TURN
    rounded = f", which is taken for {turn:g}" * even
    say("angles", f"The data show {found}{rounded}. Give --angle-range to set that.")
    return after.angles * (turn / new if even else 1)


def _stands(sketch: Sketch, stated: Beam, found: Beam) -> bool:
    """Say whether a calibration fails to explain clearly more than what was stated."""
    own, rival = (sketch.with_rays(each.geometries()[0]).misfit for each in (stated, found))
    return not clearly_below(rival, own)


def _say_distance(beam: Beam, error: float, flags: Stated, tie: str) -> None:
    unit = " pixels" if flags.in_pixels else ""
    if math.isfinite(error):
        distance = beam.distances[0]
        say(
            "distance",
            f"The data put the source {distance:.4g} +- {error * distance:.2g}{unit} from the "
            f"axis{tie}. They cannot tell the scale, nor the object from its mirror image. See "
            "--source-distance and --detector-distance.",
        )
    elif flags.unknown_distance:
        warn(
            "The data do not settle the source's distance, so a usual one is assumed. Give "
            "--source-distance and --detector-distance if the image is blurred far from the axis."
        )


def calibrated(
    corrected: LazyScan, beam: Beam, rows: range, flags: Stated, stated_angles: bool
) -> Beam:
    """Return the scan with all that the data settle, unless it was stated and is to be kept.

    Stated angles, and a stated central row, get a warning if the fit differs from them by more
    than is harmless and by more than its errors. A fitted range that is near a full or a half turn,
    with or without its end, is taken for that. Even with `calibrate`, a stated distance or range
    stays if it is within the fit's errors and explains the data as well.
    """
    if not can_judge(beam):
        raise ValueError(
            f"Finding the geometry takes {FEWEST} views and {FEWEST} columns, so this scan needs "
            "--source-distance, --detector-distance and --angle-range, or a lower --bin."
        )
    scan = corrected if beam.kind == "cone" else corrected.part(slice(rows.start, rows.stop))
    any_sense = flags.reverse is None and not stated_angles
    beam, sketch, (change, settled, *_) = _fitted(scan, beam, any_sense)
    errors = OrbitChange(*(settled.get(name, math.inf) for name in OrbitChange._fields))
    found, kept = _changed(beam, change), dict[str, Any]()
    if flags.calibrate or flags.unknown_distance:
        # What the grid cannot fit repeats from view to view, and passes for a change of distance.
        error, tie = errors.nearer * math.sqrt(len(sketch.views)), ""
        stated = replace(found, distances=beam.distances)
        is_near = not flags.unknown_distance and 0 < abs(change.nearer) < 2 * error
        if is_near and _stands(sketch, stated, found):
            tie = f", as stated, since a trial cannot tell that from {found.distances[0]:.4g}"
            found = stated
        _say_distance(found, error / (1 + change.nearer), flags, tie)
    else:
        kept["distances"] = beam.distances
    for name in ("centre", "roll", "centre_row"):
        if getattr(flags, name) is not None:
            kept[name] = getattr(beam, name)
    row, error = (found.centre_row + 0.5) * beam.binning - 0.5, errors.lift * beam.binning
    if "centre_row" in kept and abs(change.lift) > max(_SAME_ROW * beam.rows, ERRORS * errors.lift):
        warn(f"--centre-row is used, but the data put that row at {row:.0f} +- {error:.0f}.")
    elif "centre_row" not in kept and math.isfinite(error):
        say("row", f"The source faces row {row:.1f} +- {error:.1f}. Give --centre-row to set it.")
    roll = f", and the roll to {math.degrees(errors.roll):.2g} degrees" * math.isfinite(errors.roll)
    say(
        "calibrated",
        detail=f"The fit fixes the axis to {errors.across * beam.binning:.2g} columns{roll}.",
    )
    is_near = (
        stated_angles and bool(flags.calibrate) and abs(change.longer) < ERRORS * errors.longer
    )
    if is_near and _stands(sketch, stated := replace(found, angles=beam.angles), found):
        found = stated
    angles = _angles(beam, found, errors.longer, flags, stated_angles)
    return replace(found, angles=angles, **kept)
