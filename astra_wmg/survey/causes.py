"""Why an image misses its data: try each likely cause on a miniature, and name those that help."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy

from ..geometry.extent import Widths
from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..multigrid.binning import Binning
from ..multigrid.cycles.base import Cycle
from ..objective.bounds import Bounds
from ..objective.system import Tally
from ..runtime import status
from ..runtime.vectors import Array, ratio
from ..solvers.sirt import SIRT
from ..solvers.stopping import Stopping
from .miniature import Miniature
from .pyramid import Pyramid
from .trial import CLEARLY, FAR_BETTER, PRICE_OF_ROOM, margin_for

# The miniature has at most this many columns, in 2D and in 3D. Small errors need many.
_COLUMNS = {2: 160, 3: 56}
# A cause is named if it explains at least this share of what the best one does.
_NEARLY = 0.6
# It must also explain this share of the whole misfit, most of which binning hides.
_FAINTEST = 2e-3
# An image within the bounds is sought for this many steps.
_BOUNDED_STEPS = 20
_UNKNOWN = (
    "A trial on a binned scan finds no cause in the axis, the margin, the bounds, beam hardening "
    "or views that moved. Check the angles and the distances."
)
_CURES = {
    "axis": "a wrong rotation axis (use astra_wmg.align, or --centre)",
    "views": "views that moved (use astra_wmg.align with fit='views')",
    "hardening": "beam hardening (set {beam_hardening} to 'auto')",
    "margin": "matter outside the grid (widen {margin})",
    "limits": "bounds or a mask that cut the object (loosen them)",
}


def _power(misfit: Array) -> float:
    """Return the power of a misfit without its finest detail, which is mostly noise."""
    widths = (1, 0, 1, 0)[-misfit.ndim :]
    return float(np.square(scipy.ndimage.gaussian_filter(misfit, widths), dtype=float).mean())


def _less(misfit: Array, patterns: Array) -> Array:
    """Return what is left of a misfit when some patterns, along a last axis, are fitted to it."""
    amounts = np.linalg.lstsq(patterns.reshape(misfit.size, -1), misfit.ravel())[0]
    return misfit - (patterns @ amounts)[..., None]


def _cut_off(scan: Problem, steps: Sequence[Binning], miniature: Miniature, image: Array) -> float:
    """Return the power of the misfit within the bounds and the mask, from a free image on."""
    if not scan.bounded and scan.arrays.volume_mask is None:
        return 0.0
    mask, _, bounds = replace(scan, arrays=replace(scan.arrays, x0=None)).read_volume()

    def binned(values: Array) -> Array:
        values = reduce(lambda each, step: step.restrict(each), steps, values)
        widths = [
            ((wide - own) // 2,) * 2 for wide, own in zip(image.shape, values.shape, strict=False)
        ]
        return np.pad(values, widths, "edge") if values.ndim else values

    sides = (None if side is None else binned(side) for side in (bounds.lower, bounds.upper))
    system = replace(miniature.system, mask=None if mask is None else binned(mask))
    # Where views are missing, a free image passes a bound although another that fits does not.
    solver = SIRT(Cycle(system), Stopping(), 1.0, bounds := Bounds(*sides), momentum=True)
    solver.solve(miniature.data, _BOUNDED_STEPS, system.confine(bounds.clip(image.copy())))
    return _power(solver.misfit * (1 if system.weights is None else system.weights > 0))


def _gains(scan: Problem, margin: Widths) -> dict[str, float]:
    """Return the power of the misfit that each cause explains, or 0 if the trial rules it out."""
    geometry, pyramid = scan.geometry, Pyramid(scan, math.inf)
    binned = Miniature.of([pyramid], _COLUMNS[geometry.ndim], Tally(), roomy=True)
    own = binned.widened(margin)
    fit = own.solve()
    plain = _power(fit.misfit)
    limited = _cut_off(scan, pyramid.miniature(_COLUMNS[geometry.ndim])[0], own, fit.image)
    limits = {"limits": (limited - plain) * (FAR_BETTER * limited > plain)}
    if _NEARLY * limits["limits"] > plain:  # No other cause can explain nearly as much.
        return limits
    model, scale = own.data - fit.misfit, np.abs(own.data).max() or 1
    slopes, unit = np.gradient(model, axis=-2), model / scale
    # Only the part of a change that no image explains can lower the misfit.
    changes = own.solve(np.concatenate([slopes, unit**2, unit**3], axis=-1)).misfit
    others = tuple(axis for axis in range(model.ndim) if axis != geometry.ndim - 2)
    sums = ((slopes * each).sum(others, float, keepdims=True) for each in (fit.misfit, slopes))
    shifts = ratio(*sums)
    moved = own.solve((slopes * (shifts - shifts.mean())).astype(np.float32)).misfit
    roomy = binned.widened(tuple(map(max, margin_for(geometry, 2), margin)))
    left = {
        "axis": _less(fit.misfit, changes[..., :1]),
        "views": _less(fit.misfit, moved),
        "hardening": _less(fit.misfit, changes[..., 1:]),
        "margin": own.with_geometry(roomy.geometry).solve().misfit,
    }
    powers = {name: _power(each) for name, each in left.items()}
    powers["margin"] *= PRICE_OF_ROOM
    gains = {name: (plain - each) * (CLEARLY * each < plain) for name, each in powers.items()}
    return gains | limits


def misfit_warning(
    scan: Problem, index: int, margin: Widths, misfit: float, excess: float, settings: Settings
) -> str:
    """Return the warning for a solve that left an rms `misfit`.

    That is `excess` times what the noise explains. Of a stack, the slice `index` is asked.
    """
    status.stage("looking for the cause of the misfit")
    scan = scan.part(slice(index, index + 1)) if scan.slices else scan
    gains = _gains(scan.in_memory() if scan.geometry.ndim == 2 else scan, margin)
    if settings.margin == "auto" and not any(margin):  # The survey has found none to be needed.
        gains.pop("margin", None)
    least = max(_NEARLY * max(gains.values()), _FAINTEST * misfit**2)
    names = {name: settings.option(name) for name in ("beam_hardening", "margin")}
    ranked = sorted(gains, key=gains.__getitem__, reverse=True)
    causes = " or ".join(_CURES[name].format(**names) for name in ranked if gains[name] > least)
    why = f"A trial on a binned scan points to {causes}." if causes else _UNKNOWN
    return (
        f"The image misses the data by {excess:.1f} times what their noise explains, so it may be "
        f"blurred or streaked. {why}"
    )
