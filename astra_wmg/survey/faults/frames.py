"""Faults of whole views: frames that show no object, and a beam whose level changes.

Two things stay the same from view to view: the mass of the object, and the air at the detector's
ends. A changing beam moves both alike, which no object does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from ...runtime.notes import counted
from ...runtime.vectors import Array
from ...scan.base import Block, Correction
from ..views import spread
from .evidence import Evidence

# With fewer views than this, no view has neighbours that resemble it.
FEWEST_FRAMES = 12
# A frame is suspect if its mass is off by this share. No object changes that fast.
_JUMP = 0.2
# A frame is blank if it has less than this share of the usual contrast.
_BLANK = 0.25
# This share of the detector counts as one of its ends. It is small, so that it mostly sees air.
_END = 1 / 80
# The mass of an object changes no faster than within this share of the scan.
_SLOW = 1 / 40
# A change of the beam must pass its own error by this factor.
_CLEARLY = 2
# An object that just reaches an end adds at most this many times its rise toward the middle.
_STEEP = 3
# A level that changes by less than this share of the signal did not show in any image.
_FAINTEST = 2e-3
# A note lists at most this many views.
_LISTED = 8

# Given a factor for each column, this returns the noise of that weighted sum of a view.
NoiseOfSum = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class BadViews(Correction):
    """Leaves out the (row, view) for which `bad` is true. One row may stand for all."""

    bad: Array

    topic = "frames"
    leaves_out = True

    def apply(self, block: Block) -> Block:
        np.copyto(block.values, np.nan, where=block.own_views(self.bad)[..., None])
        return block

    def describe(self) -> str:
        views = np.flatnonzero(self.bad.any(axis=0))
        listed = ", ".join(map(str, views[:_LISTED])) + ", ..." * (len(views) > _LISTED)
        count = counted(len(views), "blank, dark or dim view")
        return f"The solve leaves out {count} (view {listed})."


@dataclass(frozen=True, eq=False)
class BeamLevel(Correction):
    """Subtracts `level + tilt * u` from a view, where u runs from -1 to 1 across the detector.

    Both are given by (row, view), and one row may stand for all.
    """

    level: Array
    tilt: Array

    topic = "level"

    @property
    def spread(self) -> Array:
        """The standard deviation of what is subtracted, for each row."""
        return np.sqrt(self.level.var(axis=1) + np.square(self.tilt).mean(axis=1) / 3)

    def apply(self, block: Block) -> Block:
        level, tilt = (block.own_views(each)[..., None] for each in (self.level, self.tilt))
        block.values[...] -= level + tilt * np.linspace(-1, 1, block.values.shape[2])
        return block

    def describe(self) -> str:
        return (
            "The beam's brightness changes during the scan, which moves the line integrals by "
            f"{self.spread.max():.2g} rms, so the views are levelled."
        )


def find_faulty_views(scan: Evidence, signal: Array) -> tuple[Correction, ...]:
    """Find the bad frames of each detector, and then the changes of the beam in the others."""
    _, profiles, shares = scan.glance
    bad, (level, tilt) = np.zeros(shares.shape, bool), np.zeros((2, *shares.shape))
    for index, (views, unit) in enumerate(zip(profiles, signal, strict=False)):
        order = scan.views.order[shares[index, scan.views.order] > 0.5]
        if len(order) < FEWEST_FRAMES or not unit:
            continue
        lines = views[order] / unit
        bad[index, order] = faulty = _bad_frames(lines)
        rows = slice(None) if scan.pooled else slice(index, index + 1)
        noise_of = partial(scan.noise.of_sum, rows=rows)
        if found := _beam_levels(lines[~faulty], noise_of, unit):
            level[index, order[~faulty]], tilt[index, order[~faulty]] = unit * np.array(found)
    steps: list[Correction] = [BadViews(bad)] if bad.any() else []
    return (*steps, BeamLevel(level, tilt)) if level.any() or tilt.any() else tuple(steps)


def _bad_frames(profiles: Array) -> Array:
    """Say which of (views, columns) are blank, dark, or so dim that they are mostly noise."""
    mass, contrast = profiles.mean(axis=1), profiles.std(axis=1)
    usual, scale = np.median(mass), max(abs(np.median(mass)), np.median(contrast))
    bad = (contrast < _BLANK * np.median(contrast)) & (abs(mass - usual) > 2 * _JUMP * scale)
    jumps = mass - scipy.ndimage.median_filter(mass, max(9, len(mass) // 8) | 1, mode="mirror")
    suspect = np.abs(jumps) > max(_JUMP * scale, 3 * _CLEARLY * spread(jumps))
    good = np.flatnonzero(~(bad | suspect))
    for view in np.flatnonzero(suspect) if len(good) > 1 else ():
        near, next_ = profiles[good[np.argsort(np.abs(good - view))[:2]]]
        bad[view] |= np.std(profiles[view] - near) > _CLEARLY * np.std(near - next_)
    return bad


def _slow(values: Array) -> Array:
    steady = scipy.ndimage.median_filter(values, 3, mode="nearest")
    return scipy.ndimage.gaussian_filter1d(steady, max(1, _SLOW * len(values)), mode="nearest")


def _shows_in_air(level: Array, air: Array, faintest: float) -> bool:
    """Say whether the air follows a level with a gain of about 1, beyond doubt."""
    level, air = level - level.mean(), air - air.mean()
    if level.std() <= faintest:
        return False
    gain = np.mean(level * air) / level.var()
    doubt = np.std(air - gain * level) / np.linalg.norm(level)
    return bool(max(1 / _CLEARLY, 3 * _CLEARLY * doubt) < gain < _CLEARLY)


def _above_air(mass: Array, ends: Array, inner: Array, noise: float) -> tuple[Array, Array] | None:
    """Return the level and the tilt of the beam, if (ends, views) see air and that changes.

    `inner` are the readings next to the ends, and `noise` is that of the mass above the air.
    """
    air = ends.mean(axis=0)
    above, tilt = _slow(mass - air), _slow(ends[-1] - ends[0]) / 2
    if _CLEARLY * abs(np.median(air)) >= np.median(above):
        return None
    noise /= (3 * max(_SLOW * len(air), 1)) ** 0.5  # This much is left after the smoothing.
    # If the ends saw the object they would not be flat, nor would the mass above them be steady.
    rises = np.mean([_slow(rise) ** 2 for rise in inner - ends])
    seen = _STEEP * max(rises - 2 * len(ends) * noise**2, 0) ** 0.5
    tilts = tilt.std() > _CLEARLY * max(noise, seen, _FAINTEST)
    doubt = _CLEARLY * max(noise, min(seen, above.std()), _FAINTEST)
    if tilts or _shows_in_air(mass - above, air, doubt):
        return mass - above, tilts * tilt
    return None


def _beam_levels(profiles: Array, noise_of: NoiseOfSum, unit: float) -> tuple[Array, Array] | None:
    """Return the level and the tilt that the beam adds to each view, if it changes.

    `profiles` are (views, columns) in the order of their angles, divided by `unit`.
    """
    mass, columns = profiles.mean(axis=1), profiles.shape[1]
    end = max(1, int(_END * columns))
    places = np.array([np.arange(2 * end), columns - 1 - np.arange(2 * end)])
    ends, inner = (profiles[:, each].mean(axis=2).T for each in np.hsplit(places, 2))
    for chosen in ([0, 1], [int(ends.mean(axis=1).argmin())]):
        factors = np.full(columns, 1 / columns)
        factors[places[chosen, :end]] -= 1 / (end * len(chosen))
        if found := _above_air(mass, ends[chosen], inner[chosen], noise_of(factors) / unit):
            return found
    # Without air, only quick changes can be told from those of the object.
    quick, at_ends = mass - _slow(mass), np.diff(ends.mean(axis=0), 2)
    return (quick, 0 * quick) if _shows_in_air(np.diff(quick, 2), at_ends, 3 * _FAINTEST) else None
