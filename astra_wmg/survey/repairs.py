"""`Rings`: take the scanner's faults out of a batch of data, or leave out what they spoilt."""

from dataclasses import replace

import numpy as np

from ..geometry import Geometry
from ..objective.batch import Batch
from ..objective.offsets import Offsets
from ..runtime.vectors import Array
from .bands import band_spectrum
from .coverage import in_order
from .frames import bad_frames, beam_levels
from .freedom import offset_ratios
from .gaps import dead_pixels
from .outliers import replace_outliers
from .stripes import find_stripes
from .views import as_rows, bridged, from_rows, spread

# Relative to the mean signal: fainter stripes, levels and outliers did not show in any image.
_FAINTEST_STRIPE, _FAINTEST_LEVEL, _LOWEST_OUTLIER = 5e-4, 2e-3, 0.08
# An outlier is also at least this many times the noise.
_OUTLIER_NOISES = 4
# With less of a scan than this, the object looks the same in every view, as stripes do.
_FEWEST_VIEWS, _FEWEST_COLUMNS, _LEAST_TURN = 12, 24, 0.5


class _Repair:
    """Data as (rows, views, columns), which of them are used, and by topic what was found."""

    def __init__(self, batch: Batch, geometry: Geometry) -> None:
        self._geometry, self.found = geometry, dict[str, str]()
        self.rows, weights = (
            np.array(as_rows(batch.data, geometry), order="C"),
            batch.system.weights,
        )
        self.used = np.ones(self.rows.shape, bool)
        if weights is not None:
            self.used &= as_rows(weights, geometry) > 0
            self.rows = bridged(self.rows, self.used)
        self.order = np.flatnonzero(self.used.any(axis=(0, 2)))
        # By row, the spreads of the offsets that were subtracted.
        self._stripes, self._flicker = np.zeros((2, len(self.rows)))

    def run(self, unknowns: bool) -> tuple[Array | None, Array | None]:
        """Repair. With `unknowns`, return the ratios of `Offsets` for columns and for views."""
        self.order, self._angles = in_order(self._geometry, self.order)
        sample = self.rows[:, self.order[:: max(1, len(self.order) // 16)]]
        sizes = np.abs(sample, dtype=float)
        signal = np.median(
            np.square(sizes).sum(axis=2) / np.maximum(sizes.sum(axis=2), 1e-300), axis=1
        )
        if self._geometry.ndim == 3:  # Rows that see only air belong to the same object.
            signal[:] = signal.max()
        noise = spread(np.diff(sample, 2), (1, 2)) / 6**0.5
        self._leave_out_dead(sample, noise, _LOWEST_OUTLIER * signal)
        together = len(sample) if self._geometry.ndim == 3 else 1
        for first in range(0, len(sample), together):
            self._mend_views(slice(first, first + together), signal[first])
        self._replace_outliers(np.maximum(_LOWEST_OUTLIER * signal, _OUTLIER_NOISES * noise))
        if self._angles[-1] >= _LEAST_TURN:
            self._subtract_stripes(_FAINTEST_STRIPE * signal)
        if not unknowns:
            return None, None
        bands = band_spectrum(self.rows, self.order, self._angles, self._geometry)
        broad, noise = bands or (np.zeros((1, 1)), np.zeros(1))
        broad = broad * (broad.mean(axis=1) > (_FAINTEST_STRIPE * signal) ** 2)[:, None]
        if broad.any():
            size = broad.mean() ** 0.5
            self.found["bands"] = f"opposite views disagree by {size:.2g} rms; solved for"
        variances = np.maximum(broad, self._stripes[:, None] ** 2), self._flicker[:, None] ** 2
        return offset_ratios(self.rows, self.order, *variances, noise, self._geometry.ndim == 3)

    def _leave_out_dead(self, sample: Array, noise: Array, least: Array) -> None:
        dead = dead_pixels(sample, noise, least)
        # Without noise, a dead row cannot be told from air between two objects.
        if self._geometry.ndim == 3 and np.quantile(np.ptp(sample, axis=1), 0.25) > 0:
            noise, least = (np.full(sample.shape[2], np.median(each)) for each in (noise, least))
            # Where the object begins, a row may well vary far more than those before it.
            dead |= dead_pixels(sample.T, noise, least, wild=False).T
        if dead.any():
            self.used &= ~dead[:, None]
            self.rows = bridged(self.rows, self.used)
            self.found["dead"] = f"{dead.sum()} detector pixels left out; they ignore the object"

    def _mend_views(self, rows: slice, signal: float) -> None:
        images, used = self.rows[rows], self.used[rows]
        order = self.order[used.mean(axis=(0, 2))[self.order] > 0.5]
        if len(order) < _FEWEST_VIEWS or not signal:
            return
        profiles = images.mean(axis=0)[order] / signal
        if (bad := bad_frames(profiles)).any():
            used[:, order[bad]] = False
            # Good neighbours stand in for them while stripes and outliers are sought.
            nearest = np.abs(np.flatnonzero(bad)[:, None] - np.flatnonzero(~bad)).argmin(axis=1)
            listed = ", ".join(map(str, np.sort(order[bad])[:8])) + ", ..." * int(bad.sum() > 8)
            self.found["frames"] = f"{bad.sum()} left out as blank, dark or dim (view {listed})"
        if (levels := beam_levels(profiles[~bad], _FAINTEST_LEVEL)) is not None:
            images[:, order[~bad]] -= signal * levels
            self._flicker[rows] = signal * levels.std()
            self.found["level"] = f"the beam changes by {levels.std():.1%} of the signal; levelled"
        if bad.any():
            images[:, order[bad]] = images[:, order[~bad][nearest]]

    def _replace_outliers(self, least: Array) -> None:
        moves = np.diff(self._angles, append=self._angles[-1]) * self.rows.shape[2] / 2 + 2
        reaches = np.ceil(np.outer(moves, [(self._geometry.ndim == 3) / 4, 1])).astype(np.int64)
        if count := replace_outliers(self.rows, self.order, reaches, least):
            self.found["outliers"] = f"{count} readings stand out from all neighbours; replaced"

    def _subtract_stripes(self, faintest: Array) -> None:
        axis = float(np.median(self._geometry.pixels_of(self._geometry.origin)[:, 1]))
        pooled = self._geometry.ndim == 3
        offsets, self._stripes = find_stripes(self.rows, self.order, axis, faintest, pooled)
        if offsets.any():
            self.rows -= offsets[:, None].astype(self.rows.dtype)
            self.found["stripes"] = f"columns are off by {offsets.std():.2g} rms; subtracted"


def repair(batch: Batch, unknowns: bool = False) -> tuple[Batch, dict[str, str]]:
    """Return a repaired batch, and by topic what was wrong with this one.

    With `unknowns`, what may be left of the offsets of columns and views goes to the solve.
    """
    geometry = batch.geometry
    work = _Repair(batch, geometry)
    if len(work.order) < _FEWEST_VIEWS or geometry.dimsd[-1] < _FEWEST_COLUMNS:
        return batch, {}
    columns, views = (
        None if each is None else from_rows(each, geometry, batch.data)
        for each in work.run(unknowns)
    )
    if not work.found:
        return batch, {}
    data, weights, offsets = np.empty_like(batch.data), batch.system.weights, None
    np.multiply(work.rows, work.used, out=as_rows(data, geometry))
    if work.found.keys() & {"dead", "frames"}:
        weights = np.ones_like(data) * (1 if weights is None else weights)
        as_rows(weights, geometry)[~work.used] = 0
    if columns is not None or views is not None:
        offsets = Offsets(columns, views, weights, geometry.ndim - 2)
    system = replace(batch.system, weights=weights)
    return replace(batch, data=data, system=system, offsets=offsets), work.found
