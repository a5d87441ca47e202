"""How far the offsets of columns and views may move in a solve.

The Huber penalty pulls as hard on a round edge as on a ring. So offsets with all the freedom of
their spread would take in a centred tube. Where the object is round, they get only as much as
lets that pull move them by about their own spread.

Columns in which the repair of stripes has left something sharp get no sharp offsets, since that
is a real ring or wire. Nor do those on the axis of a slice, where a faint wire looks just like a
stripe. Broad offsets run through both.

In a cone beam, broad bands are the same in all rows, and the errors of single pixels change quickly
along both rows and columns. Any other offsets would take in round plates and walls. So offsets that
change slowly along a row are granted only where the air has shown that whole rows are off.

Broad bands stand trial. If offsets of the columns explain little more of the miniature's misfit
than they would of noise, then the waves that the miniature holds get no freedom for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from ...inputs.problem import Problem, from_rows
from ...inputs.rows import Rows
from ...objective.batch import Batch
from ...objective.offsets import Offsets
from ...objective.system import Tally
from ...runtime.vectors import Array, ratio
from ...scan.base import Correction
from ..miniature import Miniature
from ..trial import Hearing, unexplained
from ..views import Views, roughness
from .bands import band_spectrum
from .evidence import Evidence
from .frames import BeamLevel
from .stripes import FAINTEST_STRIPE, Stripes

# This is the freedom for an object that is wholly round. Of the values from 0.03 to 2, it did best
# on sizes from 128 to 288.
_FREEDOM = 0.08
# The errors of single pixels are waves of more than this many cycles from row to row.
_SHORT = 0.1
# From column to column, they have more than this many cycles.
_NARROW = 0.03
# The repair leaves a profile smooth. What still stands out by this share of the stripes is real.
_REAL = 0.7
# Offsets explain one view's share even of mere noise. True bands explain this many times as much.
_CALLED_FOR = 2
# The miniature's preconditioner does not know of the offsets, so their trial takes this many steps.
_ITERATIONS = 40


@dataclass(frozen=True, eq=False)
class Freedom:
    """The variance of the offsets over that of the noise, for each of their cosine waves.

    Attributes
    ----------
    columns
        For the offsets of the columns, by slice and wave. A cone beam has one for all rows.
    views
        The same for the offsets of the views, with the noise of a single row's mean.
    free
        Which columns may have a sharp offset, by slice.
    pixels
        In a cone beam, the ratios for the offsets of single pixels, by their wave along a row.
    """

    columns: Array
    views: Array
    free: Array
    pixels: Array | None = None

    @classmethod
    def joined(cls, each: Sequence["Freedom | None"], parts: Sequence[Problem]) -> "Freedom | None":
        """Return the freedom of a stack from that of its parts."""
        if not any(each):
            return None
        fixed = (
            cls(*(np.zeros((part.height, n)) for n in np.array(part.geometry.dimsd)[[1, 0, 1]]))
            for part in parts
        )
        known = [one or other for one, other in zip(each, fixed, strict=True)]
        columns, views, free = map(
            np.vstack, zip(*((k.columns, k.views, k.free) for k in known), strict=True)
        )
        return cls(columns, views, free)

    def granted(self, batch: Batch) -> Batch:
        """Return a batch, which may be a slab of the scan, with these offsets as unknowns."""
        geometry, (rows, views, _) = batch.geometry, batch.geometry.detector

        def laid_out(ratios: Array) -> Array | None:
            values = from_rows(ratios, geometry)
            values = values[..., None] if batch.data.ndim > values.ndim else values
            return values if values.any() else None

        columns = self.columns
        if self.pixels is not None:  # The waves along the rows, of which the first is their mean.
            columns = np.vstack(
                [columns, self.pixels * (np.arange(1, rows) > 2 * _SHORT * rows)[:, None]]
            )
        ratios = laid_out(columns[:, None]), laid_out(rows * self.views[:, :views, None])
        free = laid_out(self.free[:, None].astype(np.float32))
        broad = round(2 * _NARROW * geometry.dimsd[-1])
        offsets = Offsets(*ratios, batch.system.weights, geometry.ndim - 2, free, broad)
        return replace(batch, offsets=offsets)


def _look_at(views: Views, block: Rows) -> tuple[Array, Array]:
    """Return a few views of a block, and its mean over all views."""
    values, used = block.values, np.isin(np.arange(block.values.shape[1]), views.order)
    mean = values.mean(1, float, keepdims=True, where=used[:, None])
    return values[:, views.few()].astype(float), mean


def _octave_power(profiles: Array) -> Array:
    """Return the power of each cosine wave along the rows, as the mean over its octave."""
    edges = np.unique(np.minimum([0, *4 * 2 ** np.arange(16)], profiles.shape[2]))
    squares = np.square(scipy.fft.dct(profiles, norm="ortho")).mean(axis=1)
    squares[:, 0] = squares[:, 1]
    means = np.add.reduceat(squares, edges[:-1], axis=1) / np.diff(edges)
    return np.repeat(means, np.diff(edges), axis=1)


def _peaks(profiles: Array) -> Array:
    """Return how far each column stands out from its neighbours, even where they slope."""
    median = partial(scipy.ndimage.median_filter, size=(1, 5), mode="nearest")
    slopes = np.diff(profiles, prepend=profiles[:, :1])
    level = np.cumsum(slopes - median(slopes), axis=1)
    return np.abs(level - median(level))


def _shared(stripes: Stripes, pooled: bool) -> float:
    """Return the share of the stripes' variance that whole columns of a detector have."""
    offsets = stripes.offsets - stripes.offsets.mean(axis=1, dtype=float, keepdims=True)
    if not pooled or len(offsets) == 1:
        return 1.0
    share = ratio(offsets.mean(axis=0).var(), offsets.var())
    return max(float(len(offsets) * share - 1) / (len(offsets) - 1), 0.0)


def _share_explained(miniature: Miniature, ratios: Array, member: int) -> float:
    """Return the share of one problem's misfit that offsets of the columns explain."""
    own = np.s_[..., member : member + 1]
    weights = None if miniature.weights is None else miniature.weights[own]
    data = miniature.data[own]  # It is scaled, since the solver's sums are of float32.
    single = miniature.with_rays(ratio(data, np.abs(data).max()), weights)
    ratios = ratios[: single.data.shape[-2], None]
    if is_cone := single.geometry.ndim == 3:  # Bands are the same in all rows.
        ratios = np.eye(len(single.data), 1)[..., None, None] * ratios
    offsets = Offsets(ratios, None, weights, int(is_cone))

    def eliminate(misfit: Array) -> Array:
        return offsets.remove(offsets.remove(misfit.copy()), transpose=True)

    solve = partial(single.solve, iterations=_ITERATIONS)
    before = unexplained(single, solve().misfit)
    after = unexplained(single, eliminate(solve(eliminate=eliminate).misfit))
    return float(ratio(before - after, before)[0])


def _vetoed(hearing: Hearing, ratios: Array) -> Array:
    """Say which waves of offsets with this freedom the data do not call for, in each problem."""
    narrow, vetoed = hearing.narrow, np.zeros(ratios.shape, bool)
    views, columns = narrow.geometry.dimsd[-2:]
    needs_room = hearing.misfits < unexplained(narrow, narrow.solve().misfit)
    for member in np.flatnonzero(ratios.any(axis=1)).tolist():
        grid = hearing.roomy if needs_room[member] else narrow
        share = _share_explained(grid, ratios[member], member)
        vetoed[member, :columns] = share < _CALLED_FOR / views
    return vetoed


def find_freedom(
    scan: Evidence, signal: Array, corrections: Sequence[Correction], tally: Tally, room: float
) -> tuple[Freedom | None, float]:
    """Return the freedom of the offsets in a corrected scan, and the size of its broad bands.

    What the corrections subtracted shows how large sharp stripes and flicker are. `tally` counts
    the projections of the trial, whose binned data may take `room` bytes of memory.
    """
    geometry, noise = scan.problem.geometry, scan.noise
    sample, mean = map(
        np.concatenate, zip(*scan.gather(partial(_look_at, scan.views)), strict=True)
    )
    profiles, residues, rows = scan.glance.profiles.astype(np.float32), noise.residues, 1
    if scan.pooled:
        residues, rows = residues.mean(axis=1, keepdims=True), scan.problem.height
    bands = band_spectrum(profiles, residues, scan.views, geometry)
    broad, least_noise = bands or (np.zeros((1, 1)), np.zeros(1))
    # A round object's aliased detail is the same in every view, so the noise does not include it.
    aliased = np.square(roughness(mean[:, 0])).mean(axis=1)
    variance = (np.maximum(least_noise, noise.power_by_row) + aliased)[:, None]
    views, columns = geometry.dimsd[-2:]

    def visible(power: Array) -> Array:
        faintest = FAINTEST_STRIPE * signal[: len(profiles)]
        return power * (power.mean(axis=1) > faintest**2)[:, None]

    if (broad := visible(broad)).any():
        ratios = rows * views * ratio(broad, variance.mean() if scan.pooled else variance)
        broad = visible(broad * ~_vetoed(Hearing.of(scan.problem, tally, room), ratios))

    stripes, sharp, flicker, by_row = broad, np.zeros((1, 1)), np.zeros((1, 1)), 0.0
    for step in corrections:
        if isinstance(step, BeamLevel):
            flicker = np.square(step.spread)[:, None]
        elif isinstance(step, Stripes):
            sharp, by_row = np.square(step.spread)[:, None], np.mean(step.row_spread) ** 2
            stripes = np.maximum(broad, sharp * _shared(step, scan.pooled))
    if not (stripes.any() or sharp.any() or by_row or flicker.any()):
        return None, 0.0
    powers = [
        stripes,
        sharp,
        flicker,
        variance,
        _octave_power(mean),
        _octave_power(sample),
        mean[:, 0],
    ]
    stripes, sharp, flicker, variance, round_part, whole, profile = (
        [each.mean(axis=0, keepdims=True) for each in powers] if scan.pooled else powers
    )
    roundness = np.clip(ratio(np.abs(round_part - stripes), whole), 1 / views, 1)
    waves = (np.arange(columns) + 2) / (2 * columns)

    def limited(power: Array, rays: int) -> Array:
        strong = ratio(power, variance)
        return np.minimum(
            rays * strong, _FREEDOM * np.sqrt(strong * views / (columns * roundness * waves**3))
        )

    usual = np.sqrt(
        np.maximum(stripes.mean(axis=1, keepdims=True), sharp / rows) + variance / (rows * views)
    )
    on_axis = (np.abs(np.arange(columns) - scan.axes[:, None]) < 1) & (not scan.pooled)
    real = (_peaks(profile) > _REAL * usual) | on_axis[: len(profile)]
    free = ~scipy.ndimage.maximum_filter1d(real & (sharp > 0), 3)
    # The first wave is the mean over all views, which belongs to the object.
    by_view = columns * ratio(flicker, variance) * (np.arange(views) > 0)
    pixels = limited(np.where(waves > _NARROW, sharp, by_row), views) if scan.pooled else None
    return Freedom(limited(stripes, rows * views), by_view, free, pixels), float(
        broad.mean() ** 0.5
    )
