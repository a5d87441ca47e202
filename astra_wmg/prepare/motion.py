"""Settle by the data how the object moved: its turn, direction, axis and shifts."""

import math
import warnings
from dataclasses import replace

import numpy as np
import scipy

from ..alignment import clues, fits
from ..alignment.bands import MATTER, NEAR_THE_PLANE, Bands, all_bands, filled_rows, spread_bands
from ..alignment.levels import COARSEST, FEWEST_ROWS
from ..alignment.orbit import Orbit, find_orbit
from ..formats.description import Description
from ..geometry import from_astra
from ..runtime.notes import say, warn
from ..scan.lazy import LazyScan
from .beam import Beam
from .calibrating import can_judge, explains_more, search_turn
from .options import Stated

# Opposite rays agree if they differ by less than this share of what any two views do.
_AGREE = 0.15
# They may differ by this share of their noise besides, which smoothing has partly taken out.
_NOISE = 0.7
# They contradict each other above this share.
_CONFLICT = 0.4
# The views say something only if noise and their spacing explain less than this share.
_TELLING = 0.1
# More than a full turn is taken only if opposite rays then keep less than this of their difference.
_LONGER = 0.7
# The last view repeats the first if they differ by less than this share of what neighbours do.
_CLOSES = 0.2
# With one view more than a round number that is likely, and this share is enough.
_LIKELY_CLOSES = 1.3
# A fan or the other direction must leave less than this share of the difference of opposite rays.
_FITS_BETTER = 0.4
# Below this difference no rival is tried, since the direction does not show in the image.
_HARMLESS = 0.01
# A parallel beam is doubted if opposite rays differ by this share beyond their noise.
_DIVERGES = 0.03
# Fans are then tried with their sources these many widths of the detector away.
_FAN_DISTANCES = (1.5, 3, 6)
# The file's axis may differ from the data's by this many pixels before the user is told.
_SAME_AXIS = 1.0
# An axis that is this share of the detector aside sees it askew.
_ASKEW = 0.05
# An axis leans if it moves by this many columns over the object.
_LEANS = 0.6
# It must also move this many times as far as it departs from a straight line.
_STRAIGHT = 8
# A stage that moves by less than this many pixels stands still.
_STILL = 0.1
# The shadow follows a stage if it moves as far, to within this share.
_FOLLOWS = 0.4
# Views may jump by this many pixels before the user is told.
_STEADY = 0.75
# No tilt series has more views than this, and reading more would take long.
_MOST_TILTS = 400
# The axis of an offset scan lies at least this share of the detector from the further side.
_OFFSET = 0.55
_FROM_FILE = "as the file says"


def telling_bands(corrected: LazyScan, beam: Beam, rows: range) -> Bands:
    """Return a few sinograms in which opposite rays should agree."""
    if beam.kind == "cone":
        filled = filled_rows(corrected)
        middle = int(filled[np.abs(filled - beam.centre_row).argmin()])
        reach = max(1, int(NEAR_THE_PLANE * beam.columns))
        rows = range(max(middle - reach, 0), min(middle + reach + 1, beam.rows))
    return spread_bands(corrected.part(slice(rows.start, rows.stop)), most=3)


def _orbit(beam: Beam) -> Orbit | None:
    return find_orbit(from_astra(*beam.plane().geometries()))


def _compare(bands: Bands, beam: Beam, angles: np.ndarray) -> clues.Agreement:
    orbit = _orbit(replace(beam, angles=angles))
    if orbit is None or min(len(angles), beam.columns) < COARSEST:
        return clues.Agreement(1.0, 1.0, 1.0)
    return clues.compare_views(bands, orbit)


def _agree(trial: clues.Agreement) -> bool:
    return trial.opposite < _AGREE + _NOISE * trial.floor


def _say_turn(last: str, why: str) -> None:
    say(
        "angles",
        f"No angles were given, so the views are taken in even steps from 0 to {last} degrees, "
        f"{why}. Give --angle-range or --angles if you know better.",
    )


def find_turn(bands: Bands, beam: Beam) -> tuple[Beam, bool]:
    """Return the scan with even steps over the turn that its data show, and if that is rough.

    The first of these that holds is taken. The images come again before the last view, and opposite
    rays agree at that period. They agree over a full turn. They agree over half a turn of a
    parallel beam. The misfit dips at some other range, which is then only rough.

    None of that is trusted for an object that looks the same after a quarter turn. If nothing
    holds, the usual turn is guessed, unless clean views contradict it.
    """
    views = len(beam.angles)

    def trial(degrees: float) -> clues.Agreement:
        angles = np.deg2rad(np.linspace(0, degrees, views, endpoint=False))
        return min(
            _compare(bands, beam, sense * angles) for sense in (1, -1)[: 1 + bool(beam.distances)]
        )

    turn, usual = None, 360 if beam.distances else 180
    trials = {degrees: trial(degrees) for degrees in {usual, 360}}
    # Half a turn of a square looks like a full turn of an ellipse.
    symmetric = usual == 180 and clues.repeats_itself(bands) and not clues.moments_vary(bands)
    period = clues.views_a_turn(bands) or views
    # A symmetric object comes again after half a turn too, so opposite views must agree as well.
    longer = trial(360 * views / period) if period < views - 2 else trials[360]
    if _agree(longer) and longer.opposite < _LONGER * trials[360].opposite and not symmetric:
        degrees = np.arange(views) * 360 / period
        _say_turn(f"{degrees[-1]:.1f}", f"since the object comes round after {period:.1f} views")
        return replace(beam, angles=np.deg2rad(degrees)), False
    if _agree(trials[360]) and not symmetric:
        turn = 360
    elif trials[usual].opposite < _AGREE and not symmetric:
        turn = usual
    elif not symmetric and (searched := search_turn(bands, beam)):
        return searched, True
    elif all(each.opposite > _CONFLICT and each.floor < _TELLING for each in trials.values()):
        raise ValueError(
            "No angles were found, and the views fit no even turn. Give --angle-range or --angles, "
            f"and check --tilt-axis{', --source-distance' * bool(beam.distances)} and --geometry."
        )
    why = "since opposite views then agree" if turn else "which is only a GUESS"
    # Scanners that take both ends have one view more than a round number. After half a turn that
    # number is as common without.
    closing = turn is not None and trials[turn].closing < (
        _LIKELY_CLOSES if turn == 360 and views % 10 == 1 else _CLOSES
    )
    degrees = np.linspace(0, turn or usual, views, endpoint=closing)
    _say_turn(f"{degrees[-1]:g}", why)
    return replace(beam, angles=np.deg2rad(degrees)), False


def refuse_a_fan(bands: Bands, beam: Beam, stated: bool) -> None:
    """Stop if opposite rays agree only in a divergent beam, or warn if the beam was `stated`.

    Some fans are tried if opposite rays differ by more than their noise. The best must make them
    agree clearly better, and also let an image explain clearly more.
    """
    given = _compare(bands, beam, beam.angles)
    if not given.floor + _DIVERGES < given.opposite:
        return
    width = beam.columns * beam.pitch
    fans = (
        replace(beam, kind="fan", angles=sense * beam.angles, distances=(k * width, 0.0))
        for k in _FAN_DISTANCES
        for sense in (1, -1)
    )
    best, fan = min(
        ((_compare(bands, fan, fan.angles).opposite, fan) for fan in fans), key=lambda each: each[0]
    )
    if best > _FITS_BETTER * given.opposite or not can_judge(beam):
        return
    # Half a turn has so few opposite rays that they may agree by chance, so all rays are asked.
    if not explains_more(bands, beam, fan):
        return
    trouble = (
        "Opposite rays agree only if the beam diverges, so a parallel one would blur the image."
    )
    if not stated:
        raise ValueError(f"{trouble} Add --geometry fan or cone, or --geometry parallel to go on.")
    warn(f"{trouble} Use --geometry fan or cone.")


def find_lean(corrected: LazyScan, beam: Beam, rows: range) -> Beam:
    """Return a parallel scan with its roll, if its axis lies on a leaning line.

    The axis is found at the top, the middle and the bottom of the object, which reads only nine
    rows and shows a lean that is far too slight for a binned scan. All three must be sure.
    """
    filled = filled_rows(corrected.part(slice(rows.start, rows.stop)))
    if len(filled) < 2 * FEWEST_ROWS:
        return beam
    middles, columns = rows.start + filled[np.linspace(2, len(filled) - 3, 3).astype(int)], []
    for middle in middles:
        offsets, _, doubt = fits.find_centre(_scan(corrected, beam, range(middle - 1, middle + 2)))
        if doubt:
            return beam
        columns.append(float(offsets.across))
    line = np.polyfit(middles - (beam.rows - 1) / 2, columns, 1)
    bend, lean = (
        np.abs(np.polyval(line, middles - (beam.rows - 1) / 2) - columns).max(),
        np.ptp(columns),
    )
    if lean < max(_LEANS, _STRAIGHT * bend):
        return beam
    _say_roll(roll := -math.atan(line[0]), "as the axis's place in three rows shows")
    return replace(beam, centre=beam.centre + line[1], roll=roll)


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
        warnings.warn(
            f"The file records a changing {' and '.join(unused)}, which is not applied, since "
            f"{reason}. If the image is blurred, add --align.",
            stacklevel=1,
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


def check_direction(bands: Bands, beam: Beam, stated: bool) -> Beam:
    """Turn a divergent beam the way that its data show, unless the user has `stated` the angles.

    The wrong way blurs its image, where that of a parallel beam is only mirrored. The other way is
    taken if opposite rays agree in it, and clearly better.
    """
    given, other = (_compare(bands, beam, sense * beam.angles) for sense in (1, -1))
    if (
        other.opposite > min(2 * _AGREE, _FITS_BETTER * given.opposite)
        or given.opposite < _HARMLESS
    ):
        return beam
    if stated:
        raise ValueError(
            "The data show the object turning the other way than its angles say, which would blur "
            "the image. Add --reverse, or --no-reverse to keep the angles."
        )
    say(
        "turn",
        "The object is taken to turn the other way, since only then do opposite rays agree. Add "
        "--no-reverse to keep the direction.",
    )
    return replace(beam, angles=-beam.angles)


def _scan(corrected: LazyScan, beam: Beam, rows: range) -> fits.Sinogram:
    rows = range(beam.rows) if beam.kind == "cone" else rows
    return fits.Sinogram(corrected.part(slice(rows.start, rows.stop)), *beam.geometries())


def rough_axis(corrected: LazyScan, beam: Beam, rows: range) -> Beam:
    """Return the scan with its axis near enough for a calibration to start from."""
    return beam.moved(fits.find_centre(_scan(corrected, beam, rows), roll=False).offsets)


def _how_found(method: str) -> str:
    return "in the detector's middle" if method == "unchanged" else f"as found {method}"


def _say_centre(beam: Beam, why: str, stated: bool) -> None:
    text = f"The rotation axis lies at column {beam.column:.2f}, {why}."
    say("centre", *(("", text) if stated else (f"{text} Give --centre to set it.",)))


def _say_roll(radians: float, why: str, stated: bool = False) -> None:
    cure = "Give --centre to do without, or for a cone beam --roll."
    text = f"The images are turned against the axis by {math.degrees(radians):.3f} degrees"
    say("roll", *(("", f"{text}, as --roll says.") if stated else (f"{text}, {why}. {cure}",)))


def find_axis(
    corrected: LazyScan, beam: Beam, rows: range, setup: Description, flags: Stated
) -> tuple[Beam, str]:
    """Return the scan with its axis: from the flags, the file if the data agree, or the data.

    The file's axis and roll also stay if the data leave them in doubt. The second result is a
    warning if the axis is unsure.
    """
    why, roll_why, unsure = "as --centre says", _FROM_FILE, ""
    if flags.centre is None:
        offsets, why, doubt = fits.find_centre(_scan(corrected, beam, rows), flags.roll is None)
        found, roll_why = beam.moved(offsets), (why := _how_found(why))
        if (
            beam.facing is not None
            and not doubt
            and abs(found.centre - beam.centre) > _ASKEW * beam.columns
        ):
            # An axis so far aside sees the detector askew, which the first fit did not know.
            again = fits.find_centre(_scan(corrected, found, rows), flags.roll is None)
            found = found.moved(again.offsets)
        apart = abs(found.centre - beam.centre), abs(found.roll - beam.roll) * beam.rows / 2
        if setup.centre is not None and (doubt or apart[0] < _SAME_AXIS):
            found, why = replace(found, centre=beam.centre), _FROM_FILE
        elif setup.centre is not None:
            warnings.warn(
                f"The file puts the axis at column {setup.centre:.2f}, but the data at "
                f"{found.column:.2f}, which is used. Give --centre to choose.",
                stacklevel=1,
            )
        elif doubt:
            why = f"{why}, but that is UNSURE"
            unsure = (
                f"The place of the rotation axis is unsure, since {doubt}. Look for doubled edges "
                "in the image, or give --centre."
            )
        if setup.roll is not None and (doubt or apart[1] < _SAME_AXIS):
            found, roll_why = replace(found, roll=beam.roll), _FROM_FILE
        beam = found
    _say_centre(beam, why, stated=flags.centre is not None)
    if round(math.degrees(beam.roll), 3):
        _say_roll(beam.roll, roll_why, stated=flags.roll is not None)
    return beam, unsure


def align_views(corrected: LazyScan, beam: Beam, centred: bool) -> Beam:
    """Return the scan with a shift for each view. If it is `centred`, it keeps its axis."""
    offsets, why, doubt = fits.find_views(_scan(corrected, beam, range(beam.rows)))
    across, along = (beam.binning * np.std(each) for each in offsets[:2])
    say(
        "aligned",
        f"The views are moved by {across:.2f} pixels rms across the axis and {along:.2f} along it.",
        "" if why == "unchanged" else f"The shifts were found {why}.",
    )
    if offsets.roll:
        _say_roll(offsets.roll, "as found from their centres of mass")
    if doubt:
        warnings.warn(
            f"The shifts of the views are unsure, since {doubt}. Look for streaks in the image.",
            stacklevel=1,
        )
    found = beam.moved(offsets)
    why = "which is its mean over the views"
    if centred:
        why = f"as --centre says, although its mean over the views is {found.column:.2f}"
    found = replace(found, centre=beam.centre) if centred else found
    _say_centre(found, why, stated=centred)
    return found


def hint_at_jitter(corrected: LazyScan, beam: Beam, setup: Description) -> None:
    """Suggest --align for a tilt series whose views jump.

    That is any parallel scan that leaves a wedge unseen, or whose file says so.
    """
    tilted = setup.tilt_series or from_astra(*beam.plane().geometries()).limited_angle
    if not tilted or beam.distances or np.any(beam.across) or len(beam.angles) > _MOST_TILTS:
        return
    bands = all_bands(corrected)
    bands = bands._replace(data=bands.data[:, np.argsort(beam.angles)])
    if (pixels := clues.jitter(bands)) > _STEADY:
        warnings.warn(
            f"The views look unaligned: they jump by about {pixels * beam.binning:.0f} pixels. "
            "Add --align.",
            stacklevel=1,
        )


def grid_size(bands: Bands, beam: Beam) -> int:
    """Return the image's side in detector pixels: in an offset scan, all that the turn sees.

    An offset scan is a full turn about an axis off the middle, whose object reaches further from
    that axis than half the detector's width.
    """
    orbit, distances = _orbit(beam), np.abs(np.arange(beam.columns) - beam.centre)
    beyond = distances > _OFFSET * beam.columns
    if orbit is None or not orbit.closed or not beyond.any():
        return beam.columns
    shadow = scipy.ndimage.uniform_filter(bands.data, (1, 3, 3)).max(axis=(0, 1))
    outside = np.median(np.sort(shadow[distances > beam.columns / 2])[-3:]) > MATTER * shadow.max()
    return round(2 * distances.max() + 1) if outside else beam.columns
