"""A scan and its binned versions, each with a preconditioner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ..objective.batch import Batch
from ..objective.system import System
from ..projectors.base import Projector
from ..runtime.devices import HOST
from .binning import Binning
from .cycles.base import Cycle
from .cycles.filtered import Filtered, filter_for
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
    binning
        The step that leads here from the next finer level, if there is one.
    """

    batch: Batch
    cycle: Cycle
    binning: Binning | None = None


def _finer_response(level: Level, system: System) -> Response:
    """Return the response of `system` from that of its binned level, for no projection."""
    binning, response = level.binning, level.cycle.response()
    assert binning is not None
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
    below = Level(binned, Filtered(binned.system), scan.binning)
    return Level(batch, filter_for(batch.system, partial(_finer_response, below, batch.system)))


def nest(
    batch: Batch,
    scans: Sequence[BinnedScan],
    finest: Cycle | None,
    coarsest: Callable[[System], Cycle],
) -> list[Level]:
    """Return a batch and its binned levels, the finest first.

    `coarsest` builds the cycle of the coarsest level. Those above it get the Fourier filter, except
    that full size gets the cycle `finest` if there is one.
    """
    batches, steps = [batch], [None, *(scan.binning for scan in scans)]
    for binning, projector in scans:
        batches.append(binning.bin(batches[-1], projector))
    levels = [Level(batches[-1], coarsest(batches[-1].system), steps[-1])]
    for depth in reversed(range(len(scans))):
        system = batches[depth].system
        # Measuring a response takes a pair on the CPU, which only its own binned levels can spare.
        measures = depth > 0 and system.device is HOST
        response = None if measures else partial(_finer_response, levels[0], system)
        cycle = Filtered(system, response) if depth else finest or filter_for(system, response)
        levels.insert(0, Level(batches[depth], cycle, steps[depth]))
    return levels
