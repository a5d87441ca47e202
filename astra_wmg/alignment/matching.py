"""Find offsets by the misfit: move the images until one object explains them all.

This runs on binned scans from coarse to fine. A step of Gauss-Newton solves for the object and the
offsets at once, by CG on the object with the offsets eliminated. Taking turns between the two would
leave slow drifts for hundreds of rounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from ..geometry import Geometry
from ..geometry.extent import with_length
from ..inputs.arrays import Arrays
from ..inputs.problem import Problem
from ..multigrid.cycles.filtered import Filtered
from ..objective.system import System, Tally
from ..projectors.choice import joseph
from ..runtime import status
from ..runtime.vectors import Array
from ..scan.lazy import LazyScan
from ..survey.margin import find_margin
from ..survey.noise import measure_noise
from ..survey.pyramid import Pyramid
from ..survey.views import views_in_use
from .bands import is_cut_off
from .images import Images
from .moments import centres_of_mass
from .offsets import Shifts

# At most this many slices of a stack are solved.
_SLICES = 32
# Lambda is this many diagonals of the data term, on levels of up to that many columns. On finer
# levels it rises, or the object would take up drifts of the views along with the noise.
_LAMBDA, _FINE = 0.2, 100
# A level takes at most this many steps, and ends once one is below that many binned pixels.
_STEPS, _SETTLED = 8, 0.02
# These are the iterations for a level's first object, for a step, and for a step on a lone slice.
# That needs the most, since changes of its outline explain slow drifts almost as well as shifts do.
_FIRST, _ITERATIONS, _ITERATIONS_ALONE = 8, 12, 36
# The unknowns are pulled to their start by this share of what the data say of each on 16
# columns. Unseen matter explains much of any drift, so a cut-off object needs more.
_PULL, _PULL_CUT_OFF = 3e-4, 0.02


class Unknowns(NamedTuple):
    """Whether each view has its own shift, and which one thing is fitted besides that across."""

    per_view: bool
    along: bool = False
    roll: bool = False


class Match(NamedTuple):
    """Offsets, by how many pixels the finest level changed them, and if the object is cut off."""

    offsets: Shifts
    change: float
    cut_off: bool


def _to_batch(values: Array, geometry: Geometry) -> Array:
    batch = values[..., None] if geometry.ndim == 3 else np.moveaxis(values, 0, -1)
    return np.ascontiguousarray(batch)


def _fullest_rows(images: Images, geometry: Geometry) -> Array:
    """Return the rows to solve: all in 3D, and of a stack some that hold the object."""
    if geometry.ndim == 3:
        return np.arange(len(images.data))
    detail = np.square(np.diff(images.data)).sum(axis=(1, 2))
    rows = np.flatnonzero(detail >= 0.02 * detail.max())
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _SLICES)).round().astype(int)]


def _holding_all(geometry: Geometry, images: Images) -> Geometry:
    """Return the scan with a grid wide enough for all that shows in the data."""
    binned, data = images.geometry(geometry), images.data
    if geometry.ndim == 2:
        data = data.mean(axis=0)
    scan = Problem(binned, Arrays(LazyScan.of(data))).in_memory()
    noise = measure_noise(scan, views_in_use(scan))
    widths = np.array(find_margin(Pyramid(scan, math.inf), noise, None, Tally()).value)
    # Smoothing spreads the object a little.
    widths = (widths + 2) * images.bins[[0, 1, 1]][-geometry.ndim :]
    return geometry.widened(with_length(geometry, tuple(map(int, widths))))


class _JointFit:
    """The least-squares problem of one level, in the object and the offsets."""

    def __init__(self, geometry: Geometry, images: Images, unknowns: Unknowns, pull: float) -> None:
        self._geometry, self._unknowns = images.geometry(geometry), unknowns
        self._images = images.smoothed(rows=geometry.ndim == 3 or unknowns.along)
        self._rows = _fullest_rows(self._images, geometry)
        self._pull = pull * 16 / images.data.shape[2]
        cycle = Filtered(System(joseph(self._geometry, np.dtype(np.float32))))
        regularization = _LAMBDA * max(1, images.data.shape[2] / _FINE) ** 2
        self._cycle = cycle.penalised(0, regularization * cycle.data_diagonal())
        self._shape = (*self._geometry.dims, 1 if geometry.ndim == 3 else len(self._rows))
        self._object = np.zeros(math.prod(self._shape), np.float32)
        self._model: Array | None = None
        tall, wide = images.bins
        reach = [
            wide,
            *[tall] * unknowns.along,
            *[2 * wide / images.detector.max()] * unknowns.roll,
        ]
        # The change of each unknown that moves the images by a binned pixel.
        self.reach = np.array(reach, np.float32)

    def _solve(self, weigh: Callable[[Array], Array], data: Array, iterations: int) -> Array:
        """Improve the object for the misfit that `weigh` leaves, and return its projection."""
        system = self._cycle.system

        def flat(function: Callable[[Array], Array]) -> scipy.sparse.linalg.LinearOperator:
            def apply(vector: Array) -> Array:
                return function(vector.reshape(self._shape)).ravel()

            return scipy.sparse.linalg.LinearOperator((self._object.size,) * 2, apply, dtype="f4")

        self._object, _ = scipy.sparse.linalg.cg(
            flat(lambda image: system.back(weigh(system.forward(image))) + system.penalty(image)),
            system.back(weigh(data)).ravel(),
            self._object,
            rtol=1e-6,
            maxiter=iterations,
            M=flat(self._cycle.apply),
        )
        return system.forward(self._object.reshape(self._shape))

    def _linearised(self, offsets: Shifts) -> tuple[Array, Array, list[Array]]:
        """Return the moved data, which of them were seen, and their change for each unknown."""
        images, (_, along, roll) = self._images, self._unknowns
        data, rise, seen = images.moved(offsets, self._rows, along or roll)
        data, seen = (_to_batch(each, self._geometry) for each in (data, seen))
        if self._model is None:
            self._model = self._solve(lambda misfit: misfit * seen, data, _FIRST)
        # The slopes of the data hold noise, which would pass for information and stall the steps.
        changes = [np.gradient(self._model, float(images.bins[1]), axis=-2)]
        if rise is not None and roll:
            y, x = images.places(self._rows)
            turn = _to_batch(rise * x / images.aspect, self._geometry)
            changes.append(turn - changes[0] * y[..., None] * images.aspect)
        elif rise is not None:
            changes.append(_to_batch(rise, self._geometry))
        return data, seen, changes

    def step(self, offsets: Shifts, start: Shifts) -> Array:
        """Return the change of the unknowns in binned pixels, as (unknown, view)."""
        data, seen, parts = self._linearised(offsets)
        view_axis = self._geometry.ndim - 2
        shape = np.moveaxis(data, view_axis, 0).shape

        def by_view(values: Array) -> Array:
            return np.moveaxis(values, view_axis, 0).reshape(shape[0], -1)

        def by_unknown(values: Array) -> Array:
            return values if self._unknowns.per_view else values.sum(axis=0, keepdims=True)

        changes = np.stack([by_view(part * seen) for part in parts], axis=1, dtype=np.float32)
        changes *= self.reach[:, None]
        normal = by_unknown(changes @ changes.swapaxes(1, 2)).astype(float)
        pull = self._pull * np.einsum("vkk->", normal) / len(normal) + 1e-30
        inverse = np.linalg.inv(normal + pull * np.eye(len(parts))).astype(np.float32)

        def best(misfit: Array) -> Array:
            return inverse @ by_unknown(changes @ by_view(misfit)[..., None])

        def effect(values: Array) -> Array:
            return np.moveaxis((values.swapaxes(1, 2) @ changes).reshape(shape), 0, view_axis)

        def unexplained(misfit: Array) -> Array:
            return np.ascontiguousarray(misfit * seen - effect(best(misfit)))

        now = np.empty((len(normal), len(parts), 1), np.float32)
        second = offsets.roll - start.roll if self._unknowns.roll else offsets.along - start.along
        for index, value in enumerate((offsets.across - start.across, second)[: len(parts)]):
            now[:, index, 0] = value / self.reach[index]
        data = data - effect(now)
        alone = self._unknowns.per_view and len(self._rows) < 4
        self._model = self._solve(unexplained, data, _ITERATIONS_ALONE if alone else _ITERATIONS)
        return (best(self._model - data) - now)[..., 0].T.astype(float)


def _object_shifts(geometry: Geometry, along: bool) -> Array:
    """Return an orthonormal basis of the shifts that only move the whole object."""
    origin = geometry.origin
    moves = [
        geometry.pixels_of(origin + each) - geometry.pixels_of(origin - each) for each in np.eye(3)
    ]
    columns = np.array([move.T[::-1][: 1 + along].ravel() for move in moves]).T
    if along and geometry.ndim == 2:
        columns[:, 0] = np.arange(len(columns)) >= len(columns) // 2
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 0.1 * sizes.max()]


def _centred(images: Images, geometry: Geometry) -> Shifts:
    """Return the shifts with which the centre of mass moves as one point of the object would."""
    wide, gauge = images.bins[1], _object_shifts(geometry, along=False)
    columns = centres_of_mass(images.data) * wide + (wide - 1) / 2
    shifts = np.nan_to_num(columns - geometry.pixels_of(geometry.origin)[:, 1])
    return Shifts(shifts - gauge @ (shifts @ gauge))


def match_projections(
    levels: list[Images], geometry: Geometry, unknowns: Unknowns, offsets: Shifts
) -> Match:
    """Improve `offsets` on each of the levels, the coarsest first."""
    probe = levels[min(1, len(levels) - 1)]
    geometry, cut_off = _holding_all(geometry, probe), is_cut_off(probe.data)
    pull = (_PULL_CUT_OFF if cut_off else _PULL) if unknowns.per_view else 1e-6
    gauge = _object_shifts(geometry, unknowns.along)
    if unknowns.per_view and not cut_off and not np.any(offsets.across):
        offsets = _centred(levels[-1], geometry)
    start = offsets
    for images in levels:
        status.stage(f"aligning, binned by {images.bins[1]}")
        level, before = _JointFit(geometry, images, unknowns, pull), offsets
        for _ in range(_STEPS):
            step = level.step(offsets, start).clip(-1.5, 1.5) * level.reach[:, None]
            if unknowns.per_view:
                step -= (gauge @ (step.ravel() @ gauge)).reshape(step.shape)
            across, second = step[[0, -1]] if unknowns.per_view else step[[0, -1], 0]
            offsets = Shifts(
                offsets.across + across,
                offsets.along + second if unknowns.along else offsets.along,
                offsets.roll + second if unknowns.roll else offsets.roll,
            )
            if np.sqrt(np.square(step / level.reach[:, None]).mean()) < _SETTLED:
                break
    before = before if len(levels) > 1 else offsets
    moves = offsets.across - before.across, (offsets.roll - before.roll) * probe.detector[0] / 2
    return Match(offsets, float(np.sqrt(sum(np.square(move).mean() for move in moves))), cut_off)
