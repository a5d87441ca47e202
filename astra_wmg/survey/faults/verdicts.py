"""Put each proposed repair on trial, and keep those that the misfit upholds.

A repair of whole views or of dead pixels must clearly lower the misfit. An image can explain most
of a stripe, a seam or a dead row, so those stand on their finder's proof, and the trial can only
veto a change of their readings. Each slice of a stack has a verdict of its own.

One gross fault hides the gain from repairing a lesser one. So a repair that lacks proof is applied
for the time being, unless it changes readings and clearly raises the misfit. It is heard again once
all the others have been made.
"""

from collections.abc import Sequence

import numpy as np

from ...inputs.problem import Problem
from ...objective.system import Tally
from ...runtime.vectors import Array, ratio
from ...scan.base import Correction
from ..trial import CLEARLY, Hearing
from .outliers import Outliers

# A repair is proven if it leaves less than this share of the misfit. Noise makes up most of that.
_PROOF = 0.9
# Readings that are left out must have added this many times their share to the misfit.
_HARM = 4
# Below this share of a bin, the readings that it has lost are lost in the rounding of float32.
_FEWEST = 1e-6


def _chosen(rivals: Sequence[Correction], choices: Array) -> Correction | None:
    """Return the repair that does to each slice what its chosen rival does. -1 chooses none."""
    if (choices == choices[0]).all():
        return rivals[choices[0]] if choices[0] >= 0 else None
    if isinstance(first := rivals[0], Outliers):
        own = choices[first.places[:, 0]] == 0
        return Outliers(first.places[own], first.values[own])
    arrays = {}
    for name, values in vars(first).items():
        each = np.array([*(getattr(step, name) for step in rivals), np.zeros_like(values)])
        arrays[name] = each[choices, np.arange(len(choices))]
    return type(first)(**arrays)


def _leaving_out(plain: Hearing, repaired: Hearing) -> Array:
    """Return the misfit without some readings over that with them, given how many they are.

    Binning would dilute a few bad readings among their neighbours, so they stand for their whole
    bins here. Any readings add to the misfit of the others, so many must do far more harm than few.
    """
    data, rest = plain.narrow.data, repaired.narrow.data
    whole, kept = (
        np.ones_like(data) * (1 if each.narrow.weights is None else each.narrow.weights)
        for each in (plain, repaired)
    )
    lost, axes = np.maximum(whole - kept, 0), tuple(range(data.ndim - 1))
    own = np.where(lost > _FEWEST * whole, ratio(whole * data - kept * rest, lost), data)
    # What is left of a bin lies off its middle, and so counts for less than its share.
    without = plain.with_rays(rest, kept * ratio(kept, whole) ** 4)
    change = without.over(plain.with_rays(own, plain.narrow.weights))
    # Leaving out the object leaves little misfit too, so that is measured against the data.
    change *= ratio(
        *(np.square(v, dtype=float).sum(axis=axes) for v in (own * whole**0.5, rest * kept**0.5))
    )
    return change * (1 + _HARM * ratio(lost.sum(axis=axes), whole.sum(axis=axes)))


class Docket:
    """The repairs of one scan that stand so far, and the scan with them.

    `tally` counts the projections of the trials, whose binned data may take `room` bytes.
    """

    def __init__(self, scan: Problem, tally: Tally, room: float) -> None:
        self._plain = self.scan = scan
        self._tally, self._room = tally, room
        self.steps: list[Correction] = []
        self._proven: dict[str, Array] = {}
        self._hearings: dict[frozenset[Correction], Hearing] = {}

    def _hearing(self, scan: Problem) -> Hearing:
        if (key := frozenset(scan.readings.steps)) not in self._hearings:
            own = Hearing.of(scan, self._tally, self._room)
            first = next(iter(self._hearings.values()), None)
            self._hearings[key] = (
                first.with_rays(own.narrow.data, own.narrow.weights) if first else own
            )
        return self._hearings[key]

    def _change(self, step: Correction, without: Problem, repaired: Problem) -> Array:
        before, after = self._hearing(without), self._hearing(repaired)
        return _leaving_out(before, after) if step.leaves_out else after.over(before)

    def hear(self, rivals: Sequence[Correction]) -> bool:
        """Apply the first of some repairs that no other clearly beats, and say whether one was."""
        if not rivals:
            return False
        scans = {step: self.scan.corrected_by(step) for step in rivals}
        changes = np.array([self._change(step, self.scan, each) for step, each in scans.items()])
        change = changes.min(axis=0)
        first = (changes <= CLEARLY * change).argmax(axis=0)
        if not (
            kept := _chosen(rivals, np.where((change < CLEARLY) | rivals[0].leaves_out, first, -1))
        ):
            return False
        self.scan = scans.get(kept) or self.scan.corrected_by(kept)
        self.steps.append(kept)
        self._proven[kept.topic] = change < _PROOF
        return True

    def close(self) -> None:
        """Drop the repairs that need proof, and do not clearly help even after all the others."""
        # The last goes first, since it was fitted to the scan with those before it.
        for step in [each for each in self.steps[::-1] if each.needs_proof]:
            if (proven := self._proven[step.topic]).all():
                continue
            others = [each for each in self.steps if each is not step]
            without = self._plain.corrected_by(*others)
            if others:
                proven |= self._change(step, without, self.scan) < _PROOF
            kept = _chosen([step], np.where(proven, 0, -1))
            if kept is not step:
                self.steps = [*others, kept] if kept else others
                self.scan = without.corrected_by(kept) if kept else without
