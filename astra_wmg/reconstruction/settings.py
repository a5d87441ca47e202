"""The options of a solve, checked once, whichever interface they came through."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..multigrid.cycles.choice import CYCLES, NONSYMMETRIC_CYCLES
from ..multigrid.transfers import WAVELETS
from ..projectors.choice import BACKENDS
from ..runtime import checks, memory
from ..runtime.devices import HOST, Device

WARN = "warn"
PENALTIES = ("identity", "gradient", "huber", "tv")
SOLVERS = ("cg", "bicgstab", "stationary")
WORDS = {
    "penalty": PENALTIES,
    "cycle": CYCLES,
    "solver": SOLVERS,
    "wavelet": WAVELETS,
    "backend": BACKENDS,
    "device": ("auto", "cpu", "gpu"),
}

# The default, and about as near the minimiser as a solve within binned surroundings ends.
TOLERANCE = 0.01
_PLAIN = {"penalty": "identity", "regularization": 0.0, "tolerance": 0.0}
PRESETS: dict[str, dict[str, Any]] = {
    "WMG": {},
    "WMG-MBIR": {"penalty": "huber"},
    "WMG-BICGSTAB": {**_PLAIN, "cycle": "hybrid", "solver": "bicgstab"},
    "BICGSTAB": {**_PLAIN, "cycle": "none", "solver": "bicgstab"},
    "SIRT-TIKHONOV": {**_PLAIN, "cycle": "none", "solver": "sirt"},
}


@dataclass(frozen=True)
class Settings:
    """None stands for the automatic choice throughout.

    `names_cycle` says that the user or the type asked for a cycle or for its levels. `margin`
    is pixels or 'auto'. It and `rings` may be WARN: do nothing, but say so if the data call for it.
    An `uncut` stack is one slab already. `vectors` is the device that was settled on.
    """

    regularization: float | None = None
    penalty: str = "gradient"
    tolerance: float = TOLERANCE
    cycle: str = "pruned"
    solver: str = "cg"
    levels: int | None = None
    wavelet: str = "haar"
    backend: str = "auto"
    max_memory: int | None = None
    threads: int | None = None
    progress: bool | None = None
    nested: bool | None = None
    margin: int | tuple[int, ...] | str = "auto"
    rings: bool | str = True
    edge_scale: float | None = None
    noise_weights: bool | None = None
    device: str = "auto"
    relaxation: float = 1.0
    names_cycle: bool = False
    uncut: bool = False
    vectors: Device = HOST

    @property
    def budget(self) -> int:
        """The bytes that the solve may take where its vectors are."""
        return memory.budget(self.max_memory, self.vectors)

    @property
    def chooses(self) -> bool:
        """Whether a number of the penalty is left to the data."""
        return self.regularization is None or (self.penalty == "huber" and not self.edge_scale)

    @property
    def quadratic(self) -> bool:
        """Whether the penalty is."""
        return self.penalty in ("identity", "gradient")


KEYWORDS = tuple(
    field.name
    for field in fields(Settings)
    if field.name not in ("relaxation", "names_cycle", "uncut", "vectors")
)


def _checked(name: str, value: Any, label: str) -> Any:
    if name in WORDS:
        return checks.one_of(label, value, WORDS[name])
    if name == "regularization":
        return None if checks.is_auto(value) else checks.number(label, value, 0, " or 'auto'")
    if name == "levels":
        return None if checks.is_auto(value) else checks.count(label, value, 1, " or 'auto'")
    if name in ("tolerance", "relaxation"):
        return checks.number(label, value, 0)
    if name == "progress":
        return checks.flag(label, value)
    if name == "rings":  # Only what the data show is corrected, so 'auto' is all there is to do.
        return checks.is_auto(value) or checks.flag(label, value, " or 'auto'")
    if name == "margin":
        if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
            return tuple(checks.count(label, width, 0) for width in value)
        return "auto" if checks.is_auto(value) else checks.count(label, value, 0, " or 'auto'")
    if name == "edge_scale":
        return None if checks.is_auto(value) else checks.number(label, value, 1e-35, " or 'auto'")
    if name in ("nested", "noise_weights"):
        return None if checks.is_auto(value) else checks.flag(label, value, " or 'auto'")
    return checks.count(label, value)


def make_settings(
    given: Mapping[str, Any], preset: str = "WMG", labels: Mapping[str, str] | None = None
) -> Settings:
    """Check options and lay them over a preset. `labels` are their names in messages."""
    values = dict(PRESETS[preset])
    for name, value in given.items():
        if value is not None:
            values[name] = _checked(name, value, (labels or {}).get(name, name))
    if values.get("regularization") is not None:
        values = {"margin": WARN, "rings": WARN, **values}
    if values.get("cycle") in NONSYMMETRIC_CYCLES:
        values.setdefault("solver", "bicgstab")
    settings = Settings(**values, names_cycle="cycle" in values or bool(values.get("levels")))
    if settings.solver == "cg" and settings.cycle in NONSYMMETRIC_CYCLES:
        raise ValueError(
            f"CG needs a symmetric cycle, and '{settings.cycle}' is not. Use the solver "
            "'bicgstab', or the cycle 'pruned' or 'additive'."
        )
    if settings.solver == "sirt" and (
        settings.regularization is None or not settings.quadratic or settings.cycle != "none"
    ):
        raise ValueError(
            "SIRT-TIKHONOV takes a numeric Regularization, a quadratic Penalty and no Cycle. "
            "For the others, use the type 'WMG'."
        )
    if settings.edge_scale and settings.penalty != "huber":
        raise ValueError(
            f"An edge scale belongs to the penalty 'huber', not to '{settings.penalty}'. Choose "
            "that penalty or the type 'WMG-MBIR', or leave the edge scale out."
        )
    return settings
