"""Choose the approximate inverse that suits an operator, and say what was found."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..multigrid.cycles.base import Cycle
from ..multigrid.cycles.choice import build_cycle
from ..multigrid.cycles.filtered import Filtered
from ..multigrid.cycles.response import measure_response
from ..objective.system import System
from ..runtime import memory
from ..runtime.notes import counted
from ..runtime.vectors import Array, dot
from ..solvers.cg import CG
from ..solvers.stopping import Stopping
from .chains import noise
from .composition import Composition, composition_of
from .foreign import as_projector
from .inverses import Cycles, InBasis, Inverse, SeriesFilter
from .probed import Probed
from .structure import unmixed

# Where no structure is found, the filter must beat this many steps of plain CG with one fewer.
_TRIAL_STEPS = 6


class Wishes(NamedTuple):
    """What the user asks of `WMG`. `coefficients` are those of the identity and the gradient."""

    coefficients: tuple[float, float]
    cycle: str
    levels: int | None
    wavelet: str
    allowed: float

    @property
    def is_open(self) -> bool:
        """Whether the user has named neither a cycle nor its levels."""
        return self.cycle == "pruned" and self.levels is None


class Found(NamedTuple):
    """An inverse with the shape and the type of the unknowns, and some lines that describe it."""

    inverse: Inverse
    dims: tuple[int, ...]
    dtype: np.dtype[Any]
    lines: list[str]


def cycle_for(
    system: System,
    allowed: float,
    name: str = "pruned",
    levels: int | None = None,
    wavelet: str = "haar",
) -> Cycle:
    """Build a hierarchy, or the filter alone where a leaf costs more products than it saves."""
    opaque = system.projector.plane.model.rows() is None and not system.projector.plane.geometry
    if name == "pruned" and levels is None and opaque:
        return Filtered(system)
    return build_cycle(system, name, levels, wavelet, allowed)


def _found(cycles: list[Cycle], dims: tuple[int, ...], *remarks: str) -> Found:
    shapes = enumerate(cycles[0].shapes, 1)
    lines = [cycles[0].name, *remarks]
    lines += [f"level {level}: {' x '.join(map(str, shape))}" for level, shape in shapes]
    lines += [f"blocks: {len(cycles)}, the first as above"] * (len(cycles) > 1)
    lines.append(f"memory: {memory.readable(sum(each.nbytes for each in cycles))}")
    return Found(Cycles(cycles), dims, cycles[0].system.dtype, lines)


def _error_left(cycle: Cycle, steps: int) -> float:
    """Return the squared A-norm of a random error, after some steps of CG with a cycle."""
    system, solver = cycle.system, CG(cycle, Stopping())
    start = noise(math.prod(system.dims)).astype(system.dtype).reshape(*system.dims, 1)
    error = solver.solve(np.zeros((*system.projector.dimsd, 1), system.dtype), steps, start)
    return (dot(solver.misfit, solver.misfit) + dot(error, system.penalty(error))).item()


def _unknown(op: Any, dims: tuple[int, ...] | None, wishes: Wishes) -> Found:
    """Return the cycle for an operator without a geometry, or none if that would not help."""
    system = System(as_projector(op, dims, "WMG(op, dims=(rows, columns))"))
    cycle = cycle_for(system, wishes.allowed, *wishes[1:4]).penalised(*wishes.coefficients)
    if not isinstance(cycle, Filtered):
        return _found([cycle], system.dims, "found: no geometry")
    plain = Cycle(system).penalised(*wishes.coefficients)
    if _error_left(cycle, _TRIAL_STEPS - 1) < _error_left(plain, _TRIAL_STEPS):
        return _found([cycle], system.dims, "found: no structure; the filter won a trial")
    return _found([plain], system.dims, "found: no structure; the filter lost a trial")


def _remarks(parts: Composition) -> str:
    found = [counted(len(parts.structure.projectors), "scan")]
    found += ["weights on the rays"] * (parts.structure.gains is not None)
    found += ["a filter after the projection"] * (parts.filtered is not None)
    found += [counted(len(parts.penalties), "penalty block")] * bool(parts.penalties)
    found += ["an orthogonal transform"] * (parts.synthesis is not None)
    return f"found: {', '.join(found)}"


def _on_images(parts: Composition, wishes: Wishes) -> Found | None:
    """Return the inverse for the images of a composition, if the wishes allow one."""
    systems, dims = parts.structure.systems(), parts.structure.dims
    probed = Probed(parts.penalties, parts.synthesis, dims) if parts.penalties else None
    is_series = len(systems) > 1 or systems[0].projector.plane is not systems[0].projector
    if probed and is_series:
        if not wishes.is_open or len(dims) < 3:
            return None
        series = SeriesFilter(systems, dims, probed, wishes.coefficients)
        lines = ["filter over time and space", _remarks(parts)]
        lines.append(f"memory: {memory.readable(series.nbytes)}")
        return Found(series, dims, systems[0].dtype, lines)
    identity, gradient = wishes.coefficients
    if probed and (own := probed.as_coefficients()):  # Our stencil is many times as quick.
        identity, gradient, probed = identity + own[0], gradient + own[1], None
    if probed and wishes.cycle != "pruned":
        return None
    # Of the differences between blocks, each block's own cycle can hold only the diagonal.
    identity += min(2, len(systems) - 1) * gradient
    share, cycles = wishes.allowed / len(systems), []
    for system in systems:
        cycle = cycle_for(replace(system, further=probed), share, *wishes[1:4])
        if parts.filtered is not None and not is_series:
            cycle.assume(measure_response(System(as_projector(parts.filtered, dims, ""))))
        cycles.append(cycle.penalised(identity, gradient))
    return _found(cycles, dims, _remarks(parts))


def inverse_for(op: Any, dims: tuple[int, ...] | None, wishes: Wishes) -> Found:
    """Return the approximate inverse of an operator's regularised normal matrix."""
    if not (parts := composition_of(op)) and (mixed := unmixed(op)):
        parts = Composition(mixed[0], synthesis=mixed[1].H)
    elif parts and parts.synthesis is not None and wishes.coefficients[1]:
        parts = None  # The gradient of coefficients is not that of their image.
    if not (parts and (found := _on_images(parts, wishes))):
        return _unknown(op, dims, wishes)
    if (synthesis := parts.synthesis) is None:
        return found
    penalties = Probed(parts.penalties, None, (synthesis.shape[1],))

    def penalty(vector: Array) -> Array:
        further = penalties.apply(vector[:, None])[:, 0] if parts.penalties else 0
        return wishes.coefficients[0] * vector + further

    return found._replace(inverse=InBasis(found.inverse, synthesis, penalty), dims=synthesis.dims)
