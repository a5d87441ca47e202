"""What NXtomo and DXchange record of the detector and the stage."""

import warnings
from typing import Any

import numpy as np

from ..runtime.notes import say
from ..runtime.vectors import Array
from .description import Description
from .lengths import millimetres_in


def text_of(value: Any) -> str:
    """Return an attribute as text, however it was stored."""
    value = np.ravel(value)[0] if np.size(value) else ""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _numbers(dataset: Any) -> Array | None:
    if getattr(dataset, "dtype", np.dtype("O")).kind not in "buif" or not dataset.size:
        return None
    values = np.asarray(dataset[()], float).ravel()
    return values if np.isfinite(values).all() else None


def _lengths(dataset: Any) -> Array | None:
    """Return some lengths in mm, if they are numbers with a known unit."""
    if (values := _numbers(dataset)) is None:
        return None
    unit = text_of(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).strip().lower()
    if factor := millimetres_in(unit):
        return values * factor
    if values.any():
        say("unused", f"{dataset.name} is not used, since its unit {unit!a} is no known length.")
    return None


def _is_half_turn(dataset: Any) -> bool:
    values = _numbers(dataset)
    return values is not None and bool(np.isclose(np.abs(values[:, None]), [180, np.pi]).any())


def exchange_setup(file: Any) -> Description:
    """Read the size of a pixel at the sample from a DXchange file."""
    names = (
        "detector/actual_pixel_size_x",
        "detection_system/objective/resolution",
        "objective/resolution",
    )
    sizes = (_lengths(file.get(f"measurement/instrument/{name}")) for name in names)
    return Description(
        pixel_size=next(
            (float(each[0]) for each in sizes if each is not None and each[0] > 0), None
        )
    )


def nexus_setup(entry: Any, detector: Any, views: Array) -> Description:
    """Read the pitch, flips and translations. `views` says which frames are projections."""

    def pitch(axis: str) -> float | None:
        names = (entry, f"sample/{axis}_pixel_size"), (detector, f"{axis}_pixel_size")
        sizes = (_lengths(group.get(name)) for group, name in names)
        return next((float(each[0]) for each in sizes if each is not None and each[0] > 0), None)

    wide, tall = pitch("x"), pitch("y")
    flips = (_numbers(detector.get(f"{axis}_flipped")) for axis in "xy")
    sideways, upside_down = (each is not None and bool(each.any()) for each in flips)
    if sideways or upside_down:
        ways = ["left to right"] * sideways + ["top to bottom"] * upside_down
        say(
            "flip",
            f"The file says that the detector is flipped {' and '.join(ways)}. That is undone, so "
            "the volume is not mirrored.",
        )
    elif any(map(_is_half_turn, map((turns := detector.get("transformations", {})).get, turns))):
        warnings.warn(
            f"{turns.name} flips the detector, about axes whose meaning differs between writers. "
            "That is not applied, so the volume may be mirrored.",
            stacklevel=1,
        )
    moves = {
        name: _lengths(entry.get(f"sample/{name}")) for name in (f"{a}_translation" for a in "xyz")
    }
    return Description(
        pixel_size=wide,
        aspect=tall / wide if tall and wide else 1.0,
        reversed=sideways,
        mirror=(1 - 2 * sideways, 1 - 2 * upside_down),
        translations=tuple(
            (name, values[views])
            for name, values in moves.items()
            if values is not None and values.shape == views.shape and np.ptp(values[views]) > 0
        ),
    )
