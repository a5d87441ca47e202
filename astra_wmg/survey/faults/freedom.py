"""How far the offsets of columns and views may move in a solve.

The Huber penalty pulls as hard on a round edge as on a ring. So offsets with all the freedom of
their spread would take in a centred tube. Where the object is round, they get only as much as
lets that pull move them by about their own spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from ...corrections.base import Correction
from ...corrections.beam_level import BeamLevel
from ...corrections.stripes import Stripes
from ...inputs.problem import Problem, from_rows
from ...inputs.rows import Rows
from ...objective.batch import Batch
from ...objective.offsets import Offsets
from ...runtime.vectors import Array, ratio
from ..views import Views
from .bands import band_spectrum
from .evidence import Evidence
from .stripes import FAINTEST_STRIPE

# This is the freedom for an object that is wholly round. Of the values from 0.03 to 2, it did best
# on sizes from 128 to 288.
_FREEDOM = 0.08
# About this many rows of a detector are searched for broad bands, which change slowly along it.
_BAND_ROWS = 16


@dataclass(frozen=True, eq=False)
class Freedom:
    """The variance of the offsets over that of the noise, for each of their cosine waves.

    Attributes
    ----------
    columns
        For the offsets of the columns, by slice and wave. One slice may stand for all rows.
    views
        The same for the offsets of the views, with the noise of a single row's mean.
    """

    columns: Array
    views: Array

    @classmethod
    def joined(cls, each: Sequence["Freedom | None"], parts: Sequence[Problem]) -> "Freedom | None":
        """Return the freedom of a stack from that of its parts."""
        if not any(each):
            return None
        fixed = (
            cls(*(np.zeros((part.height, n)) for n in part.geometry.dimsd[::-1])) for part in parts
        )
        known = [one or other for one, other in zip(each, fixed, strict=True)]
        return cls(np.vstack([k.columns for k in known]), np.vstack([k.views for k in known]))

    def granted(self, batch: Batch) -> Batch:
        """Return a batch, which may be a slab of the scan, with these offsets as unknowns."""
        geometry, (rows, views, _) = batch.geometry, batch.geometry.detector

        def laid_out(ratios: Array) -> Array | None:
            values = from_rows(ratios, geometry)
            values = values[..., None] if batch.data.ndim > values.ndim else values
            return values if values.any() else None

        ratios = laid_out(self.columns[:, None]), laid_out(rows * self.views[:, :views, None])
        return replace(batch, offsets=Offsets(*ratios, batch.system.weights, geometry.ndim - 2))


def _look_at(views: Views, stride: int, block: Rows) -> tuple[Array, Array, Array]:
    """Return a few views of a block, its mean over all views, and every `stride`-th row."""
    values, used = block.values, np.isin(np.arange(block.values.shape[1]), views.order)
    mean = values.mean(1, float, keepdims=True, where=used[:, None])
    return (
        values[:, views.few()].astype(float),
        mean,
        values[-block.first % stride :: stride].copy(),
    )


def _octave_power(profiles: Array) -> Array:
    """Return the power of each cosine wave along the rows, as the mean over its octave."""
    edges = np.unique(np.minimum([0, *4 * 2 ** np.arange(16)], profiles.shape[2]))
    squares = np.square(scipy.fft.dct(profiles, norm="ortho")).mean(axis=1)
    squares[:, 0] = squares[:, 1]
    means = np.add.reduceat(squares, edges[:-1], axis=1) / np.diff(edges)
    return np.repeat(means, np.diff(edges), axis=1)


def find_freedom(
    scan: Evidence, signal: Array, corrections: Sequence[Correction]
) -> tuple[Freedom | None, float]:
    """Return the freedom of the offsets in a corrected scan, and the size of its broad bands.

    What the corrections subtracted shows how large sharp stripes and flicker are.
    """
    geometry, noise = scan.problem.geometry, scan.noise
    stride = max(1, scan.problem.height // _BAND_ROWS) if scan.pooled else 1
    blocks = scan.gather(partial(_look_at, scan.views, stride))
    sample, mean, rows = map(np.concatenate, zip(*blocks, strict=True))
    bands = band_spectrum(rows, noise.residues[:, ::stride], scan.views, geometry)
    broad, least_noise = bands or (np.zeros((1, 1)), np.zeros(1))
    broad = broad * (broad.mean(axis=1) > (FAINTEST_STRIPE * signal) ** 2)[:, None]

    def subtracted(kind: type[Stripes] | type[BeamLevel]) -> Array:
        spreads = [step.spread for step in corrections if isinstance(step, kind)]
        return np.square(spreads[0] if spreads else np.zeros(1))[:, None]

    stripes, flicker = np.maximum(broad, subtracted(Stripes)), subtracted(BeamLevel)
    if not (stripes.any() or flicker.any()):
        return None, 0.0
    variance = np.maximum(least_noise, noise.power_by_row)[:, None]
    powers = [stripes, flicker, variance, _octave_power(mean), _octave_power(sample)]
    stripes, flicker, variance, round_part, whole = (
        [each.mean(axis=0, keepdims=True) for each in powers] if scan.pooled else powers
    )
    views, columns = geometry.dimsd[-2:]
    roundness = np.clip(ratio(np.abs(round_part - stripes), whole), 1 / views, 1)
    waves, strong = (np.arange(columns) + 2) / (2 * columns), ratio(stripes, variance)
    allowed = _FREEDOM * np.sqrt(strong * views / (columns * roundness * waves**3))
    # The first wave is the mean over all views, which belongs to the object.
    by_view = columns * ratio(flicker, variance) * (np.arange(views) > 0)
    return Freedom(np.minimum(views * strong, allowed), by_view), float(broad.mean() ** 0.5)
