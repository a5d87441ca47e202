"""From the settings to a hierarchy, and to a solver on any of its levels."""

import numpy as np

from ..geometry import Geometry
from ..multigrid.cycles.choice import build_cycle
from ..multigrid.hierarchy import Hierarchy, Level, nest, worth_nesting
from ..objective.batch import Batch
from ..projectors.accelerated import is_quicker
from ..projectors.base import Projector
from ..projectors.toolbox.cpu import AstraCpu
from ..solvers.base import LeastSquares
from ..solvers.bicgstab import BiCGStab
from ..solvers.cg import CG
from ..solvers.sirt import SIRT
from ..solvers.splitting import Splitting, splitting_weights
from ..solvers.stationary import Stationary
from .settings import Settings

_SOLVERS: dict[str, type[LeastSquares]] = {
    "cg": CG,
    "bicgstab": BiCGStab,
    "stationary": Stationary,
    "sirt": SIRT,
}


def nests(geometry: Geometry, settings: Settings, on_gpu: bool = False) -> bool:
    """Say whether the solve starts from a binned scan."""
    if settings.nested is not None:
        return settings.nested
    if settings.names_cycle or settings.solver != "cg":
        return False
    # A user's lambda for the identity may be low, and nothing then smooths what no ray sees.
    rough = settings.regularization == 0 or (
        settings.penalty == "identity" and settings.regularization is not None
    )
    return worth_nesting(geometry, rough, on_gpu)


def accelerates(projector: Projector, settings: Settings, stacked: bool) -> bool:
    """Say whether full resolution begins on the Fourier projector."""
    geometry = projector.geometry
    assert geometry is not None
    if settings.backend != "auto":
        return settings.backend == "fourier"
    # The pruned cycle needs the projector whose W P it holds, and the footprint of `line` has
    # edges so sharp that its Fourier form is hardly ever accurate enough.
    filtered = nests(geometry, settings) and not settings.names_cycle
    suits = projector.kernel != "line" and not isinstance(projector, AstraCpu)
    return filtered and suits and is_quicker(geometry, projector.kernel, stacked)


def working_bytes(settings: Settings, bounded: bool, rays: int, pixels: int) -> int:
    """Return the memory that the solver's float32 vectors take."""
    splits = settings.solver != "sirt" and (bounded or settings.penalty == "tv")
    images, data = (Splitting if splits else _SOLVERS[settings.solver]).VECTORS
    return 4 * (images * pixels + data * rays)


def build_hierarchy(batch: Batch, settings: Settings, allowed: float) -> Hierarchy:
    """Return the levels, with preconditioners that take at most `allowed` bytes."""
    geometry = batch.system.projector.plane.geometry
    assert geometry is not None
    nested = nests(geometry, settings, batch.system.projector.plane.on_gpu)
    fourier = settings.backend in ("auto", "fourier")
    if nested and not settings.names_cycle:
        return nest(batch, None, settings.wavelet, allowed, fourier)
    cycle = build_cycle(batch.system, settings.cycle, settings.levels, settings.wavelet, allowed)
    if nested:
        return nest(batch, cycle, settings.wavelet, allowed - cycle.nbytes, fourier)
    return Hierarchy([Level(batch, cycle)])


def rough_contrast(level: Level) -> float:
    """Return a high pixel value of the solution, from a rough solve."""
    cycle, data = level.cycle.penalised(0, level.cycle.data_diagonal()), level.batch.data
    opening = cycle.opening(data, np.zeros((*cycle.system.dims, data.shape[-1]), data.dtype))
    if opening is not None:
        return float(np.abs(opening[0]).max())
    rough = CG(cycle)
    rough.setup(data)
    for _ in rough.turns(3):
        rough.step()
    return float(np.abs(rough.image).max())


def make_solver(level: Level, settings: Settings, strength: float, contrast: float) -> LeastSquares:
    """Return a level's solver. `strength` is lambda at full size; only TV needs `contrast`."""
    bounds, strength = level.batch.bounds, strength * level.strength_factor(settings.penalty)
    identity, smoothing, variation = (
        strength * (settings.penalty == name) for name in ("identity", "gradient", "tv")
    )
    if settings.solver == "sirt":
        return SIRT(level.cycle.penalised(identity, smoothing), settings.relaxation, bounds)
    if not (bounds or variation):
        return _SOLVERS[settings.solver](level.cycle.penalised(identity, smoothing))
    diagonal = level.cycle.data_diagonal()
    mu, rho = splitting_weights(diagonal, identity + smoothing, variation, contrast, bool(bounds))
    cycle = level.cycle.penalised(identity + mu, smoothing + rho)
    return Splitting(cycle, variation, bounds, mu, rho)
