"""The start of the finest level: the binned levels' image, or the user's if that is better."""

from dataclasses import replace
from typing import NamedTuple

from ..multigrid.hierarchy import Level
from ..objective.batch import Batch
from ..objective.bounds import Bounds
from ..objective.penalty import Penalty
from ..plan.method import Method, Stage
from ..runtime import status
from ..runtime.arrays import copy
from ..runtime.vectors import Array, dot
from .levels import make_solver


class Start(NamedTuple):
    """Images from which to iterate, the data minus their projection, and which are ours."""

    image: Array
    misfit: Array
    is_ours: Array | bool = True


def _opened(
    level: Level, stage: Stage, image: Array | None, multiplier: Array | None
) -> tuple[Array | None, Array | None]:
    """Return the image after a level's openings, and the multiplier of its bounds."""
    for opening in stage.openings:
        batch, is_linear = level.batch, opening.penalty.quadratic
        if is_linear and batch.geometry.blind_axis is None:
            # It is then only a rough image without bounds. The lambda of an edge-preserving
            # penalty would blur that if it held at edges too.
            strength = min(opening.penalty.stiffness, level.cycle.data_diagonal())
            opening = replace(opening, penalty=replace(opening.penalty, strength=strength))
            batch = replace(batch, bounds=Bounds())
        start = None if image is None else batch.system.confine(image)
        solver = make_solver(replace(level, batch=batch), opening, multiplier=multiplier)
        image = solver.solve(batch.data, opening.most or 0, start)
        multiplier = multiplier if is_linear else solver.multiplier
    return image, multiplier


def ascend(
    levels: list[Level], method: Method, contrast: float, image: Array | None
) -> tuple[Array | None, Array | None]:
    """Solve the binned levels from the coarsest up, which starts from `image` if there is one.

    Returns a start for the finest, and the multiplier of its bounds if the solver has one.
    """
    multiplier = None
    for depth in range(len(levels) - 1, 0, -1):
        level, iteration = levels[depth], method.stages[depth].iteration
        status.stage(f"solving binned by {2**depth}")
        batch, put = level.batch, levels[depth - 1].batch.system.device.put
        image, multiplier = _opened(level, method.stages[depth], image, multiplier)
        start = batch.start if image is None else batch.system.confine(image)
        solver = make_solver(level, iteration, contrast, multiplier)
        image, multiplier = solver.solve(batch.data, iteration.most or 0, start), solver.multiplier
        del solver  # Frees its vectors before the finer ones are made.
        assert level.binning is not None
        image = level.binning.interpolate(put(image), put(batch.system.mask))
        if multiplier is not None:
            # It is a force over the diagonal of W^T W, and that ratio doubles as pixels halve.
            multiplier = 2 * level.binning.interpolate(put(multiplier))
    return _opened(levels[0], method.stages[0], image, multiplier)


def _start_at(batch: Batch, image: Array) -> Start:
    return Start(batch.system.confine(image), batch.data - batch.system.forward(image))


def _objective(batch: Batch, start: Start, penalty: Penalty) -> Array:
    misfit = batch.offsets.remove(copy(start.misfit)) if batch.offsets else start.misfit
    return dot(misfit, batch.system.weigh(misfit)) / 2 + penalty.value(batch.system, start.image)


def best_start(batch: Batch, ours: Array | None, penalty: Penalty) -> Start | None:
    """Return, for each problem of a batch, whichever of our start and the user's is better."""
    own, given = (
        None if image is None else _start_at(batch, image) for image in (ours, batch.masked_start())
    )
    if own is None or given is None:
        return own or given
    device = batch.system.device
    keep = device.put(_objective(batch, given, penalty) <= _objective(batch, own, penalty))
    image, misfit = (device.xp.where(keep, *pair) for pair in zip(given[:2], own[:2], strict=True))
    return Start(image, misfit, ~keep)
