"""Fit a whole circular geometry to the data, by Gauss-Newton with the image eliminated.

The residual is the part of the data that no image explains. Its derivative for each parameter is
the part of the image's changing shadow that no image explains (variable projection: Golub and
Pereyra 1973, doi:10.1137/0710036). All of it happens on a miniature, so the cost is fixed.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..runtime import status
from ..runtime.vectors import Array
from .changes import OrbitChange, turn_of, vectors_of
from .miniature import Miniature

# There are at most this many rounds. They end when no parameter moves by that share of its step.
_ROUNDS, _SETTLED = 10, 0.1
# No parameter moves by more than this many of its steps at once.
_LONGEST_MOVE = 20
# The inverse distance falls to no less than this share of the stated one, and rises to no more than
# that many times it.
_FARTHEST, _NEAREST = 0.1, 3
# Smoothing makes about this many readings of a slice or a cone share their error.
_CORRELATED = {2: 6, 3: 20}
# A parameter whose error is more than this many of its steps is not settled by the data.
_UNSETTLED = 3
# A detector needs this many binned rows for its roll and its central row to show.
_FEWEST_ROWS = 8
# The search tries these ranges in degrees, and a dip's rim lies within that many of them.
_TURNS, _RIM = np.arange(165, 411, 5), 5


class Calibration(NamedTuple):
    """The change that the data call for, and the standard error of each of its parts.

    An error is infinite for a part that the data do not settle, or that the scan does not have.
    Such a part is left alone. `misfit` is the unexplained power of the miniature.
    """

    change: OrbitChange
    errors: OrbitChange
    misfit: float


def _steps(miniature: Miniature, proj_geom: Mapping[str, Any]) -> Array:
    """Return changes that move a shadow by about a tenth of a pixel, or 0 where there is none."""
    vectors, _, divergent = vectors_of(proj_geom)
    solid = miniature.ndim == 3 and len(miniature.data) >= _FEWEST_ROWS
    tall, wide = miniature.bins
    turn = float(np.ptp(turn_of(vectors)))
    return np.array(
        OrbitChange(
            across=0.1 * wide,
            roll=0.004 * solid,
            lift=1.0 * tall * (solid and divergent),
            nearer=0.06 * divergent,
            longer=0.008 / turn if turn else 0.0,
        )
    )


def _fit(miniature: Miniature, proj_geom: Mapping[str, Any], steps: Array) -> Calibration:
    free, values, image = np.flatnonzero(steps), np.zeros(len(steps)), None

    def geometry(at: Array) -> dict[str, Any]:
        return OrbitChange(*at).applied(proj_geom)

    for done in range(_ROUNDS):
        status.progress(done / _ROUNDS)
        solver = miniature.solver(geometry(values))
        residual = miniature.unexplained(solver, miniature.data, image).ravel().astype(float)
        image, slopes = solver.image, []
        for step in np.diag(steps)[free]:
            one, other = (
                miniature.system(geometry(values + way)).forward(image) for way in (step, -step)
            )
            slopes.append(miniature.unexplained(solver, (one - other) / 2).ravel())
        jacobian = np.array(slopes, float)
        inverse = np.linalg.inv(jacobian @ jacobian.T + 1e-12 * np.eye(len(free)))
        move = np.clip(inverse @ jacobian @ residual, -_LONGEST_MOVE, _LONGEST_MOVE)
        before = values.copy()
        values[free] += steps[free] * move
        values[3] = np.clip(values[3], _FARTHEST - 1, _NEAREST - 1)
        if (np.abs(values - before)[free] < _SETTLED * steps[free]).all():
            break
    misfit, errors = float(np.square(residual).mean()), np.full(len(steps), np.inf)
    errors[free] = steps[free] * np.sqrt(_CORRELATED[miniature.ndim] * misfit * np.diag(inverse))
    return Calibration(OrbitChange(*map(float, values)), OrbitChange(*map(float, errors)), misfit)


def calibrate(miniature: Miniature, proj_geom: Mapping[str, Any]) -> Calibration:
    """Fit the axis, the roll, the central row, the source's distance and the angle per view."""
    status.stage("calibrating the geometry")
    steps = _steps(miniature, proj_geom)
    found = _fit(miniature, proj_geom, steps)
    settled = np.array(found.errors) <= _UNSETTLED * steps
    if settled.any() and (settled != (steps > 0)).any():
        return _fit(miniature, proj_geom, steps * settled)
    return (
        found
        if settled.any()
        else found._replace(change=OrbitChange(), errors=OrbitChange(*[np.inf] * 5))
    )


def is_too_far(found: Calibration) -> bool:
    """Say whether the source ran off to its bound, as it does if the object turns the other way."""
    return found.change.nearer <= _FARTHEST - 1 + 1e-9


def centre_of_mass_axis(miniature: Miniature, angles: Array) -> float:
    """Return the column of a 2D scan's axis from its middle, if the centre of mass circles it."""
    mass = np.maximum(miniature.data.sum(axis=-1, dtype=float), 0)
    columns = np.arange(mass.shape[1]) - (mass.shape[1] - 1) / 2
    angles = angles[:: -(-len(angles) // len(mass))][: len(mass)]
    design = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    fit = np.linalg.lstsq(design, mass @ columns / (mass.sum(axis=1) + 1e-30))[0]
    return float(np.clip(fit[0], columns[0] / 2, columns[-1] / 2)) * miniature.bins[1]


def best_turn(
    miniature: Miniature,
    views: int,
    geometry: Callable[[Array, float], Mapping[str, Any]],
    senses: tuple[int, ...],
) -> tuple[float, float]:
    """Return the signed degrees from the first view to the last that fit best, roughly.

    `geometry` takes the angles and the axis's column from the middle. The fewer rays are measured
    twice, the easier any data are to fit, so the right turn is not the lowest misfit but the
    deepest dip. Also return its misfit over that of its lower rim, which is 1 if there is no dip.
    """
    status.stage("searching for the range of angles")
    dips = []
    for sense in senses:
        turns = (np.deg2rad(np.linspace(0, sense * degrees, views)) for degrees in _TURNS)
        misfits = [
            miniature.misfit(geometry(angles, centre_of_mass_axis(miniature, angles)))
            for angles in turns
        ]
        for at in range(1, len(misfits) - 1):
            rim = min(max(misfits[max(at - _RIM, 0) : at]), max(misfits[at + 1 : at + 1 + _RIM]))
            dips.append((misfits[at] / rim if rim else 1.0, float(sense * _TURNS[at])))
    depth, degrees = min(dips)
    return degrees, depth
