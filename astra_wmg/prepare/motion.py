"""Settle by the data where the axis lay, and how the views moved."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ..alignment import clues, fits
from ..alignment.bands import MATTER, NEAR_THE_PLANE, Bands, all_bands, filled_rows, spread_bands
from ..alignment.judging import CONTRADICTED, Sketch, clearly_below
from ..alignment.levels import FEWEST_ROWS
from ..formats.description import Description
from ..geometry import from_astra
from ..runtime.notes import Note, say, warn
from ..scan.lazy import LazyScan
from ..scan.steadying import Steadying
from .beam import Beam
from .calibrating import can_judge, plane_sketch
from .options import Stated
from .turning import orbit_of

# The file's axis may differ from the data's by this many pixels before the user is told.
_SAME_AXIS = 1.0
# An axis that is this share of the detector aside sees it askew.
_ASKEW = 0.05
# A roll matters if it moves the axis by this many columns over the object.
_LEANS = 0.6
# A roll or the shifts of views are tried on slices of this many columns, since they are slight.
_TRIAL_COLUMNS = 256
# A stage that moves by less than this many pixels stands still.
_STILL = 0.1
# The shadow follows a stage if it moves as far, to within this share.
_FOLLOWS = 0.4
# Views that move by less than this many pixels rms are steady.
_STEADY = 0.5
# No tilt series has more views than this, and reading more would take long.
_MOST_TILTS = 400
# The axis of an offset scan lies at least this share of the detector from the further side.
_OFFSET = 0.55
_UNCONFIRMED = ", although a binned trial cannot tell that from no roll"
_FROM_FILE = "as the file says"


class Placed(NamedTuple):
    """A scan with one guess of its axis and shifts, and what is to be said if that guess stands."""

    corrected: LazyScan
    beam: Beam
    notes: tuple[Note, ...] = ()
    doubts: tuple[str, ...] = ()

    def levelled(self, extended: bool = False) -> "Placed":
        """Undo a roll and shifts along the axis in the data, unless the geometry can hold them."""
        corrected, beam = self.corrected, self.beam
        if beam.kind == "cone" or not (np.any(beam.along) or beam.roll):
            return self
        zeros, before = np.zeros(len(beam.angles)), corrected.step(Steadying)
        along, roll = (before.along, before.roll) if before else (zeros, 0.0)
        axis, detector = zeros + beam.centre + beam.across, (beam.rows, beam.columns)
        steadying = Steadying(axis, along + beam.along, roll + beam.roll, detector, extended)
        return self._replace(
            corrected=corrected.without(Steadying).then(steadying),
            beam=replace(beam, along=0.0, roll=0.0),
        )

    def slices(self, rows: range) -> Sketch:
        """Return a fine sketch of a few slices."""
        bands = telling_bands(self.corrected, self.beam, rows)
        return plane_sketch(bands, self.beam, _TRIAL_COLUMNS)

    def tell(self) -> None:
        """Give the notes and the warnings."""
        for note in self.notes:
            say(*note)
        for doubt in self.doubts:
            warn(doubt)


def telling_bands(corrected: LazyScan, beam: Beam, rows: range) -> Bands:
    """Return a few sinograms in which opposite rays should agree."""
    if beam.kind == "cone":
        filled = filled_rows(corrected)
        middle = int(filled[np.abs(filled - beam.centre_row).argmin()])
        reach = max(1, int(NEAR_THE_PLANE * beam.columns))
        rows = range(max(middle - reach, 0), min(middle + reach + 1, beam.rows))
    return spread_bands(corrected.part(slice(rows.start, rows.stop)), most=3)


def with_lean(upright: Placed, rows: range) -> Placed:
    """Return a parallel scan with its roll undone, if its axis leans, unless the trial refutes it.

    The axis is found at the top, the middle and the bottom of the object, which reads only nine
    rows and shows a lean that is far too slight for a binned scan. All three must be sure.
    """
    corrected, beam, *_ = upright
    filled = filled_rows(corrected.part(slice(rows.start, rows.stop)))
    if len(filled) < 2 * FEWEST_ROWS:
        return upright
    middles, columns = rows.start + filled[np.linspace(2, len(filled) - 3, 3).astype(int)], []
    for middle in middles:
        offsets, _, doubt = fits.find_centre(_scan(corrected, beam, range(middle - 1, middle + 2)))
        if doubt:
            return upright
        columns.append(float(offsets.across))
    heights = middles - (beam.rows - 1) / 2
    slope, across = np.polyfit(heights, columns, 1)
    if abs(slope) * np.ptp(heights) < _LEANS:
        return upright
    rolled = replace(beam, centre=beam.centre + across, roll=-math.atan(slope))
    leaning = Placed(corrected, rolled).levelled(extended=True)
    plain = Placed(corrected, replace(beam, centre=beam.centre + np.mean(columns)))
    own, rival = (each.slices(rows).misfit if can_judge(beam) else 1 for each in (leaning, plain))
    if clearly_below(rival, own):
        return upright
    tie = "" if clearly_below(own, rival) else _UNCONFIRMED
    note = _roll_note(rolled.roll, f"as the axis's place in three rows shows{tie}")
    return leaning._replace(notes=(note,))


def follow_stage(corrected: LazyScan, beam: Beam, setup: Description) -> Beam:
    """Return the scan with those of the recorded translations that its views show.

    A translation counts if the centre of mass moves with it, or against it, by about as far.
    """
    names, places = zip(*setup.translations, strict=True)
    moves = np.array(places) - np.mean(places, axis=1, keepdims=True)
    pixel = (setup.pixel_size or 0) * beam.binning
    if pixel and np.abs(moves).max() < _STILL * pixel:
        return beam
    signs = np.zeros((2, len(names)))
    if pixel:
        # Writers differ in their axes and signs, and a stage may sit below the rotation or above.
        bands = all_bands(corrected)
        follows = clues.stage_signs(bands, beam.angles, moves / pixel) * [[1], [beam.aspect]]
        signs = np.sign(follows) * (np.abs(np.abs(follows) - 1) < _FOLLOWS)
    if unused := [name for k, name in enumerate(names) if not signs[:, k].any()]:
        reason = "the views do not follow it" if pixel else "the pixel size is not recorded"
        warn(
            f"The file records a changing {' and '.join(unused)}, which is not applied, since "
            f"{reason}."
        )
    if not signs.any():
        return beam
    used = " and ".join(name for name in names if name not in unused)
    say(
        "shifts",
        f"Each view is moved by the recorded {used}, since the object's shadow follows that. Add "
        "--no-align to ignore it.",
    )
    across, along = signs @ moves / pixel
    return replace(beam, across=beam.across + across, along=beam.along + along / beam.aspect)


def _scan(corrected: LazyScan, beam: Beam, rows: range) -> fits.Sinogram:
    rows = range(beam.rows) if beam.kind == "cone" else rows
    return fits.Sinogram(corrected.part(slice(rows.start, rows.stop)), *beam.geometries())


def rough_axis(corrected: LazyScan, beam: Beam, rows: range) -> Beam:
    """Return the scan with its axis near enough for a calibration to start from."""
    return beam.moved(fits.find_centre(_scan(corrected, beam, rows), roll=False).offsets)


def _how_found(method: str) -> str:
    return "in the detector's middle" if method == "unchanged" else f"as found {method}"


def _centre_note(beam: Beam, why: str, stated: bool) -> Note:
    text = f"The rotation axis lies at column {beam.column:.2f}, {why}."
    return (
        Note("centre", "", text) if stated else Note("centre", f"{text} Give --centre to set it.")
    )


def _roll_note(radians: float, why: str, stated: bool = False) -> Note:
    text = f"The images are turned against the axis by {math.degrees(radians):.3f} degrees"
    if stated:
        return Note("roll", "", f"{text}, as --roll says.")
    return Note("roll", f"{text}, {why}. Give --roll to set it.")


def _tried_roll(corrected: LazyScan, before: Beam, found: Beam) -> tuple[Beam, str]:
    """Return a cone beam with the roll that was found, unless the misfit refutes it.

    A slight roll does not show in a sketch, so in a tie it stays. The second result says so.
    """
    if abs(found.roll - before.roll) * found.rows < _LEANS or not can_judge(found):
        return found, ""
    sketch = Sketch.of(corrected, from_astra(*found.geometries()))
    plain = replace(found, roll=before.roll)
    rival = sketch.with_rays(plain.geometries()[0]).misfit
    if clearly_below(rival, sketch.misfit):
        return plain, ""
    return found, "" if clearly_below(sketch.misfit, rival) else _UNCONFIRMED


def with_axis(placed: Placed, rows: range, setup: Description, flags: Stated) -> Placed:
    """Return the scan with its axis: from the flags, the file if the data agree, or the data.

    The file's axis and roll also stay if the data leave them in doubt.
    """
    corrected, beam, notes, doubts = placed
    why, roll_why = "as --centre says", _FROM_FILE
    if flags.centre is None:
        offsets, why, doubt = fits.find_centre(_scan(corrected, beam, rows), flags.roll is None)
        found, why = beam.moved(offsets), _how_found(why)
        if (
            beam.facing is not None
            and not doubt
            and abs(found.centre - beam.centre) > _ASKEW * beam.columns
        ):
            # An axis so far aside sees the detector askew, which the first fit did not know.
            again = fits.find_centre(_scan(corrected, found, rows), flags.roll is None)
            found = found.moved(again.offsets)
        found, tie = _tried_roll(corrected, beam, found)
        roll_why = why + tie
        apart = abs(found.centre - beam.centre), abs(found.roll - beam.roll) * beam.rows / 2
        if setup.centre is not None and (doubt or apart[0] < _SAME_AXIS):
            found, why = replace(found, centre=beam.centre), _FROM_FILE
        elif setup.centre is not None:
            doubts += (
                f"The file puts the axis at column {setup.centre:.2f}, but the data at "
                f"{found.column:.2f}, which is used. Give --centre to choose.",
            )
        elif doubt:
            why = f"{why}, but that is UNSURE"
            doubts += (
                f"The place of the rotation axis is unsure, since {doubt}. Look for doubled edges "
                "in the image, or give --centre.",
            )
        if setup.roll is not None and (doubt or apart[1] < _SAME_AXIS):
            found, roll_why = replace(found, roll=beam.roll), _FROM_FILE
        beam = found
    notes += (_centre_note(beam, why, stated=flags.centre is not None),)
    if round(math.degrees(beam.roll), 3):
        notes += (_roll_note(beam.roll, roll_why, stated=flags.roll is not None),)
    return Placed(corrected, beam, notes, doubts)


def with_shifts(placed: Placed, flags: Stated) -> Placed:
    """Return the scan with a shift for each view. A stated axis stays."""
    corrected, beam, *_ = placed
    offsets, why, doubt = fits.find_views(_scan(corrected, beam, range(beam.rows)))
    across, along = (beam.binning * np.std(each) for each in offsets[:2])
    notes = [
        Note(
            "aligned",
            f"The views are moved by {across:.2f} pixels rms across the axis and {along:.2f} along "
            f"it.{' Add --no-align to keep them as they are.' * (not flags.align)}",
            "" if why == "unchanged" else f"The shifts were found {why}.",
        )
    ]
    if offsets.roll:
        notes.append(_roll_note(offsets.roll, "as found from their centres of mass"))
    found, why = beam.moved(offsets), "which is its mean over the views"
    if flags.centre is not None:
        why = f"as --centre says, although its mean over the views is {found.column:.2f}"
        found = replace(found, centre=beam.centre)
    notes.append(_centre_note(found, why, stated=flags.centre is not None))
    unsure = f"The shifts of the views are unsure, since {doubt}. Look for streaks in the image."
    return Placed(corrected, found, tuple(notes), (unsure,) * bool(doubt)).levelled()


def _jumps(steady: Placed, bands: Bands, setup: Description) -> float:
    """Return by how many pixels the views jump. In a tilt series all rows are looked at."""
    corrected, beam, *_ = steady
    tilted = setup.tilt_series or from_astra(*beam.plane().geometries()).limited_angle
    if tilted and not beam.distances and len(beam.angles) <= _MOST_TILTS:
        bands = all_bands(corrected)
    return clues.jitter(bands._replace(data=bands.data[:, np.argsort(beam.angles)]))


def aligned_if_moved(
    start: Placed,
    steady: Placed,
    bands: Bands,
    sway: float,
    rows: range,
    setup: Description,
    flags: Stated,
) -> Placed:
    """Return the scan with a shift for each view if its views moved, and else the `steady` one.

    The shifts are sought, from the `start`, if the views jump against their neighbours, or if they
    `sway` in the sketch. They are kept if they are not slight, and if they clearly lower the misfit
    to one that is sound. Views that jump get a warning if the shifts and the steady axis tie.
    """
    jumps = _jumps(steady, bands, setup)
    if max(jumps, 2 * sway) < _STEADY:
        return steady
    own = rival = 1.0
    if can_judge(steady.beam):
        aligned = with_shifts(start, flags)
        steadying = aligned.corrected.step(Steadying) or aligned.beam
        if np.hypot(np.std(aligned.beam.across), np.std(steadying.along)) < _STEADY:
            return steady
        sketch = aligned.slices(rows)
        own, rival = steady.slices(rows).misfit, sketch.misfit
        if clearly_below(rival, own) and sketch.contradiction <= CONTRADICTED:
            return aligned
    if jumps < _STEADY or clearly_below(own, rival):
        return steady
    doubt = (
        f"The views seem to jump by about {jumps * steady.beam.binning:.1f} pixels, but a trial "
        "cannot tell whether aligning them helps. Try --align, or add --no-align."
    )
    return steady._replace(doubts=(*steady.doubts, doubt))


def grid_size(bands: Bands, beam: Beam) -> int:
    """Return the image's side in detector pixels: in an offset scan, all that the turn sees.

    An offset scan is a full turn about an axis off the middle, whose object reaches further from
    that axis than half the detector's width.
    """
    orbit, distances = orbit_of(beam), np.abs(np.arange(beam.columns) - beam.centre)
    beyond = distances > _OFFSET * beam.columns
    if orbit is None or not orbit.closed or not beyond.any():
        return beam.columns
    shadow = scipy.ndimage.uniform_filter(bands.data, (1, 3, 3)).max(axis=(0, 1))
    outside = np.median(np.sort(shadow[distances > beam.columns / 2])[-3:]) > MATTER * shadow.max()
    return round(2 * distances.max() + 1) if outside else beam.columns
