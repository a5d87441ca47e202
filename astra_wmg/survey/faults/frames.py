"""Faults of whole views: frames that show no object, and a beam whose level changes.

Two things stay the same from view to view: the mass of the object, and the air at the detector's
ends. A changing beam moves both alike, which no object does.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from ...geometry.axis import is_orderly
from ...runtime.notes import counted
from ...runtime.vectors import Array
from ...scan.base import Block, Correction
from ..views import spread
from .evidence import Evidence

# With fewer views than this, no view has neighbours that resemble it.
FEWEST_FRAMES = 12
# A frame is suspect if its mass is off by this share. No object changes that fast.
_JUMP = 0.2
# Flicker is what differs from the median of this many neighbouring views.
_NEIGHBOURS = 9
# This share of the detector counts as one of its ends. It is small, so that it mostly sees air.
_END = 1 / 80
# The mass of an object, and the tilt of the beam, follow a polynomial of this degree over a scan.
_DEGREE = 7
# A change of the beam must pass its own error by this factor.
_CLEARLY = 2
# A beam that tilts differs by less than this share between an end and the columns beside it.
_FLAT = 0.05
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
    leaves_out = needs_proof = True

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
    needs_proof = True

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


def _profiles(scan: Evidence, signal: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield the number of each detector, its views in order, and their profiles over its signal."""
    _, profiles, shares = scan.glance
    for index, (views, unit) in enumerate(zip(profiles, signal, strict=False)):
        order = scan.views.order[shares[index, scan.views.order] > 0.5]
        if len(order) >= FEWEST_FRAMES and unit:
            yield index, order, views[order] / unit


def find_bad_views(scan: Evidence, signal: Array) -> tuple[BadViews, ...]:
    """Find the views of each detector that are blank, dark, or so dim that they are mostly noise.

    The mass jumps where a run of such views begins and ends. A view whose profile still resembles
    that of the nearest good view is only dim, and is left to be levelled. On an orbit whose views
    need not resemble each other, only blank ones are found.
    """
    bad = np.zeros(scan.glance.shares.shape, bool)
    alike = is_orderly(geometry := scan.problem.geometry)
    for index, order, profiles in _profiles(scan, signal):
        bad[index, order] = _bad_frames(profiles, alike)
    if not alike:  # A view that the middle of the grid has not reached yet may well be blank.
        columns = geometry.pixels_of((geometry.grid - 1) / 2)[:, 1]
        bad &= (columns >= 0) & (columns < geometry.dimsd[-1])
    return (BadViews(bad),) if bad.any() else ()


def find_beam_levels(scan: Evidence, signal: Array) -> tuple[BeamLevel, ...]:
    """Return rival guesses of the changes of the beam, between which the trial chooses."""
    guesses = np.zeros((3, 2, *scan.glance.shares.shape))
    for index, order, profiles in _profiles(scan, signal):
        noise_of = partial(
            scan.noise.of_sum, rows=slice(None) if scan.pooled else slice(index, index + 1)
        )
        for guess, found in zip(
            guesses, _beam_levels(profiles, noise_of, signal[index]), strict=False
        ):
            guess[:, index, order] = signal[index] * np.array(found)
    return tuple(BeamLevel(*guess) for guess in guesses if guess.any())


def _bad_frames(profiles: Array, alike: bool) -> Array:
    mass, contrast = profiles.mean(axis=1), profiles.std(axis=1)
    least, steps = (
        _JUMP * max(abs(np.median(mass)), np.median(contrast)),
        np.diff(mass, prepend=mass[0]),
    )
    jumps = np.cumsum(steps * (np.abs(steps) > max(least, 3 * _CLEARLY * spread(steps))))
    bad = np.abs(jumps - np.quantile(jumps, 0.5, method="lower")) > least
    if np.count_nonzero(~bad) < 2:
        return np.zeros_like(bad)
    # Only near views resemble each other, so each one that is cleared vouches for the next.
    for view in sorted(np.flatnonzero(bad), key=scipy.ndimage.distance_transform_cdt(bad).item):
        good = np.flatnonzero(~bad)
        nearest = good[np.abs(good - view).argmin()]
        near, next_ = profiles[good[np.argsort(np.abs(good - nearest))[:2]]]
        is_blank = _CLEARLY * contrast[view] < near.std()
        differs = np.std(profiles[view] - near) > _CLEARLY * np.std(near - next_)
        bad[view] = is_blank or (alike and differs)
    return bad


def _slow(values: Array) -> Array:
    """Return a polynomial through a value for each view, without the terms that noise explains."""
    places = np.linspace(-1, 1, len(values))
    basis = np.linalg.qr(np.polynomial.legendre.legvander(places, min(_DEGREE, len(values) // 4)))[
        0
    ]
    terms = scipy.ndimage.median_filter(values, 3, mode="mirror") @ basis
    terms[1:] *= np.abs(terms[1:]) > _CLEARLY * spread(np.diff(values)) / 2**0.5
    return basis @ terms


def _shows_in_air(level: Array, air: Array, faintest: float) -> bool:
    """Say whether the air follows a level with a gain of about 1, beyond doubt."""
    level, air = level - level.mean(), air - air.mean()
    if level.std() <= faintest:
        return False
    gain = np.mean(level * air) / level.var()
    doubt = np.std(air - gain * level) / np.linalg.norm(level)
    return bool(max(1 / _CLEARLY, 3 * _CLEARLY * doubt) < gain < _CLEARLY)


def _beam_levels(
    profiles: Array, noise_of: NoiseOfSum, unit: float
) -> Iterator[tuple[Array, Array]]:
    """Yield guesses of the level and the tilt that the beam adds to each view.

    `profiles` are (views, columns) in the order of their angles, divided by `unit`. Both ends of
    the detector may see air, or only the lower one, or neither.
    """
    mass, columns = profiles.mean(axis=1), profiles.shape[1]
    end = max(1, int(_END * columns))
    places = np.array([np.arange(2 * end), columns - 1 - np.arange(2 * end)])
    ends, inner = (profiles[:, each].mean(axis=2).T for each in np.hsplit(places, 2))
    # This much of the noise of one end is left in a smooth curve.
    noise = noise_of((np.arange(columns) < end) / end) / unit * (_DEGREE / len(mass)) ** 0.5
    least = _CLEARLY * max(noise, _FAINTEST)
    # An object rises toward the middle where it reaches an end, and air does not.
    flat = [_slow(b - a).std() < least + _FLAT * a.std() for a, b in zip(ends, inner, strict=True)]
    for sides in ([0, 1], [ends.mean(axis=1).argmin()]):
        if not np.take(flat, sides).all():
            continue
        chosen = ends[sides]
        air = chosen.mean(axis=0)
        above, tilt = _slow(mass - air), _slow(chosen[-1] - chosen[0]) / 2
        # An object that passes an end changes the air there, but not the mass with it.
        if above.std() > _CLEARLY**0.5 * max(mass.std(), least):
            continue
        scatter = np.std((chosen[-1] - chosen[0]) / 2 - tilt) * (_DEGREE / len(mass)) ** 0.5
        tilts = tilt.std() > max(least, _CLEARLY * scatter)
        if _CLEARLY * abs(np.median(air)) < np.median(above) and (
            tilts or _shows_in_air(mass - above, air, least)
        ):
            yield mass - above, tilts * tilt
    # Without air, only quick changes can be told from those of the object.
    quick = mass - scipy.ndimage.median_filter(mass, _NEIGHBOURS, mode="mirror")
    if _shows_in_air(np.diff(quick, 2), np.diff(ends.mean(axis=0), 2), 3 * _FAINTEST):
        yield quick, 0 * quick
