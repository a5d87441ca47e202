"""A scan and its binned versions, each with a preconditioner."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ..objective.batch import Batch
from ..objective.system import System
from ..projectors.base import Projector
from ..runtime.devices import HOST
from ..runtime.vectors import Array
from .binning import Binning
from .cycles.base import Cycle
from .cycles.filtered import Filtered
from .cycles.pruned import Pruned
from .cycles.response import Response


class BinnedScan(NamedTuple):
    """A step down, and the projector of the scan that it leads to."""

    binning: Binning
    projector: Projector


@dataclass(frozen=True)
class Level:
    """One resolution of a problem.

    Attributes
    ----------
    cycle
        Its preconditioner, still without a penalty.
    binnings
        The steps that lead here from full resolution.
    """

    batch: Batch
    cycle: Cycle
    binnings: tuple[Binning, ...] = ()

    def lambda_factor(self, penalty: str) -> float:
        """Return this level's lambda relative to that at full resolution."""
        return math.prod(step.lambda_factor(penalty) for step in self.binnings)

    @property
    def place(self) -> str:
        """Where this level is, in words."""
        return f"binned by {2 ** len(self.binnings)}" if self.binnings else "at full size"


@dataclass(frozen=True)
class Hierarchy:
    """Levels, the finest first."""

    levels: Sequence[Level]

    def ascend(self, solve: Callable[[Level, Array | None], Array]) -> Array | None:
        """Solve the binned levels from the coarsest up, each from the last; return a start."""
        start = None
        for level, finer in itertools.pairwise(self.levels[::-1]):
            put = finer.batch.system.device.put
            start = level.binnings[-1].interpolate(
                put(solve(level, start)), put(level.batch.system.mask)
            )
        return start


def _finer_response(level: Level, system: System) -> Response:
    """Return the response of `system` from that of its binned level, for no projection."""
    binning, response = level.binnings[-1], level.cycle.response()
    # Binned pixels are crossed by as many rays a view as fine ones, for twice the length.
    gain = binning.rays / 2 ** (binning.fine.ndim + 1)
    weight = response.weight
    if weight is not None:
        xp, least = system.device.xp, float(response.device.xp.min(weight))
        weight = xp.clip(binning.interpolate(system.device.put(weight)), least, None)
    return replace(response, kernel=gain * response.kernel, weight=weight).on(system.planar())


def filtered(batch: Batch, scan: BinnedScan) -> Level:
    """Return full size with the filter alone, whose response is measured on the binned scan."""
    binned = scan.binning.bin(batch, scan.projector)
    below = Level(binned, Filtered(binned.system), (scan.binning,))
    return Level(batch, Filtered(batch.system, partial(_finer_response, below, batch.system)))


def nest(
    batch: Batch, scans: Sequence[BinnedScan], finest: Cycle | None, wavelet: str, allowed: float
) -> Hierarchy:
    """Give the coarsest scan the pruned cycle. Above it the filter serves, or `finest`."""
    batches, steps = [batch], [scan.binning for scan in scans]
    for binning, projector in scans:
        batches.append(binning.bin(batches[-1], projector))
    levels = [Level(batches[-1], Pruned(batches[-1].system, None, wavelet, allowed), tuple(steps))]
    for depth in reversed(range(len(steps))):
        system = batches[depth].system
        # Measuring a response takes a pair on the CPU, which only its own binned levels can spare.
        measures = depth > 0 and system.device is HOST
        cycle = Filtered(system, None if measures else partial(_finer_response, levels[0], system))
        levels.insert(
            0, Level(batches[depth], cycle if depth else finest or cycle, tuple(steps[:depth]))
        )
    return Hierarchy(levels)
