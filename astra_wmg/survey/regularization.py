"""Choose lambda: cross-validate on binned levels, and allow for what pixels cannot represent.

No real object is made of our pixels. Where noise is low, GCV fits that error of the model, and its
lambda is about ten times too low for the image. So a floor is added, unless the data show that they
are consistent. All constants are shares of the diagonal of `W^T W`. They were set on three objects
in five scans at 48 to 112 pixels, with exact, finer-grid and same-projector data and 0 to 4% noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..multigrid.cycles.filtered import Filtered
from ..multigrid.cycles.pruned import Pruned
from ..multigrid.hierarchy import Hierarchy, Level
from ..runtime import status
from ..runtime.vectors import Array
from . import gcv
from .noise import white_noise

# The floor for data with plain signs of model error; the best lay between 0.08 and 0.2.
_FLOOR = 0.1
# Without those signs, noise may hide them: the floor starts here and grows with GCV's lambda.
_LOW_FLOOR, _FLOOR_GROWTH = 0.012, 0.7
# Model error gathers at edges. The floor rises by this for each unit of kurtosis above that.
_PER_KURTOSIS, _PLAIN_KURTOSIS = 0.08, 3.3
# Strips see less of the finest detail, so noise there costs the image more than GCV can tell.
_STRIP_GAIN = 1.7
# GCV never went below the second on real objects; below the first, the data count as consistent.
_CONSISTENT = 0.001, 0.005
# GCV's lambda at full size over that on the binned scan, which lacks the finest detail.
_UNBINNED = {"gradient": 1.3, "identity": 2.3, "tv": 1.35}
# The gap closes as noise grows. TV has no other cause to go higher, so it gains at most this.
_MOST_UNBINNED = {"tv": 0.15}
# GCV's noise counts in full up to this times the white noise, which covers Poisson's spread.
_WHITE_MARGIN = 2
# Beyond that, lambda keeps these shares at least. The measured fan scan with 60 views set the
# first, and fine detectors the second and the kurtosis, which correlated noise stayed well below.
_LEAST_SPARSE_SHARE, _LEAST_BINNED_SHARE, _EDGE_KURTOSIS = 0.1, 0.3, 8
# A bound removes noise too: lambda falls with the share of pixels that it holds, at most by half.
_PER_HELD, _MOST_RELIEF = 3, 0.5
# Directions that a search keeps: all if they fit in the bytes, and at least this many.
_SEARCH_BYTES, _MIN_DIRECTIONS = 8e8, 5


@dataclass(frozen=True)
class Choice:
    """Lambda at full size, and the last search, on the level `depth`, which leaves a start."""

    strength: float
    depth: int
    search: gcv.Estimate


class _Searched(NamedTuple):
    """A level's search, with its lambda and its noise as they would be at full size."""

    level: Level
    estimate: gcv.Estimate
    strength: float
    noise: float


def search_bytes(rays: int, pixels: int) -> int:
    """Return the least memory with which lambda can be chosen on a level of this size."""
    return 4 * (2 * _MIN_DIRECTIONS + 8) * (rays + pixels)


def _is_sparse(finest: Level) -> bool:
    return not gcv.predicts_views(*finest.batch.system.projector.plane.dimsd[-2:])


def _search(
    level: Level, penalty: str, spare: float, guess: float, start: Array | None, check_views: bool
) -> _Searched:
    """Run GCV for a quadratic penalty on one level. `guess` is a lambda at full size, or 0."""
    status.stage(f"choosing lambda, {level.place}")
    system, cycle, factor = level.batch.system, level.cycle, level.lambda_factor(penalty)
    if not isinstance(cycle, Pruned | Filtered):
        cycle = Pruned(system, None, "haar", spare)
        spare -= cycle.nbytes
    capacity = max(_MIN_DIRECTIONS, int(min(_SEARCH_BYTES, spare) / (8 * sum(system.shape))))
    start = None if start is None else system.confine(start)
    estimate = gcv.choose(
        cycle, level.batch.data, penalty == "gradient", capacity, guess * factor, start, check_views
    )
    return _Searched(level, estimate, estimate.strength / factor, estimate.noise * level.rays**0.5)


def _needs_full_size(finest: Level, binned: _Searched, white: float) -> bool:
    """Say whether a binned level's lambda will not do."""
    plane = finest.batch.system.projector.plane
    if plane.on_gpu:  # There even small scans nest.
        return int(np.prod(plane.dims)) < 200**2
    # Lambda goes with the square of the noise. Without any, GCV saw only the error of binning.
    consistent = _CONSISTENT[0] * finest.cycle.data_diagonal()
    return binned.strength * white**2 < consistent * binned.noise**2


def _cross_validate(hierarchy: Hierarchy, penalty: str, spare: float, white: float) -> _Searched:
    """Search the binned levels from the coarsest up, and full size only if need be."""
    finest, found = hierarchy.levels[0], list[_Searched]()
    system = finest.batch.system
    # Binning makes no scan denser, and few rays cross a margin, so views cannot be predicted there.
    predictable = not (_is_sparse(finest) or system.focus)

    def search(level: Level, start: Array | None) -> Array:
        guess, decides = found[-1].strength if found else 0.0, len(level.binnings) <= 1
        found.append(_search(level, penalty, spare, guess, start, predictable and decides))
        return found[-1].estimate.image

    start, fits = hierarchy.ascend(search), spare >= search_bytes(*system.shape)
    if start is None or (fits and _needs_full_size(finest, found[-1], white)):
        search(finest, start)
    return found[-1]


def _for_noise_alone(share: float, finding: _Searched, sparse: bool, white: float) -> float:
    """Return GCV's lambda, lowered if white noise explains too little of its misfit."""
    if share <= _FLOOR or finding.noise <= _WHITE_MARGIN * white:
        return share
    whiteness = _WHITE_MARGIN * white / finding.noise
    if sparse:
        # Few views have little besides their lowest frequencies to check each other with. What
        # disagrees there, such as beam hardening, passes for noise; smoothing cannot mend it.
        return max(share * max(whiteness**2, _LEAST_SPARSE_SHARE), _FLOOR)
    if finding.level.binnings and finding.estimate.kurtosis > _EDGE_KURTOSIS:
        return share * max(whiteness, _LEAST_BINNED_SHARE)  # It is that of binning sharp edges.
    return share


def _floored(share: float, kurtosis: float | None, kernel: str | None = None) -> float:
    """Return GCV's lambda with its floor. A binned level has no `kurtosis` that would tell."""
    floor = _LOW_FLOOR + _FLOOR_GROWTH * share
    if kurtosis is None:
        return max(share + min(floor, _FLOOR), _FLOOR)
    floor += _PER_KURTOSIS * max(kurtosis - _PLAIN_KURTOSIS, 0)
    floor = min(floor * (_STRIP_GAIN if kernel and kernel.startswith("strip") else 1), _FLOOR)
    return share + floor * float(np.interp(np.log(share), np.log(_CONSISTENT), (0, 1)))


def _with_bounds(strength: float, finding: _Searched) -> float:
    image = finding.estimate.image
    held = float(np.mean(finding.level.batch.bounds.clip(image) != image))
    return strength * (1 - min(_PER_HELD * held, _MOST_RELIEF))


def choose(hierarchy: Hierarchy, penalty: str, spare: float) -> Choice:
    """Choose lambda for a batch of one. `spare` is the memory that the search may take."""
    finest, quadratic = hierarchy.levels[0], "identity" if penalty == "identity" else "gradient"
    white = white_noise(finest.batch.data, finest.batch.system.weights)
    finding = _cross_validate(hierarchy, quadratic, spare, white)
    strength, diagonal = finding.strength, finest.cycle.data_diagonal()
    if strength > 0 and diagonal > 0:
        share = _for_noise_alone(strength / diagonal, finding, _is_sparse(finest), white)
        if finding.level is finest:
            kernel = finest.batch.system.projector.plane.kernel
            strength = diagonal * _floored(share, finding.estimate.kurtosis, kernel)
        else:
            share += min((_UNBINNED[penalty] - 1) * share, _MOST_UNBINNED.get(penalty, np.inf))
            strength = diagonal * _floored(share, None)
    if penalty == "tv":  # The Laplace prior with the spread of the Gaussian one.
        strength = finding.noise * strength**0.5
    elif finest.batch.bounds:
        strength = _with_bounds(strength, finding)
    return Choice(strength, len(finding.level.binnings), finding.estimate)
