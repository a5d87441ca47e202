"""A first look at every slice of a stack: which hold the specimen, and which differ in noise."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..inputs.problem import Problem, check_scale
from ..runtime import status
from ..runtime.vectors import Array, ratio
from .views import roughness

# This many slices stand for a stack. It is the fewest that have a median.
_SAMPLES = 3
# A slice holds the specimen if it has this share of the fullest slice's energy.
_FILLED = 0.25
# So many views are enough to tell the specimen from air.
_VIEWS = 8
# Slices whose noise differs by more than this factor are not served by one penalty.
_UNEVEN = 4
# They are then cut into runs, within which it differs from the first by no more than this.
_LIKE = 1.5
# Profiles show the same object, as energy bins do, if all but this share of them is alike or noise.
_OTHER = 0.06
# The noise is judged by this quantile of the finest detail, which the object hardly reaches.
_QUIET = 0.25
_OF_NORMAL = NormalDist().inv_cdf((1 + _QUIET) / 2)


class Glimpse(NamedTuple):
    """The energy, the noise and the mean view of each slice."""

    energies: Array
    noises: Array
    profiles: Array

    def telling(self) -> list[int]:
        """Return a few slices, spread over those that hold the specimen."""
        most = self.energies.max()
        filled = np.flatnonzero(self.energies >= min(_FILLED * most, most))
        picks = (np.arange(_SAMPLES) + 0.5) * len(filled) / _SAMPLES
        return sorted({int(filled[int(pick)]) for pick in picks})

    def runs(self) -> list[range]:
        """Return runs of slices that are alike in their noise, by itself and against the object."""
        count, fullest = len(self.energies), int(self.energies.argmax())
        shapes = self.profiles - self.profiles.mean(axis=1, keepdims=True)
        powers, chance = np.square(shapes).mean(axis=1), self.noises**2 / _VIEWS
        scales = ratio((shapes * shapes[fullest]).mean(axis=1), powers[fullest])
        shared = scales**2 * powers[fullest]
        same = (powers - shared < _OTHER * shared + 2 * chance) & (shared > chance) & (scales > 0)
        contrasts = np.where(same, scales, 1)
        # Noise below what one pixel adds to a ray is lost in the object's own detail.
        pixel = np.abs(self.profiles[fullest]).max() / self.profiles.shape[1]
        noises = np.maximum(self.noises, contrasts * pixel)
        if not (seen := np.flatnonzero(self.profiles.any(axis=1) & (noises > 0))).size:
            return [range(count)]
        levels = np.log(np.column_stack([noises, noises / contrasts])[seen])
        if np.ptp(levels, axis=0).max() <= np.log(_UNEVEN):
            return [range(count)]
        firsts, first = [0], levels[0]
        for index, level in zip(seen.tolist(), levels, strict=True):
            if np.abs(level - first).max() > np.log(_LIKE):
                firsts, first = [*firsts, index], level
        return list(map(range, firsts, [*firsts[1:], count]))

    def fullest_of(self, run: range) -> int:
        """Return the slice of a run that holds the most."""
        return run[int(self.energies[run].argmax())]


def _noises(data: Array) -> Array:
    """Return the noise of each slice of a batch, without the readings that are NaN."""
    rough = np.abs(roughness(data.T.astype(float).swapaxes(1, 2))).reshape(data.shape[-1], -1)
    rough[np.isnan(rough).all(axis=1)] = 0
    return (
        np.nanquantile(rough, _QUIET, axis=1) / _OF_NORMAL if rough.size else np.zeros(len(rough))
    )


def glimpse(stack: Problem, at_once: int, thorough: bool = False) -> Glimpse:
    """Look at a few views of each slice.

    If `thorough`, all arrays are read and checked too, `at_once` slices at a time.
    """
    status.stage("checking the data")
    step, found, peak = max(1, stack.geometry.dimsd[0] // _VIEWS), [], 0.0
    for first in range(0, stack.height, at_once):
        part = stack.part(slice(first, first + at_once))
        if thorough:
            part.read_volume()
        data, weights = (part if thorough else part.every(step)).read_data()
        views = slice(None, None, step if thorough else 1)
        data, used = data[views], True if weights is None else weights[views] > 0
        # In the product of neighbours, the noise of an empty slice cancels.
        energies = np.einsum("vcs,vcs->s", data, np.roll(data, 1, axis=1), dtype=float)
        noises = _noises(np.where(used, data, np.nan))
        found.append((energies, noises, data.mean(axis=0, dtype=float).T))
        peak = max(peak, float(np.abs(data).max()))
    check_scale(peak)
    return Glimpse(*map(np.concatenate, zip(*found, strict=True)))
