"""Settle by the data how far the object turned, which way, and whether the beam diverges.

Opposite rays are the cheap look that proposes, and the misfit of a sketch is the judge.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..alignment import clues
from ..alignment.bands import Bands
from ..alignment.changes import OrbitChange
from ..alignment.gauss_newton import Unknowns, fit_geometry
from ..alignment.judging import MassPath, RoughTurn, best_turn, clearly_below
from ..alignment.levels import COARSEST
from ..alignment.orbit import Orbit, find_orbit
from ..geometry import from_astra
from ..runtime.notes import say, warn
from ..survey.trial import FAR_BETTER
from .beam import Beam
from .calibrating import can_judge, misfit_in, plane_sketch
from .options import Stated
from .refusing import refuse

# Opposite rays agree if they differ by less than this share of what any two views do.
_AGREE = 0.15
# They may differ by this share of their noise besides, which smoothing has partly taken out.
_NOISE = 0.7
# They contradict each other above this share.
_CONFLICT = 0.4
# The views say something only if noise and their spacing explain less than this share.
_TELLING = 0.1
# The rivals of a proposed turn are this many degrees longer and shorter.
_RIVALS = 15
# Below this difference of opposite rays the direction does not show in the image.
_HARMLESS = 0.01
# A parallel beam is doubted if opposite rays differ by this share beyond their noise.
_DIVERGES = 0.03
# Fans are then tried with their sources these many widths of the detector away.
_FAN_DISTANCES = (1.5, 3, 6)
UNKNOWN_RANGE = "The data cannot tell the range of the angles."
_GIVE_ANGLES = "Give --angle-range or --angles"


def orbit_of(beam: Beam) -> Orbit | None:
    """Return the orbit in the plane of the source."""
    return find_orbit(from_astra(*beam.plane().geometries()))


def _compared(bands: Bands, beam: Beam) -> tuple[clues.Agreement, Beam]:
    """Return how well opposite rays agree, and the scan with the axis at which they do."""
    orbit = orbit_of(beam)
    if orbit is None or min(len(beam.angles), beam.columns) < COARSEST:
        return clues.Agreement(), beam
    look = clues.compare_views(bands, orbit)
    return look, beam if look.axis is None else replace(beam, centre=look.axis)


def _best_of(bands: Bands, beams: list[Beam]) -> tuple[clues.Agreement, Beam]:
    return min((_compared(bands, each) for each in beams), key=lambda each: each[0].opposite)


def _senses(beam: Beam) -> tuple[int, ...]:
    return (1, -1) if beam.distances else (1,)


def _turned(beam: Beam, degrees: float, closing: bool = True) -> Beam:
    """Return the scan in even steps up to an angle, which the last view has if it is `closing`."""
    return replace(beam, angles=np.deg2rad(np.linspace(0, degrees, len(beam.angles), closing)))


def _agree(look: clues.Agreement) -> bool:
    return look.opposite < _AGREE + _NOISE * look.floor


def _say_turn(beam: Beam, why: str) -> Beam:
    say(
        "angles",
        "No angles were given, so the views are taken in even steps from 0 to "
        f"{round(np.degrees(beam.angles[-1]), 2):g} degrees, {why}. {_GIVE_ANGLES} if you know "
        "better.",
    )
    return beam


def _upheld(bands: Bands, beam: Beam, turn: int) -> bool:
    """Say whether the misfit bears out a half or a full turn, over which opposite rays agree.

    Its rivals are a longer turn, a shorter one, and the one that the centre of mass suggests. None
    may explain a full turn clearly better. Half a turn explains almost any data, so there all
    longer rivals must be clearly worse.
    """
    if not can_judge(beam):
        return True
    sketch, sense = plane_sketch(bands, beam), np.sign(beam.angles[-1])
    path = MassPath.of(sketch, len(beam.angles))
    rivals = [(float(turn + way * _RIVALS), beam.centre) for way in (1, -1)]
    if abs((likeliest := path.likeliest()) - turn) > _RIVALS:
        rivals.append((likeliest, path.axis(likeliest)))
    best = min(
        misfit_in(sketch, replace(_turned(beam, sense * degrees), centre=centre))
        for degrees, centre in rivals
        if degrees > 180
    )
    if turn == 180:
        return clearly_below(sketch.misfit, best)
    return not clearly_below(best, sketch.misfit)


def _closes(bands: Bands, beam: Beam) -> bool | None:
    """Say whether a full turn has one step more, and so repeats its first view, if a fit can tell.

    The range is fitted from midway between the two, and must end near one and far from the other.
    """
    if not can_judge(beam):
        return None
    half = 0.5 / (len(beam.angles) - 1)
    sketch = plane_sketch(bands, replace(beam, angles=beam.angles * (1 + half)))
    unknowns = Unknowns(("across", "longer"), by_detail=True)
    fit = fit_geometry([sketch.level], sketch.geometry, unknowns, OrbitChange())
    near, far = abs(abs(fit.change.longer) - half), abs(fit.change.longer) + half
    return fit.change.longer > 0 if far > 2 * max(near, fit.errors["longer"]) else None


def _whole_turn(bands: Bands, beam: Beam, turn: int, look: clues.Agreement, best: Beam) -> Beam:
    """Return the scan over a half or a full turn, with or without a view at its very end."""
    closing = look.repeats or (_closes(bands, best) if turn == 360 else None)
    why = "since opposite views then agree"
    if closing is None:
        # Scanners that take both ends have one view more than a round number. After half a turn
        # that number is as common without.
        closing = turn == 360 and len(beam.angles) % 10 == 1
        why += f", although the data cannot tell whether the last view lies at {turn}"
    return _say_turn(_turned(beam, turn, closing), why)


def _searched(bands: Bands, beam: Beam) -> RoughTurn:
    def geometry(degrees: float, centre: float) -> dict[str, Any]:
        return replace(_turned(beam, degrees), centre=centre).plane().geometries()[0]

    return best_turn(plane_sketch(bands, beam), geometry, _senses(beam))


def find_turn(bands: Bands, beam: Beam, flags: Stated) -> tuple[Beam, bool]:
    """Return the scan with even steps over the turn that its data show, and if that is rough.

    The first of these that holds is taken. The images come again before the last view, and opposite
    rays agree clearly better at that period. They agree over a full turn, or over half a turn of a
    parallel beam, and the misfit bears that out. The misfit dips at some other range, which is then
    only rough.

    If that dip is broad or missing, a warning says that the data cannot tell. Without a dip, the
    longest range that explains them is taken. The usual turn is guessed if all ranges do, or if the
    object looks the same after a quarter turn. Clean views that fit no range beyond half a turn,
    and not that either, are refused.
    """
    views, usual = len(beam.angles), 360 if beam.distances else 180

    def looked_at(degrees: float) -> tuple[clues.Agreement, Beam]:
        return _best_of(bands, [_turned(beam, way * degrees, False) for way in _senses(beam)])

    looks = {degrees: looked_at(degrees) for degrees in (360, 180)[: 1 + (usual == 180)]}
    # Half a turn of a square looks like a full turn of an ellipse.
    symmetric = usual == 180 and clues.repeats_itself(bands) and not clues.moments_vary(bands)
    if not symmetric and (period := clues.views_a_turn(bands) or views) < views - 2:
        # A symmetric object comes again after half a turn too, so opposite rays must agree as well.
        longer = looked_at(degrees := 360 * views / period)[0]
        if _agree(longer) and clearly_below(longer.opposite, looks[360][0].opposite):
            why = f"since the object comes round after {period:.1f} views"
            return _say_turn(_turned(beam, degrees, False), why), False
    for turn, (look, best) in looks.items():
        agree = _agree(look) if turn == 360 else look.opposite < _AGREE
        if agree and not symmetric and _upheld(bands, best, turn):
            return _whole_turn(bands, beam, turn, look, best), False
    found = _searched(bands, beam) if can_judge(beam) and not symmetric else None
    if found and found.bounded and (found.is_sure or abs(found.degrees) > 180):
        if not found.is_sure:
            warn(
                f"{UNKNOWN_RANGE} It is taken for about "
                f"{abs(found.degrees):.0f} degrees. {_GIVE_ANGLES}."
            )
        return replace(_turned(beam, found.degrees), centre=found.centre), True
    if all(look.opposite > _CONFLICT and look.floor < _TELLING for look, _ in looks.values()):
        trouble = "No angles were found, and the views fit no even turn."
        refuse(trouble, f"{_GIVE_ANGLES}.", flags, is_vague=True)
    warn(f"{UNKNOWN_RANGE} It is only guessed. {_GIVE_ANGLES}.")
    guess = 180 if found and found.bounded else usual
    return _say_turn(_turned(beam, guess, False), "which is only a GUESS"), False


def _misfits(bands: Bands, beam: Beam, rival: Beam) -> tuple[float, float]:
    sketch = plane_sketch(bands, beam)
    return sketch.misfit, misfit_in(sketch, rival)


def refuse_a_fan(bands: Bands, beam: Beam, flags: Stated, stated: bool) -> None:
    """Stop if opposite rays agree only in a divergent beam, or warn if the beam was `stated`.

    Some fans are tried if opposite rays differ by more than their noise. The best must make them
    agree far better, and also let an image explain clearly more.
    """
    given = _compared(bands, beam)[0]
    if not (given.floor + _DIVERGES < given.opposite and can_judge(beam)):
        return
    width = beam.columns * beam.pitch
    fans = [
        replace(beam, kind="fan", angles=sense * beam.angles, distances=(k * width, 0.0))
        for k in _FAN_DISTANCES
        for sense in (1, -1)
    ]
    best, fan = _best_of(bands, fans)
    if best.opposite < FAR_BETTER * given.opposite and clearly_below(
        *_misfits(bands, beam, fan)[::-1]
    ):
        refuse(
            "Opposite rays agree only if the beam diverges, so a parallel one blurs the image.",
            "Give --geometry fan or cone.",
            flags,
            overruled=stated,
        )


def check_direction(bands: Bands, beam: Beam, flags: Stated, stated: bool) -> Beam:
    """Turn a divergent beam the way that its data show, unless the user has `stated` the angles.

    The wrong way blurs its image, where that of a parallel beam is only mirrored. The other way
    goes on trial if opposite rays agree better in it, and wins if it clearly lowers the misfit. In
    a tie, as on a scan that is too small for a trial, it wins only if they agree far better.
    """
    back = replace(beam, angles=-beam.angles)
    (given, ahead), (other, behind) = (_compared(bands, each) for each in (beam, back))
    if given.opposite < _HARMLESS or not clearly_below(other.opposite, given.opposite):
        return beam
    own, rival = _misfits(bands, ahead, behind) if can_judge(beam) else (1, 1)
    if clearly_below(own, rival):
        return beam
    if not clearly_below(rival, own) and other.opposite > FAR_BETTER * given.opposite:
        warn(
            "The data cannot tell which way the object turned. Try --reverse if the image is "
            "blurred far from the axis, or add --no-reverse to keep the direction."
        )
        return beam
    if stated:
        refuse(
            "The data show the object turning the other way than its angles say, which would blur "
            "the image.",
            "Add --reverse.",
            flags,
        )
        return beam
    say(
        "turn",
        "The object is taken to turn the other way, since that explains the views better. Add "
        "--no-reverse to keep the direction.",
    )
    return back
