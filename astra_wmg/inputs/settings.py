"""The options of a solve, checked once, whichever interface they came through."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..analytic.filters import FILTERS
from ..geometry import Geometry
from ..geometry.extent import Widths, lacks_views, per_axis
from ..multigrid.cycles.choice import CYCLES, NONSYMMETRIC_CYCLES
from ..multigrid.transfers import WAVELETS
from ..objective.penalties import PENALTIES
from ..objective.penalty import Penalty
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
    "chooses_penalty",
    "by_slice",
    "momentum",
)
SOLVERS = ("cg", "bicgstab", "stationary")
WORDS = {
    "penalty": ("auto", *PENALTIES),
    "prior": ("auto", "start", "none"),
    "cycle": ("auto", *CYCLES),
    "solver": SOLVERS,
    "wavelet": WAVELETS,
    "backend": BACKENDS,
    "device": ("auto", "cpu", "gpu"),
}

# The default. A solve within binned surroundings gains nothing from a lower one.
TOLERANCE = 0.01
# From this tolerance on, a solve saves on its binned levels and on its preconditioner too.
ROUGH_TOLERANCE = 0.03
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
    chooses_penalty
        Whether that penalty is only the usual outcome of 'auto'.
    by_slice
        The penalty of each slice of a stack, if the user gave their numbers one by one.
    prior
        Whether the penalty acts on the change from the 'start', or on the image ('none').
    metal
        Whether rays through metal are left out where they break the model.
    momentum
        Whether SIRT is accelerated, and then takes fewer steps than it is asked for.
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
    prior: str = "auto"
    metal: bool = False
    relaxation: float = 1.0
    momentum: bool = False
    chooses_penalty: bool = False
    by_slice: tuple[Penalty, ...] = ()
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

    @property
    def is_rough(self) -> bool:
        """Whether the tolerance is so high that short cuts do no harm."""
        return self.tolerance >= ROUGH_TOLERANCE

    @property
    def is_strict(self) -> bool:
        """Whether the user asks to come nearer the minimiser than a GPU's projectors may."""
        return self.states_tolerance and not self.is_rough

    @property
    def leaves_the_objective(self) -> bool:
        """Whether the user has left it open what is to be minimised."""
        return self.penalty.strength is None and self.prior == "auto"

    def with_penalty(self, penalty: Penalty) -> "Settings":
        """Return the settings with a penalty, and with what goes with it."""
        # Both make the image depend on the data in a way that is not linear, as it does itself.
        weighs = penalty.smooth and penalty.strength is None
        return replace(self, penalty=penalty, solves_offsets=penalty.smooth, weighs_unasked=weighs)

    def suited_to(self, geometry: Geometry, has_lower_bound: bool) -> "Settings":
        """Return the settings with the penalty that 'auto' stands for.

        Where views are missing, a lower bound gives SIRT sharp edges, which a quadratic penalty
        would blur. The bound has already made the image nonlinear, so Huber's is taken. The
        object is then uncertain by far more than the usual tolerance. Along a blind axis the
        quadratic penalty does better, since only its solver has a leaf for the layers.
        """
        is_open = self.chooses_penalty and has_lower_bound and geometry.blind_axis is None
        if not (is_open and lacks_views(geometry)):
            return self
        chosen = replace(self.with_penalty(PENALTIES["huber"]()), weighs_unasked=False)
        if self.states_tolerance:
            return chosen
        return replace(chosen, tolerance=ROUGH_TOLERANCE, states_tolerance=True)

    def for_a_step(self) -> "Settings":
        """Return the settings of one step in a script's own loop, which guesses nothing."""
        kept = {name: getattr(self, name) for name in ("backend", "max_memory", "threads")}
        if isinstance(self.beam_hardening, tuple):
            kept["beam_hardening"] = self.beam_hardening
        plain = make_settings({**kept, "check_data": False, "progress": False}, "SIRT-TIKHONOV")
        return replace(plain, momentum=True, labels=self.labels)

    def stated_margin(self, geometry: Geometry) -> Widths:
        """Return the margin that the user gave, or none if it is left to the data."""
        return per_axis(geometry, 0 if isinstance(self.margin, str) else self.margin)


_NUMBERS = ("regularization", "edge_scale")
KEYWORDS = (
    *_NUMBERS,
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
    if name in _NUMBERS and np.ndim(value) == 1 and len(value):
        return tuple(checks.number(label, each, 1e-35 * (name == "edge_scale")) for each in value)
    if name in WORDS:
        return checks.one_of(label, value, WORDS[name])
    if name == "filter":
        return checks.one_of(label, value, FILTERS)
    if name == "regularization":
        return None if checks.is_auto(value) else checks.number(label, value, 0, " or 'auto'")
    if name == "levels":
        return None if checks.is_auto(value) else checks.count(label, value, 1, " or 'auto'")
    if name in ("tolerance", "relaxation"):
        return checks.number(label, value, 0, " or 'auto'" * (name == "tolerance"))
    if name in ("progress", "check_data", "metal"):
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


def _penalties(values: dict[str, Any]) -> tuple[Penalty, ...]:
    """Take the penalty and its numbers out of the options. There is one, or one for each slice."""
    name, numbers = values.pop("penalty", "auto"), [values.pop(each, None) for each in _NUMBERS]
    kind = PENALTIES[name if name != "auto" else "huber" if numbers[1] else "gradient"]
    if not (lengths := {len(each) for each in numbers if isinstance(each, tuple)}):
        return (kind(*numbers),)
    lists = (each if isinstance(each, tuple) else (each,) * max(lengths) for each in numbers)
    penalties = tuple(map(kind, *lists))
    if len(lengths) > 1 or not penalties[0].is_complete:
        raise ValueError(
            "With a number for each slice, lambda and any edge scale must both be given, each as "
            "one number or as a list of the stack's length."
        )
    return penalties


def _those_that(trait: str) -> str:
    return " or ".join(f"'{name}'" for name, kind in PENALTIES.items() if getattr(kind, trait))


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
    is_open = values.get("penalty", "auto") == "auto" and not any(
        values.get(name) is not None for name in (*_NUMBERS, "cycle", "levels", "solver", "filter")
    )
    penalty = max(penalties := _penalties(values), key=lambda each: each.strength or 0)
    if values.get("metal") and values.get("prior") != "start":
        values["prior"] = "none"  # Metal is sought in the image, and not in a change.
    names_cycle = "cycle" in values or bool(values.get("levels"))
    values.update(names_cycle=names_cycle, states_tolerance="tolerance" in values)
    values.update(chooses_penalty=is_open, by_slice=penalties if len(penalties) > 1 else ())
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
            f"An edge scale belongs to the penalty {_those_that('has_edge_scale')}, not to "
            f"'{penalty.name}'. Choose such a penalty or the type 'WMG-MBIR', or leave the edge "
            "scale out."
        )
    if settings.metal and (settings.filter or not penalty.smooth or settings.prior == "start"):
        raise ValueError(
            f"{settings.option('metal')} needs the penalty {_those_that('smooth')} on the image "
            "itself, which fills in what the metal hides. Choose such a penalty, the type "
            "'WMG-MBIR' or --method mbir, and no start as a prior."
        )
    return settings.with_penalty(penalty)
