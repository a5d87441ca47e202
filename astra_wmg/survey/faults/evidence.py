"""What the finders of faults look at."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from ...geometry.axis import find_axis
from ...inputs.problem import Problem
from ...inputs.rows import Rows, over_rows
from ...runtime.threads import row_by_row
from ...runtime.vectors import Array
from ...scan.base import Correction
from ..noise import Noise
from ..views import Views, filled, in_use, median

Value = TypeVar("Value")

# A reading that is off by less than this share of the signal did not show in any image.
LEAST_STEP = 0.08


class Kept(NamedTuple):
    """A sentence on something that looks like a fault, but that an object could explain."""

    sentence: str


class Glance(NamedTuple):
    """A first look at a scan.

    A cone beam has one detector. In a stack, each slice counts as a detector of its own.

    Attributes
    ----------
    sample
        A few views, as (rows, views, columns).
    profiles
        The mean over the rows of each detector, as (detectors, views, columns).
    shares
        The share of the readings that count, by detector and view.
    """

    sample: Array
    profiles: Array
    shares: Array


def _with_gaps_filled(function: Callable[[Rows], Value], order: Array, block: Rows) -> Value:
    return function(block._replace(values=filled(block, order)))


def _glance_at(views: Views, pooled: bool, block: Rows) -> Glance:
    used, values = in_use(block), block.values
    shares = np.ones(values.shape[:2]) if used is None else used.mean(axis=2)
    sums = values.sum(axis=0, dtype=float, keepdims=True) if pooled else values
    return Glance(values[:, views.few()], sums, shares)


def _typical_integral(sample: Array) -> Array:
    sizes = np.abs(sample, dtype=float)
    return median(np.square(sizes).sum(axis=2) / np.maximum(sizes.sum(axis=2), 1e-300), 1)


@dataclass(frozen=True)
class Evidence:
    """A scan with the corrections that were found so far, and its noise as it was measured."""

    problem: Problem
    noise: Noise

    @property
    def views(self) -> Views:
        """The views in use, in the order of their angles."""
        return self.noise.views

    @property
    def pooled(self) -> bool:
        """Whether the rows belong to one detector, and are not the slices of a stack."""
        return self.problem.geometry.ndim == 3

    @cached_property
    def axes(self) -> Array:
        """The column of the rotation axis in each row."""
        return np.broadcast_to(find_axis(self.problem.geometry).columns, self.problem.height)

    def corrected_by(self, *steps: Correction) -> "Evidence":
        """Return the evidence that is left after further corrections."""
        return Evidence(self.problem.corrected_by(*steps), self.noise)

    def gather(self, function: Callable[[Rows], Value], reach: int = 0) -> list[Value]:
        """Apply a function to each block of rows, in which unused readings have been guessed."""
        return over_rows(
            self.problem, partial(_with_gaps_filled, function, self.views.order), reach
        )

    @cached_property
    def glance(self) -> Glance:
        """A first look, which takes one pass over the data."""
        blocks = self.gather(partial(_glance_at, self.views, self.pooled))
        if not self.pooled:
            return blocks[0]
        sample, sums, shares = map(np.concatenate, zip(*blocks, strict=True))
        profiles = sums.sum(axis=0, keepdims=True) / len(sample)
        return Glance(sample, profiles, shares.mean(axis=0, keepdims=True))

    def signal(self) -> Array:
        """Return the typical line integral through the object, for each row."""
        signal = row_by_row(_typical_integral, self.glance.sample)
        # The rows of one detector see the same object, even those that see only air.
        return np.full_like(signal, signal.max()) if self.pooled else signal
