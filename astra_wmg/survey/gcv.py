"""Choose lambda by generalised cross-validation.

GCV minimises `|b - W x|^2 / (rays - trace)^2`, with the trace of the map from data to fitted data.
A random probe, solved alongside the data, estimates it. Both solves keep their search directions,
so the score is known for every lambda at once, and each step heads for the best one so far.

GCV takes noise that is correlated along the detector for signal. So the same two solves also
estimate the error in predicting a whole left-out view, and lambda is raised if that is clearly
better.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..multigrid.cycles.base import Cycle
from ..runtime.vectors import Array, dot, ratio
from ..solvers.subspace import Subspace

# The candidates for lambda, as powers of ten of the diagonal of W^T W: beyond them float32 ends.
_LOWEST, _HIGHEST, _PER_DECADE = -4, 4, 16
# Without a guess, lambda starts at this share of the diagonal: the middle of what scans ask for.
_FIRST_GUESS = 0.3
# Steps until lambda stood still on the benchmark's grid; fewer after a guess from a binned level.
_MIN_STEPS, _MIN_GUIDED_STEPS, _MAX_STEPS = 7, 4, 10
# A space knows little below the lambda that it was grown for, so steps aim this much lower.
_AIM, _DEEP_AIM, _DEEP_STEPS = 1.5, 4, (2, 3, 5)
# For the same reason, one step lowers or raises lambda by no more than these factors.
_MOST_DOWN, _MOST_UP = 4, 8
# The cycle is tuned anew when lambda has moved by this factor; below that no step is lost.
_RETUNE = 2
# The score has settled if a step gains less than this, and plunges if two gain more than that.
_SETTLED, _PLUNGING = 0.95, 0.8
# While the score plunges, the best lambda of noise-free data lay this many candidates lower.
_PLUNGE = 12
# Left-out views must be predicted this much worse before GCV is overruled, and then this well.
_OVERRULE, _GOOD_ENOUGH = 1.25, 1.03
# With fewer views, only a blur of a left-out one can be predicted, whatever the noise.
_FEWEST_VIEWS, _VIEWS_PER_COLUMN = 32, 0.25
# Relative to the longest. The Fourier projector gives rays that miss the image about half of this.
_SHORTEST_RAY = 2e-3
# Bands of detector frequencies: about one an octave.
_BANDS = 12


@dataclass(frozen=True)
class Estimate:
    """Lambda for a quadratic penalty, with what the search learnt on the way.

    Attributes
    ----------
    image, misfit
        The search's best image, and the data minus its projection.
    noise
        The estimated standard deviation of the weighted noise.
    kurtosis
        That of the weighted misfit: 3 for Gaussian noise, more if it gathers in a few rays.
    """

    strength: float
    image: Array
    misfit: Array
    noise: float
    kurtosis: float = 3.0


class _Search:
    """The solves for the data and for the probe, and GCV's score of each candidate."""

    def __init__(self, hierarchy: Cycle, data: Array, smooth: bool, capacity: int) -> None:
        self._hierarchy, self._coefficients = hierarchy, np.array([not smooth, smooth], float)
        self._unit = unit = hierarchy.system.penalised(*self._coefficients)
        exponents = np.arange(_LOWEST * _PER_DECADE, _HIGHEST * _PER_DECADE + 1) / _PER_DECADE
        self.candidates = hierarchy.data_diagonal() * 10**exponents
        self._tuned = np.inf
        # Rays that miss the image say nothing about the fit, and their noise may differ.
        weights = np.ones_like(data) if unit.weights is None else unit.weights
        lengths = unit.forward(unit.confine(np.ones((*unit.dims, 1), unit.dtype)))
        hits = lengths > _SHORTEST_RAY * lengths.max()
        self.roots = np.sqrt(weights) * hits
        signs = np.random.default_rng(0).integers(0, 2, data.shape, np.int8) * 2 - 1
        self.fit = Subspace(unit, data * (self.roots > 0), capacity)
        self.probe = Subspace(unit, ratio(signs.astype(data.dtype), self.roots), capacity)
        self._rays = np.count_nonzero(self.roots)
        self._energy = float(dot(self.fit.data, unit.weigh(self.fit.data))[0])

    def _cycle_for(self, strength: float) -> Cycle:
        if not 1 / _RETUNE < strength / self._tuned < _RETUNE:
            self._tuned = strength
            self._cycle = self._hierarchy.penalised(*strength * self._coefficients)
        return self._cycle

    def open(self, strength: float, start: Array | None) -> None:
        """Give both spaces their first direction: `start`, or else the cycle's own opening."""
        cycle, unit = self._cycle_for(strength / _AIM), self._unit
        for space in (self.fit, self.probe):
            if space is self.fit and start is not None:
                space.add(start, unit.forward(start))
            else:
                opening = cycle.opening(space.data, np.zeros((*unit.dims, 1), unit.dtype))
                space.add(*(opening or cycle.direction(unit.back(space.data))))
            space.diagonalise(strength)

    def grow(self, aim: float) -> None:
        """Add a direction for one lambda to both spaces, for two pairs."""
        for space in (self.fit, self.probe):
            space.grow(self._cycle_for(aim), aim)

    def terms(self) -> tuple[Array, Array]:
        """Return, per candidate, the squared misfit and the degrees of freedom left to it."""
        overlap, explained = self.fit.explained(self.candidates)
        squares = np.maximum(self._energy - 2 * overlap + explained, 1e-12 * self._energy)
        freedom = self._rays - self.probe.explained(self.candidates)[0]
        return squares, np.maximum(freedom, 1e-6 * self._rays)


def _descend(search: _Search, strength: float, fewest: int) -> tuple[int, bool]:
    """Follow the score's minimum until it rests; return it, and whether the score still plunges."""
    history, scores = [], []
    for step in range(1, _MAX_STEPS + 1):
        search.grow(strength / (_DEEP_AIM if step in _DEEP_STEPS else _AIM))
        squares, freedom = search.terms()
        score = squares / freedom**2
        history.append(int(np.argmin(score)))
        scores.append(score.min())
        best = search.candidates[history[-1]]
        strength = float(np.clip(best, strength / _MOST_DOWN, strength * _MOST_UP))
        # Lambda can rest for a while though the fit still improves, so the score must settle too.
        if step >= fewest and np.ptp(history[-3:]) <= 1 and scores[-1] > _SETTLED * scores[-2]:
            break
    nearest = int(np.abs(np.log(search.candidates / strength)).argmin())
    return nearest, scores[-1] < _PLUNGING * scores[-3]


def predicts_views(views: int, columns: int) -> bool:
    """Say whether a scan is dense enough for the check on left-out views."""
    return views >= max(_FEWEST_VIEWS, _VIEWS_PER_COLUMN * columns)


def choose(
    hierarchy: Cycle,
    data: Array,
    smooth: bool,
    capacity: int,
    guess: float = 0.0,
    start: Array | None = None,
    check_views: bool = True,
) -> Estimate:
    """Choose lambda for one problem, for the gradient penalty if `smooth`, else the identity.

    `guess` and `start` are the lambda and the image of a coarser level, if there is one.
    `check_views` asks for the check on left-out views.
    """
    system, diagonal = hierarchy.system, hierarchy.data_diagonal()
    if diagonal <= 0 or not system.weigh(data).any():
        return Estimate(0.0, np.zeros((*system.dims, 1), system.dtype), data.copy(), 0.0)
    search, strength = _Search(hierarchy, data, smooth, capacity), guess or _FIRST_GUESS * diagonal
    search.open(strength, start)
    best, plunging = _descend(search, strength, _MIN_GUIDED_STEPS if guess else _MIN_STEPS)
    if check_views and not plunging:
        best = _raise_for_correlated_noise(search, best)
    squares, freedom = search.terms()
    strength = search.candidates[best]
    # At a lower lambda, less of the object's own edges is left in the misfit.
    rest = (data - search.fit.projection(strength / 3)) * search.roots
    powers = np.square(rest[search.roots > 0], dtype=float)
    return Estimate(
        float(search.candidates[max(best - plunging * _PLUNGE, 0)]),
        search.fit.image(strength),
        data - search.fit.projection(strength),
        float(np.sqrt(squares[best] / freedom[best])),
        float(ratio(powers.size * np.square(powers).sum(), np.square(powers.sum()))),
    )


def _raise_for_correlated_noise(search: _Search, best: int) -> int:
    """Return the first candidate from `best` on that predicts left-out views nearly best.

    The misfit of a view that had been left out is its actual misfit divided by the share of its
    own noise that the fit leaves. That share depends on the frequency along the detector.
    """
    fit, probe, roots, candidates = search.fit, search.probe, search.roots, search.candidates
    columns = roots.shape[-2]
    edges = np.unique(np.geomspace(2, columns // 2 + 2, _BANDS).astype(int) - 2)[:-1]
    if edges.size == 0:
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
