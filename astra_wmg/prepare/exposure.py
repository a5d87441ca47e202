"""Flats that were taken with another exposure than the views."""

import numpy as np

from ..runtime.notes import say
from ..runtime.vectors import Array, ratio
from .levels import edge_width

# Air that differs from the flats by less than this factor is left to the survey.
_SAME_EXPOSURE = 1.1
# Recorded times that differ by less than this share are the same.
_SAME_TIME = 1e-3
# These quantiles of the transmission stand for the densest part of the object, and for air.
_DENSEST = 0.02
_BRIGHTEST = 0.9
# Air is level if it varies across the detector by less than this share of the object's contrast.
_LEVEL = 0.05


def _shown_by_air(passed: Array) -> float | None:
    """Return the transmission at the detector's ends, if they show air.

    They do if both edges, and the columns a little further in, have one level, and if little else
    is brighter.
    """
    columns = passed.shape[-1]
    end, (low, high) = edge_width(columns), np.quantile(passed, [_DENSEST, _BRIGHTEST])
    firsts = 0, 3 * end, columns - 4 * end, columns - end
    if firsts[2] <= firsts[1]:
        return None
    air = np.array([np.median(passed[..., k : k + end], axis=(1, 2)) for k in firsts])
    level = float(np.median(air))
    even = np.ptp(np.median(air, axis=1)) < _LEVEL * (level - low)
    return level if even and high < _SAME_EXPOSURE * level and level > 0 else None


def relative_exposure(
    sample: Array, flat: Array, times: tuple[float | None, float | None]
) -> float:
    """Return the exposure of the views over that of the flats.

    The `sample` of the views and the `flat` have the dark subtracted. The ratio of their recorded
    `times` is taken if the brightest readings are nearer to it than to 1. Otherwise the air at
    both ends of the detector decides, if there is any.
    """
    recorded = times[0] / times[1] if times[0] and times[1] else 1.0
    if abs(recorded - 1) > _SAME_TIME:
        brightest = np.nanquantile(ratio(sample, flat), _BRIGHTEST)
        if brightest > 0 and abs(np.log(brightest / recorded)) <= abs(np.log(brightest)):
            say(
                "exposure",
                f"The views have {recorded:.3g} times the exposure of the flats, which are scaled "
                "to match.",
            )
            return recorded
        say(
            "exposure",
            f"The file gives the views {recorded:.3g} times the exposure of the flats, but they do "
            "not show that, so it is not applied.",
        )
    shown = _shown_by_air(ratio(np.nan_to_num(sample), np.nan_to_num(flat)))
    if not shown or 1 / _SAME_EXPOSURE < shown < _SAME_EXPOSURE:
        return 1.0
    say(
        "exposure",
        f"Air reads {shown:.3g} times as much in the views as in the flats, which are taken to "
        "have another exposure and are scaled to match.",
    )
    return shown
