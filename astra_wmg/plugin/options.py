"""ASTRA's config, which reaches a plugin as loosely parsed text, as typed values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..inputs.settings import KEYWORDS, Settings, make_settings
from ..runtime import checks
from ..runtime.notes import warn

_LABELS = {name: name.title().replace("_", "") for name in (*KEYWORDS, "relaxation")}
# Options that name a data object, with the array that each supplies.
ID_OPTIONS = {
    "SinogramWeightId": "weights",
    "SinogramMaskId": "sinogram_mask",
    "ReconstructionMaskId": "volume_mask",
    "MinMaskId": "min_value",
    "MaxMaskId": "max_value",
}
_CUDA_DEFAULTS = {
    "GPUindex": -1,
    "GPUIndex": -1,
    "DetectorSuperSampling": 1,
    "PixelSuperSampling": 1,
    "VoxelSuperSampling": 1,
}
BOUND_OPTIONS = tuple(
    pattern.format(side)
    for side in ("Min", "Max")
    for pattern in ("{}Constraint", "Use{}Constraint", "{}ConstraintValue")
)
# astra.create_reconstruction sends ProjectionOrder to every algorithm.
WITHOUT_EFFECT = ("ProjectionOrder", "ProjectionOrderList")
OPTIONS = (*_LABELS.values(), *ID_OPTIONS, *_CUDA_DEFAULTS, *BOUND_OPTIONS, *WITHOUT_EFFECT)
_SWITCHES = (
    "progress",
    "nested",
    "rings",
    "noise_weights",
    "beam_hardening",
    "check_data",
    "metal",
)
_TRUTH = {
    **dict.fromkeys(("1", "yes", "true", "on"), True),
    **dict.fromkeys(("0", "no", "false", "off"), False),
}
_TOP_LEVEL = ("type", "options", "ProjectorId", "ProjectionDataId", "ReconstructionDataId")


@dataclass(frozen=True)
class Request:
    """What a config asks for. `ids` and `bounds` are keyed by the arrays that they supply."""

    settings: Settings
    volume_id: int
    projector_id: int | None
    ids: dict[str, int]
    bounds: dict[str, float]
    cuda_options: dict[str, int | list[int]]


def present(config: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the values that were None; 'none' in lower case is a cycle."""
    return {name: value for name, value in config.items() if value != "None"}


def flag(name: str, value: Any) -> bool:
    """Read true or false in any of ASTRA's spellings."""
    word = str(value).lower()
    if word not in _TRUTH:
        raise ValueError(f"{name} must be True or False, not {value!a}.")
    return _TRUTH[word]


def bounds(options: Mapping[str, Any]) -> dict[str, float]:
    """Return the numeric bounds, by keyword."""
    found = {}
    for side, legacy_default in (("Min", 0), ("Max", 255)):
        name = f"{side}Constraint"
        if name in options:
            value = options[name]
        elif flag(f"Use{name}", options.get(f"Use{name}", 0)):
            value = options.get(f"{name}Value", legacy_default)
        else:
            continue
        try:
            found[f"{side.lower()}_value"] = float(value)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a number, not {value!a}.") from None
    return found


def _cuda_option(name: str, value: Any, lowest: int) -> int | list[int]:
    if isinstance(value, list) and name.lower() == "gpuindex":
        return [checks.count(name, index, 0) for index in value]
    return checks.count(name, value, lowest)


def _check_names(config: Mapping[str, Any], options: Mapping[str, Any]) -> None:
    for name in options:
        if name in OPTIONS:
            continue
        if guess := checks.nearest(name, OPTIONS, cutoff=0.8):
            raise ValueError(f"There is no option {name!a}. Did you mean '{guess}'?")
        guess = checks.nearest(name, OPTIONS, cutoff=0)
        warn(f"The option {name!a} is unknown and has no effect. The nearest is '{guess}'.")
    for name in config:
        if name in OPTIONS:
            warn(f"{name} has no effect at the top of the config. Put it in cfg['option'].")
        elif name not in _TOP_LEVEL:
            guess = checks.nearest(name, _TOP_LEVEL + OPTIONS, cutoff=0)
            warn(f"The key {name!a} is unknown and has no effect. The nearest is '{guess}'.")


def parse(config: Mapping[str, Any], preset: str) -> Request:
    """Check a config for the algorithm type `preset`."""
    config = present(config)
    options = present(config.get("options", {}))
    _check_names(config, options)
    for name in ("ProjectionDataId", "ReconstructionDataId"):
        if name not in config:
            raise ValueError(f"The config needs {name}, the id of an ASTRA data object.")
    given = {name: options[label] for name, label in _LABELS.items() if label in options}
    for name in _SWITCHES:
        if str(given.get(name)).lower() in _TRUTH:
            given[name] = flag(_LABELS[name], given[name])
    if finds_bound := checks.is_auto(options.get("MaxConstraint")):
        options["MaxConstraint"] = math.inf  # This is none, until the survey has found one.
    labels = {**_LABELS, "max_value": "MaxConstraint"}
    settings = make_settings(given, preset, labels, finds_bound)
    if settings.relaxation != 1 and settings.solver != "sirt":
        warn(f"Relaxation has no effect on {preset}, which finds its own step lengths.")

    ids = {"sinogram": checks.count("ProjectionDataId", config["ProjectionDataId"], 0)}
    for option, array in ID_OPTIONS.items():
        if options.get(option, -1) != -1:  # ASTRA's own spelling of "none".
            ids[array] = checks.count(option, options[option], 0)
    numbers = bounds(options)
    for side in ("Min", "Max"):
        if f"{side.lower()}_value" in numbers and f"{side}MaskId" in options:
            raise ValueError(f"Give either {side}Constraint or {side}MaskId, not both.")
    cuda_options = {
        name.replace("GPUIndex", "GPUindex"): _cuda_option(name, options[name], default)
        for name, default in _CUDA_DEFAULTS.items()
        if options.get(name, default) != default
    }
    projector_id = config.get("ProjectorId", -1)
    return Request(
        settings,
        checks.count("ReconstructionDataId", config["ReconstructionDataId"], 0),
        None if projector_id == -1 else checks.count("ProjectorId", projector_id, 0),
        ids,
        numbers,
        cuda_options,
    )
