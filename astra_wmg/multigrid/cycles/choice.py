"""Cycles by name."""

from ...objective.system import System
from .base import Cycle
from .pruned import Pruned
from .tree import Tree

CYCLES = ("pruned", "hybrid", "multiplicative", "additive", "classical", "none")
NONSYMMETRIC_CYCLES = ("hybrid", "multiplicative")


def build_cycle(
    system: System,
    name: str,
    levels: int | None,
    wavelet: str,
    allowed: float,
    is_brief: bool = False,
) -> Cycle:
    """Build a hierarchy within `allowed` bytes. Call `penalised` on it before use."""
    if name == "none":
        return Cycle(system)
    if levels is not None:  # Nothing is left to coarsen below one pixel.
        levels = min(levels, (max(system.projector.plane.dims) - 1).bit_length() + 1)
    if name == "pruned":
        return Pruned(system, levels, wavelet, allowed, is_brief)
    return Tree(system, name, levels, wavelet, allowed)
