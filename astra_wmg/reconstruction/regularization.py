"""Choose lambda: cross-validate on binned levels, and allow for what pixels cannot represent.

No real object is made of our pixels. Where noise is low, GCV fits that error of the model, and its
lambda is about ten times too low for the image. So a floor is added, unless the data show that they
are consistent. All constants are shares of the diagonal of `W^T W`. They were set on three objects
in five scans at 48 to 112 pixels, with exact, finer-grid and same-projector data and 0 to 4% noise.
"""

from dataclasses import dataclass

import numpy as np

from ..multigrid.cycles.filtered import Filtered
from ..multigrid.cycles.pruned import Pruned
from ..multigrid.hierarchy import Hierarchy, Level, binning_keeps_lambda
from ..runtime import status
from ..runtime.vectors import Array
from . import gcv
from .survey.noise import white_noise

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
_UNBINNED = {"gradient": 1.3, "identity": 2.3, "tv": 1.0}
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


def search_bytes(rays: int, pixels: int) -> int:
    """Return the least memory with which lambda can be chosen on a level of this size."""
    return 4 * (2 * _MIN_DIRECTIONS + 8) * (rays + pixels)


def _search(
    level: Level,
    smooth: bool,
    spare: float,
    guess: float,
    start: Array | None,
    check_views: bool,
) -> gcv.Estimate:
    system, cycle = level.batch.system, level.cycle
    if not isinstance(cycle, Pruned | Filtered):
        cycle = Pruned(system, None, "haar", spare)
        spare -= cycle.nbytes
    capacity = max(_MIN_DIRECTIONS, int(min(_SEARCH_BYTES, spare) / (8 * sum(system.shape))))
    start = None if start is None else system.confine(start)
    return gcv.choose(cycle, level.batch.data, smooth, capacity, guess, start, check_views)


def _share_of_noise(whiteness: float, sparse: bool, level: Level, estimate: gcv.Estimate) -> float:
    """Return how much of GCV's lambda to keep, if white noise explains too little of its misfit."""
    if sparse:
        # Few views have little besides their lowest frequencies to check each other with. What
        # disagrees there, such as beam hardening, passes for noise; smoothing cannot mend it.
        return max(whiteness**2, _LEAST_SPARSE_SHARE)
    if level.binnings and estimate.kurtosis > _EDGE_KURTOSIS:
        return max(whiteness, _LEAST_BINNED_SHARE)  # The misfit is that of binning sharp edges.
    return 1.0


def _floored(share: float, kurtosis: float | None, kernel: str | None = None) -> float:
    """Return GCV's lambda with its floor. A binned level has no `kurtosis` that would tell."""
    floor = _LOW_FLOOR + _FLOOR_GROWTH * share
    if kurtosis is None:
        return max(share + min(floor, _FLOOR), _FLOOR)
    floor += _PER_KURTOSIS * max(kurtosis - _PLAIN_KURTOSIS, 0)
    floor = min(floor * (_STRIP_GAIN if kernel and kernel.startswith("strip") else 1), _FLOOR)
    return share + floor * float(np.interp(np.log(share), np.log(_CONSISTENT), (0, 1)))


def choose(hierarchy: Hierarchy, penalty: str, spare: float) -> Choice:
    """Choose lambda for a batch of one. `spare` is the memory that the search may take."""
    quadratic = "identity" if penalty == "identity" else "gradient"
    finest, found = hierarchy.levels[0], list[tuple[Level, gcv.Estimate]]()
    system = finest.batch.system
    sparse = not gcv.predicts_views(*system.projector.plane.dimsd[-2:])

    def latest() -> tuple[float, float]:
        """Return the last search's lambda and noise, as they would be at full size."""
        level, estimate = found[-1]
        return estimate.strength / level.strength_factor(
            quadratic
        ), estimate.noise * level.rays**0.5

    def search(level: Level, start: Array | None) -> Array:
        status.stage(f"choosing lambda, {level.place}")
        guess = latest()[0] * level.strength_factor(quadratic) if found else 0.0
        # Only the last word on lambda needs the check, and binning makes no scan denser.
        # Few rays cross a margin, so a left-out view cannot be predicted there.
        check = len(level.binnings) <= 1 and not (sparse or system.focus)
        estimate = _search(level, quadratic == "gradient", spare, guess, start, check)
        found.append((level, estimate))
        return estimate.image

    start, diagonal = hierarchy.ascend(search), finest.cycle.data_diagonal()
    white = white_noise(finest.batch.data, system.weights)
    if system.projector.plane.on_gpu:  # There even small scans nest, though their lambda suffers.
        again = not binning_keeps_lambda(system.projector.plane.dims)
    else:
        again = start is not None and _may_be_consistent(*latest(), white, diagonal)
    if start is None or (again and spare >= search_bytes(*system.shape)):
        system.projector.plane.make_exact()
        search(finest, start)
    (level, estimate), (strength, noise) = found[-1], latest()
    if strength > _FLOOR * diagonal > 0 and noise > _WHITE_MARGIN * white:
        share = _share_of_noise(_WHITE_MARGIN * white / noise, sparse, level, estimate)
        strength = max(share * strength, _FLOOR * diagonal * sparse)
    if strength > 0 and diagonal > 0:
        if level is finest:
            strength = diagonal * _floored(
                strength / diagonal, estimate.kurtosis, system.projector.plane.kernel
            )
        else:
            strength = diagonal * _floored(_UNBINNED[penalty] * strength / diagonal, None)
    if penalty == "tv":  # The Laplace prior with the spread of the Gaussian one.
        strength = noise * strength**0.5
    elif level.batch.bounds:
        held = np.mean(level.batch.bounds.clip(estimate.image) != estimate.image)
        strength *= 1 - min(_PER_HELD * float(held), _MOST_RELIEF)
    return Choice(strength, len(level.binnings), estimate)


def _may_be_consistent(strength: float, noise: float, white: float, diagonal: float) -> bool:
    """Say whether noise is so low that a binned level saw only the error of binning.

    Lambda goes with the square of the noise.
    """
    return strength * white**2 < _CONSISTENT[0] * diagonal * noise**2
