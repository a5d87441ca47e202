"""Choose lambda by generalised cross-validation.

GCV minimises `|b - W x|^2 / (rays - trace)^2`, with the trace of the map from data to fitted data.
A random probe, solved alongside the data, estimates it. Both solves keep their search directions,
so the score is known for every lambda at once, and each step heads for the best one so far.

GCV takes noise that is correlated along the detector for signal. So the same two solves also
estimate the error in predicting a whole left-out view, and lambda is raised if that is clearly
better.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..multigrid.cycles.base import Cycle
from ..runtime.vectors import Array, dot, ratio
from ..solvers.subspace import Subspace

# The candidates for lambda, relative to the diagonal of W^T W.
_LOWEST, _HIGHEST, _PER_DECADE = -4, 4, 16
_MIN_STEPS, _MAX_STEPS = 7, 10
# Left-out views must be predicted this much worse before GCV is overruled, and then this well.
_OVERRULE, _GOOD_ENOUGH = 1.25, 1.03
# Steps that aim far below the best lambda so far.
_DEEP_STEPS = (2, 3, 5)
# The score relative to that of one step before, and of two.
_SETTLED, _PLUNGING = 0.95, 0.8
# With fewer views, only a blur of a left-out one can be predicted, whatever the noise.
_FEWEST_VIEWS, _VIEWS_PER_COLUMN = 32, 0.25
_BANDS = 12


@dataclass(frozen=True)
class Choice:
    """Lambda for a quadratic penalty, with what the search learnt on the way.

    Attributes
    ----------
    image, misfit
        The search's best image, and the weighted norm of its misfit.
    noise
        The estimated standard deviation of the weighted noise.
    """

    strength: float
    image: Array
    misfit: float
    noise: float


def choose(
    hierarchy: Cycle, data: Array, smooth: bool, capacity: int, tick: Callable[[], object]
) -> Choice:
    """Choose lambda for one problem, for the gradient penalty if `smooth`, else the identity."""
    coefficients = np.array([not smooth, smooth], float)
    unit, diagonal = hierarchy.system.penalised(*coefficients), hierarchy.data_diagonal()
    nothing = np.zeros((*unit.dims, 1), unit.dtype)
    if diagonal <= 0 or not unit.weigh(data).any():
        return Choice(0.0, nothing, 0.0, 0.0)
    exponents = np.arange(_LOWEST * _PER_DECADE, _HIGHEST * _PER_DECADE + 1) / _PER_DECADE
    candidates = diagonal * 10**exponents
    strength, tuned = 0.3 * diagonal, 0.2 * diagonal
    cycle = hierarchy.penalised(*tuned * coefficients)

    # Rays that miss the image say nothing about the fit, and their noise may differ.
    weights = np.ones_like(data) if unit.weights is None else unit.weights
    roots = np.sqrt(weights) * (unit.forward(unit.confine(nothing + 1)) != 0)
    signs = np.random.default_rng(0).integers(0, 2, data.shape, np.int8) * 2 - 1
    data = data * (roots > 0)
    rays, energy = np.count_nonzero(roots), float(dot(data, unit.weigh(data))[0])
    fit, probe = spaces = [
        Subspace(unit, y, capacity) for y in (data, ratio(signs.astype(data.dtype), roots))
    ]
    for space in spaces:
        opening = cycle.opening(space.data, nothing)
        assert opening is not None
        space.add(*opening)
        space.diagonalise(strength)

    history, scores = [], []
    for step in range(1, _MAX_STEPS + 1):
        # A space knows little below the lambda that it was grown for, so aim lower.
        aim = strength / (4 if step in _DEEP_STEPS else 1.5)
        if not 0.5 < aim / tuned < 2:
            tuned, cycle = aim, hierarchy.penalised(*aim * coefficients)
        for space in spaces:
            space.grow(cycle, aim)
        overlap, explained = fit.explained(candidates)
        squares = np.maximum(energy - 2 * overlap + explained, 1e-12 * energy)
        freedom = np.maximum(rays - probe.explained(candidates)[0], 1e-6 * rays)
        score = squares / freedom**2
        best = int(np.argmin(score))
        history.append(best)
        scores.append(score[best])
        # The spaces are reliable only near the lambdas for which they were grown.
        strength = float(np.clip(candidates[best], strength / 4, strength * 8))
        tick()
        # Lambda can rest for a while though the fit still improves, so the score must settle too.
        if step >= _MIN_STEPS and np.ptp(history[-3:]) <= 1 and scores[-1] > _SETTLED * scores[-2]:
            break
    best = int(np.abs(np.log(candidates / strength)).argmin())

    # If the score still plunges, the misfit so far is not noise, and the best lambda lies lower.
    plunging = scores[-1] < _PLUNGING * scores[-3]
    if not plunging:
        best = _raise_for_correlated_noise(fit, probe, roots, candidates, best)
    strength = float(candidates[best])
    noise = float(np.sqrt(squares[best] / freedom[best]))
    chosen = float(candidates[max(best - plunging * _PER_DECADE * 3 // 4, 0)])
    return Choice(chosen, fit.image(strength), float(np.sqrt(squares[best])), noise)


def _raise_for_correlated_noise(
    fit: Subspace, probe: Subspace, roots: Array, candidates: Array, best: int
) -> int:
    """Return the first candidate from `best` on that predicts left-out views nearly best.

    The misfit of a view that had been left out is its actual misfit divided by the share of its
    own noise that the fit leaves. That share depends on the frequency along the detector.
    """
    views, columns = roots.shape[-3:-1]
    edges = np.unique(np.geomspace(2, columns // 2 + 2, _BANDS).astype(int) - 2)[:-1]
    if edges.size == 0 or views < max(_FEWEST_VIEWS, _VIEWS_PER_COLUMN * columns):
        return best

    def spectrum(data: Array) -> Array:
        whitened = (data * roots).reshape(-1, columns)
        return scipy.fft.rfft(whitened).view(data.dtype)

    def by_band(left: Array, right: Array) -> Array:
        return np.add.reduceat(dot(left, right), 2 * edges)

    signs = spectrum(probe.data)
    power = by_band(signs, signs)
    scores: dict[int, float] = {}
    for index in range(best, len(candidates), _PER_DECADE // 4):
        left = ratio(
            by_band(signs, spectrum(probe.data - probe.projection(candidates[index]))), power
        )
        misfit = spectrum(fit.data - fit.projection(candidates[index]))
        scores[index] = float((by_band(misfit, misfit) / np.maximum(left, 1e-3) ** 2).sum())
        if scores[index] > 1.2 * min(scores.values()):
            break
    if scores[best] <= _OVERRULE * min(scores.values()):
        return best
    limit = _GOOD_ENOUGH * min(scores.values())
    return next(index for index, score in scores.items() if score <= limit)
