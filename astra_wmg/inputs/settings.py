"""The options of a solve, checked once, whichever interface they came through."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..geometry.extent import Widths, per_axis
from ..multigrid.cycles.choice import CYCLES, NONSYMMETRIC_CYCLES
from ..multigrid.transfers import WAVELETS
from ..objective.penalties import PENALTIES, Penalty
from ..projectors.choice import BACKENDS
from ..runtime import checks

_NO_KEYWORDS = (
    "relaxation",
    "names_cycle",
    "states_tolerance",
    "finds_bound",
    "labels",
    "filter",
    "solves_offsets",
    "weighs_unasked",
)
SOLVERS = ("cg", "bicgstab", "stationary")
WORDS = {
    "penalty": tuple(PENALTIES),
    "cycle": ("auto", *CYCLES),
    "solver": SOLVERS,
    "wavelet": WAVELETS,
    "backend": BACKENDS,
    "device": ("auto", "cpu", "gpu"),
}

# The default. A solve within binned surroundings gains nothing from a lower one.
TOLERANCE = 0.01
# The paper's types solve for the data as they are.
_PLAIN = {
    **{"penalty": "identity", "regularization": 0.0, "tolerance": 0.0},
    **{"margin": 0, "rings": False, "beam_hardening": False},
}
PRESETS: dict[str, dict[str, Any]] = {
    "WMG": {},
    "WMG-MBIR": {"penalty": "huber"},
    "WMG-BICGSTAB": {**_PLAIN, "cycle": "hybrid", "solver": "bicgstab"},
    "BICGSTAB": {**_PLAIN, "cycle": "none", "solver": "bicgstab"},
    "FBP": {"filter": "ram-lak", "margin": 0, "device": "cpu"},
    "SIRT-TIKHONOV": {**_PLAIN, "cycle": "none", "solver": "sirt"},
}


@dataclass(frozen=True)
class Settings:
    """The checked options. None stands for the automatic choice throughout.

    Attributes
    ----------
    penalty
        The penalty, with those of its numbers that the user gave.
    beam_hardening
        It is 'proven', 'auto' or the coefficients. None and False correct nothing, but None warns.
    check_data
        Whether input that the data refute is refused.
    names_cycle
        Whether the user or the algorithm type asked for a cycle or for its levels.
    states_tolerance
        Whether the tolerance was given. It then holds for the whole grid, even in a cone beam.
    finds_bound
        Whether the upper bound is 'auto'. A bound that is given is one of the problem's arrays.
    solves_offsets
        Whether the offsets of columns and views are unknowns, where `rings` finds any.
    weighs_unasked
        Whether rays that have no weights are weighed by their noise, if `noise_weights` is None.
    filter
        That of a filtered back projection, which then takes the place of the solve.
    labels
        The names of the options in the user's interface, where they are not the keywords.
    """

    penalty: Penalty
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
    rings: bool = True
    noise_weights: bool | None = None
    device: str = "auto"
    beam_hardening: tuple[float, ...] | str | bool | None = "proven"
    check_data: bool = True
    relaxation: float = 1.0
    names_cycle: bool = False
    states_tolerance: bool = False
    finds_bound: bool = False
    solves_offsets: bool = False
    weighs_unasked: bool = False
    filter: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)

    def option(self, keyword: str) -> str:
        """Return the name of an option as the user writes it, for a message."""
        return self.labels.get(keyword, keyword)

    def turning_off(self, keyword: str) -> str:
        """Return the words that tell the user how to turn a switch off."""
        name = self.option(keyword)
        return f"add --no-{name[2:]}" if name.startswith("--") else f"set {name} to false"

    @property
    def method(self) -> str:
        """The word by which the command names this kind of run."""
        return "fbp" if self.filter else "mbir" if self.solves_offsets else "wmg"

    def stated_margin(self, geometry: Geometry) -> Widths:
        """Return the margin that the user gave, or none if it is left to the data."""
        return per_axis(geometry, 0 if isinstance(self.margin, str) else self.margin)


KEYWORDS = (
    "regularization",
    "edge_scale",
    *(each.name for each in fields(Settings) if each.name not in _NO_KEYWORDS),
)


def _curve(value: Any, label: str) -> tuple[float, ...] | str | bool:
    if isinstance(value, str) and value.lower() == "proven":
        return "proven"
    if checks.is_auto(value) or isinstance(value, bool | np.bool_):
        return "auto" if value else False
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not numbers.size or not np.isfinite(numbers).all():
        raise ValueError(
            f"{label} must be False, 'proven', 'auto' or finite coefficients (c1, c2, ...), "
            f"not {value!a}."
        )
    return tuple(numbers.tolist())


def _checked(name: str, value: Any, label: str) -> Any:
    if name in WORDS:
        return checks.one_of(label, value, WORDS[name])
    if name == "regularization":
        return None if checks.is_auto(value) else checks.number(label, value, 0, " or 'auto'")
    if name == "levels":
        return None if checks.is_auto(value) else checks.count(label, value, 1, " or 'auto'")
    if name in ("tolerance", "relaxation"):
        return checks.number(label, value, 0, " or 'auto'" * (name == "tolerance"))
    if name in ("progress", "check_data"):
        return checks.flag(label, value)
    if name == "rings":  # Only what the data show is corrected, so 'auto' is all there is to do.
        return checks.is_auto(value) or checks.flag(label, value, " or 'auto'")
    if name == "margin":
        if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
            return tuple(checks.count(label, width, 0) for width in value)
        return "auto" if checks.is_auto(value) else checks.count(label, value, 0, " or 'auto'")
    if name == "beam_hardening":
        return _curve(value, label)
    if name == "edge_scale":
        return None if checks.is_auto(value) else checks.number(label, value, 1e-35, " or 'auto'")
    if name in ("nested", "noise_weights"):
        return None if checks.is_auto(value) else checks.flag(label, value, " or 'auto'")
    return checks.count(label, value)


def make_settings(
    given: Mapping[str, Any],
    preset: str = "WMG",
    labels: Mapping[str, str] | None = None,
    finds_bound: bool = False,
) -> Settings:
    """Check options and lay them over a preset. `labels` are their names in messages."""
    values = dict(PRESETS[preset])
    for name, value in given.items():
        if value is not None and not (name in ("cycle", "tolerance") and checks.is_auto(value)):
            values[name] = _checked(name, value, (labels or {}).get(name, name))
    if values.get("cycle") in NONSYMMETRIC_CYCLES:
        values.setdefault("solver", "bicgstab")
    numbers = values.pop("regularization", None), values.pop("edge_scale", None)
    penalty = PENALTIES[values.pop("penalty", "gradient")](*numbers)
    names_cycle = "cycle" in values or bool(values.get("levels"))
    values.update(names_cycle=names_cycle, states_tolerance="tolerance" in values)
    # Both make the image depend on the data in a way that is not linear, as this penalty does.
    is_mbir = penalty.name == PRESETS["WMG-MBIR"]["penalty"]
    values.update(solves_offsets=is_mbir, weighs_unasked=is_mbir and penalty.strength is None)
    settings = Settings(penalty, **values, finds_bound=finds_bound, labels=labels or {})
    if settings.solver == "cg" and settings.cycle in NONSYMMETRIC_CYCLES:
        raise ValueError(
            f"CG needs a symmetric cycle, and '{settings.cycle}' is not. Use the solver "
            "'bicgstab', or the cycle 'pruned' or 'additive'."
        )
    if settings.solver == "sirt" and (
        penalty.strength is None or not penalty.quadratic or settings.cycle != "none"
    ):
        raise ValueError(
            "SIRT-TIKHONOV takes a numeric Regularization, a quadratic Penalty and no Cycle. "
            "For the others, use the type 'WMG'."
        )
    if penalty.edge_scale and not penalty.has_edge_scale:
        raise ValueError(
            f"An edge scale belongs to the penalty 'huber', not to '{penalty.name}'. Choose "
            "that penalty or the type 'WMG-MBIR', or leave the edge scale out."
        )
    return settings
