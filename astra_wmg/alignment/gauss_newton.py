"""The one fit: change a geometry until an image explains the data, by Gauss-Newton.

The residual is the part of the data that the miniature's image leaves unexplained. Its derivative
for an unknown that all views share is the part of the changing shadow that no image explains
(variable projection: Golub and Pereyra 1973, doi:10.1137/0710036). The shifts of single views are
too many for that, so each solve fits them together with the image. Taking turns between the two
would leave slow drifts for hundreds of rounds.

Shifts and the roll move the images, which keeps the projector quick and the slices of a stack
apart. The other unknowns change the rays.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..geometry import Geometry, from_astra
from ..runtime import status
from ..runtime.vectors import Array
from ..survey.miniature import ROUGH_ITERATIONS, SMOOTHING, Elimination, Fit, Miniature
from .bands import is_cut_off
from .changes import OrbitChange, turn_of, vectors_of
from .levels import Binned, detail, to_batch
from .offsets import Shifts

# A level takes at most this many steps.
STEPS = 8
# It ends once a step is below this many of its pixels.
SETTLED = 0.02
# Smoothed data are linear in a move of up to this many pixels, so no step is longer.
_LONGEST = 1.5
# A change of the rays is probed over this many pixels.
_PROBE = 0.1
# The source must move by this many rows for a shadow to move by one, in a usual cone.
_LIFT = 10
# The inverse of its distance must grow by this share for the same.
_NEARER = 0.6
# That inverse stays between these multiples of the stated one.
INVERSE_DISTANCES = (0.1, 3)
# On levels of more columns than this, lambda rises, or the object would take up drifts of the
# views along with the noise.
_FINE = 100
# The shifts of single views rest on at most this many slices of a stack.
_SLICES = 32
# This many slices are enough for what all views share.
FEW_SLICES = 4
# A solve with the shifts of the views takes this many iterations. With fewer than those slices it
# takes three times as many, since changes of the outline explain slow drifts almost as well.
_VIEW_ITERATIONS = 12
# The image before that only has to give the slopes, for which this many are enough.
_FIRST_ITERATIONS = 8
# The shifts are pulled to their start by this share of what the data say of each, over the number
# of columns.
_PULL = 0.005
# Unseen matter explains much of any drift, so an object that is cut off needs this pull.
_PULL_CUT_OFF = 0.32
# A move of the object that shows less than this share of the clearest one counts as unseen.
_UNSEEN = 0.1
# Smoothing makes about this many readings of a slice or a cone share their error.
_CORRELATED = {2: 6, 3: 20}


class Unknowns(NamedTuple):
    """What is fitted, and to what.

    Attributes
    ----------
    names
        Some parts of an `OrbitChange`. A roll needs a 3D geometry.
    per_view
        Whether each view has its own, which only the shifts across and along can.
    by_detail
        Whether only the misfit's detail counts. That suits the distance and the angles, which
        hardening would mislead, but the axis of a wedge shows only in the broad part.
    """

    names: tuple[str, ...]
    per_view: bool = False
    by_detail: bool = False


class Estimate(NamedTuple):
    """What the fit found.

    Attributes
    ----------
    errors
        The standard error of each shared unknown.
    blurs
        By how many of the last level's pixels each of those errors moves a shadow.
    drift
        By how many of the detector's pixels rms the last level still moved the images.
    misfit
        The power of what is left unexplained.
    """

    change: OrbitChange
    errors: dict[str, float]
    blurs: dict[str, float]
    drift: float
    misfit: float


class _Step(NamedTuple):
    """The moves of the unknowns, the standard errors of the shared ones, and the misfit before."""

    moves: dict[str, Any]
    errors: dict[str, float]
    misfit: float


def object_shifts(geometry: Geometry, along: bool) -> Array:
    """Return an orthonormal basis of the shifts that only move the whole object."""
    origin = geometry.origin
    moves = [
        geometry.pixels_of(origin + each) - geometry.pixels_of(origin - each) for each in np.eye(3)
    ]
    columns = np.array([move.T[::-1][: 1 + along].ravel() for move in moves]).T
    if along and geometry.ndim == 2:
        columns[:, 0] = np.arange(len(columns)) >= len(columns) // 2
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > _UNSEEN * sizes.max()]


def _by_view(batch: Array) -> Array:
    return np.moveaxis(batch, -3, 0).reshape(batch.shape[-3], -1)


class _ViewShifts:
    """The least-squares fit of each view's own shifts to a misfit, given what they do to it."""

    def __init__(self, slopes: list[Array], seen: Array, pull: float) -> None:
        self._seen, self._shape = seen, np.moveaxis(seen, -3, 0).shape
        self._slopes = np.stack([_by_view(each * seen) for each in slopes], 1, dtype=np.float32)
        normal = (self._slopes @ self._slopes.swapaxes(1, 2)).astype(float)
        normal += pull * np.einsum("vkk->", normal) / len(normal) * np.eye(len(slopes))
        self._inverse = np.linalg.pinv(normal, hermitian=True).astype(np.float32)

    def best(self, misfit: Array) -> Array:
        """Return the shifts, as (view, unknown), whose effect is nearest to a misfit."""
        return (self._inverse @ (self._slopes @ _by_view(misfit)[..., None]))[..., 0]

    def effect(self, shifts: Array) -> Array:
        """Return what some shifts add to the data."""
        values = shifts[:, None].astype(np.float32) @ self._slopes
        return np.moveaxis(values.reshape(self._shape), 0, -3)

    def eliminate(self, misfit: Array) -> Array:
        """Return the part of a misfit that no shifts explain."""
        return np.ascontiguousarray(misfit * self._seen - self.effect(self.best(misfit)))


class _LevelFit:
    """The steps of Gauss-Newton on one level. Within it, all unknowns are in its pixels."""

    def __init__(
        self, level: Binned, whole: Geometry, unknowns: Unknowns, start: OrbitChange, pull: float
    ) -> None:
        self._whole, self._unknowns = whole, unknowns
        self._moves_rays = not {*unknowns.names} <= {*Shifts._fields}
        # For its detail the misfit is smoothed instead, since blurred data pass for a wider cone.
        blurs_rows = whole.ndim == 3 or "along" in unknowns.names
        self._level = level if unknowns.by_detail else level.smoothed(blurs_rows)
        self._rows = self._level.rows_to_solve(whole, _SLICES if unknowns.per_view else FEW_SLICES)
        (tall, wide), columns = level.bins.tolist(), level.data.shape[2]
        self._pull, self._smoothing = pull / columns, SMOOTHING * max(1, columns / _FINE) ** 2
        turn = float(np.ptp(turn_of(vectors_of(whole.proj_geom)[0]))) or 1.0
        # The change of each unknown that moves the shadows by about a pixel.
        self.reach = {
            "across": wide,
            "along": tall,
            "roll": 2 * wide / level.detector.max(),
            "lift": _LIFT * tall,
            "nearer": _NEARER,
            "longer": 4 / (turn * columns),
        }
        self._change = start
        self._data, self._rise, self._seen = self._moved()
        self._miniature = Miniature(self._rays(start), self._data, smoothing=self._smoothing)
        self._image = np.zeros((*self._miniature.geometry.dims, self._data.shape[-1]), np.float32)
        self._echoes: list[Fit] = []
        first = _FIRST_ITERATIONS if unknowns.per_view else ROUGH_ITERATIONS
        self._solve(self._data, first, self._masked)

    def _moved(self) -> tuple[Array, Array | None, Array]:
        """Return the data without the shifts, in a stack their slope along the axis, and a mask."""
        rises = self._whole.ndim == 2 and "along" in self._unknowns.names
        data, rise, seen = self._level.moved(self._change.shifts, self._rows, rises)
        rise = None if rise is None else to_batch(rise, self._whole)
        return to_batch(data, self._whole), rise, to_batch(seen, self._whole)

    def _rays(self, change: OrbitChange) -> Geometry:
        """Return the level's geometry, with the part of a change that the images cannot take."""
        rest = change._replace(**Shifts()._asdict())
        changed = from_astra(rest.applied(self._whole.proj_geom), self._whole.vol_geom)
        return self._level.geometry(changed)

    def _masked(self, misfit: Array) -> Array:
        return misfit * self._seen

    def _solve(self, data: Array, iterations: int, eliminate: Elimination) -> None:
        """Improve the image, and keep its misfit and its projection."""
        self._image, self._misfit, *_ = self._miniature.solve(
            data, self._image, iterations, eliminate
        )
        self._model = data - self._misfit

    def _slope(self, name: str) -> Array:
        """Return what a pixel's move of an unknown adds to the misfit.

        It is taken from the model wherever that has neighbouring rows. The slopes of the data
        hold noise, which would pass for information and stall the steps.
        """
        level, reach = self._level, self.reach[name]
        if name == "across":
            return np.gradient(self._model, axis=-2)
        if name == "along":
            return np.gradient(self._model, axis=0) if self._rise is None else self._rise
        if name == "roll":
            (y, x), (tall, wide) = level.places(self._rows), level.bins
            turn = self._slope("along") * (x / (level.aspect * tall))[:, None]
            turn -= self._slope("across") * (y * level.aspect / wide)[..., None]
            return (turn * reach).astype(np.float32)
        probes = (self._rays(self._change.plus({name: way * reach})) for way in (-_PROBE, _PROBE))
        less, more = (
            self._miniature.with_geometry(each).system.forward(self._image) for each in probes
        )
        return (less - more) / (2 * _PROBE)

    def move_to(self, change: OrbitChange) -> None:
        """Take the data and the rays of another change."""
        self._change = change
        self._data, self._rise, self._seen = self._moved()
        if self._moves_rays:
            self._miniature = self._miniature.with_geometry(self._rays(change))
        if not self._unknowns.per_view:
            self._solve(self._data, ROUGH_ITERATIONS, self._masked)

    def shared_step(self, renew: bool) -> _Step:
        """Eliminate the image, and solve for the shared unknowns. `renew` their derivatives."""
        names = self._unknowns.names
        if renew:
            slopes = map(self._slope, names)
            self._echoes = [self._miniature.solve(each, eliminate=self._masked) for each in slopes]
        misfits = (self._misfit, *(echo.misfit for echo in self._echoes))
        judged = detail if self._unknowns.by_detail else np.asarray
        rows = np.array([judged(self._masked(each)).ravel() for each in misfits], float)
        residual, jacobian, power = rows[0], rows[1:], float(np.square(rows[0]).mean())
        inverse = np.linalg.pinv(jacobian @ jacobian.T, hermitian=True)
        moves = (-inverse @ (jacobian @ residual)).clip(-_LONGEST, _LONGEST).tolist()
        variances = _CORRELATED[self._whole.ndim] * power * np.diag(inverse)
        errors = np.where(jacobian.any(axis=1), np.sqrt(variances), np.inf).tolist()
        for move, echo in zip(moves, self._echoes, strict=True):
            self._image = self._image + move * echo.image
        return _Step(
            dict(zip(names, moves, strict=True)), dict(zip(names, errors, strict=True)), power
        )

    def views_step(self, start: OrbitChange) -> _Step:
        """Eliminate the shifts of the views, and solve for the image. `start` pulls at them."""
        names = self._unknowns.names
        views = _ViewShifts([self._slope(name) for name in names], self._seen, self._pull)
        so_far = np.zeros((self._data.shape[-3], len(names)))
        for index, name in enumerate(names):
            so_far[:, index] = (getattr(self._change, name) - getattr(start, name)) / self.reach[
                name
            ]
        iterations = _VIEW_ITERATIONS * (3 if len(self._rows) < FEW_SLICES else 1)
        self._solve(self._data - views.effect(so_far), iterations, views.eliminate)
        moves = (-views.best(self._misfit) - so_far).clip(-_LONGEST, _LONGEST).T
        power = float(np.square(self._misfit).mean())
        return _Step(dict(zip(names, moves, strict=True)), {}, power)


def fit_geometry(
    levels: Sequence[Binned], geometry: Geometry, unknowns: Unknowns, start: OrbitChange
) -> Estimate:
    """Improve a change of a geometry on each of some levels, the coarsest first.

    The geometry's grid must hold the object. Shifts that only move the whole object are left out,
    since no data can show them.
    """
    pull = _PULL_CUT_OFF if is_cut_off(levels[-1].data) else _PULL
    (names, per_view, _), change = unknowns, start
    gauge = object_shifts(geometry, "along" in names)
    for level in levels:
        status.stage(f"fitting the geometry, binned by {level.bins[1]}")
        fit, before, stale = _LevelFit(level, geometry, unknowns, change, pull), change, np.inf
        for done in range(STEPS):
            if done:
                fit.move_to(change)
            # Derivatives hold until the shadows have moved by half a pixel.
            renew = stale > 0.5
            step = fit.views_step(start) if per_view else fit.shared_step(renew)
            moves = {name: move * fit.reach[name] for name, move in step.moves.items()}
            if per_view:
                shifts = np.array([moves[name] for name in names])
                shifts -= (gauge @ (shifts.ravel() @ gauge)).reshape(shifts.shape)
                moves |= dict(zip(names, shifts, strict=True))
            change = change.plus(moves)
            inverse = np.clip(1 + change.nearer, *INVERSE_DISTANCES)
            change = change._replace(nearer=float(inverse) - 1)
            lengths = np.array([move / fit.reach[name] for name, move in moves.items()])
            length = _rms(lengths) if per_view else float(np.abs(lengths).max())
            stale = length if renew else stale + length
            if length < SETTLED:
                break
    turned = (change.roll - before.roll) * levels[-1].detector[0] / 2
    drift = float(np.hypot(_rms(change.across - before.across), turned)) * (len(levels) > 1)
    errors = {name: blur * fit.reach[name] for name, blur in step.errors.items()}
    return Estimate(change, errors, step.errors, drift, step.misfit)


def _rms(values: Array | float) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
