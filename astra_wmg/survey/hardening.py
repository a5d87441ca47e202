"""`BeamHardening`: find the curve under which the image's materials are most uniform.

With lambda fixed, the image is linear in the data. So the first three powers of a binned scan are
solved once, and any curve is then tried by mixing their images. The best mix has the least entropy
of grey values. That assumes uniform materials, so it is checked against the part of the data that
no image explains, which assumes nothing but is blind to a round object.

The image of a wedge is too smeared for that. If an upper bound is to be found too, the curve is
fitted along with it.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ..geometry.extent import Widths, seen_by_all
from ..inputs.problem import Problem
from ..inputs.rows import Rows, over_rows
from ..inputs.settings import Settings
from ..objective.system import Tally
from ..runtime import status
from ..runtime.notes import Note
from ..runtime.vectors import Array
from ..scan.hardening import Hardening
from .bound import find_knee
from .miniature import Miniature
from .samples import Sample, widest_margin

# The binned scan has at most this many columns, with a 2D and with a 3D geometry.
_COLUMNS = {2: 160, 3: 80}
# Images are smoothed over this many pixels, so that noise does not blur their grey values.
_IMAGE_BLUR = 0.7
# Misfits are smoothed over this many readings, since those of hardening are broader than noise.
_MISFIT_BLUR = 2.0
# Grey values are counted in bins of this share of their root mean square.
_BIN = 0.02
# The search begins at one of these weights of the second power.
_BENDS = np.concatenate([[0], np.geomspace(0.03, 10, 24)])
# A curve must lower the entropy by this much, or else the misfit clearly.
_LEAST_GAIN = 0.1
# A curve changes the misfit clearly from this factor.
_CLEARLY = 2
# No spectrum's attenuation falls by more than this factor along the longest path.
_STEEPEST = 6
# A ray through air reads under this share of the peak.
_AIR = 0.1
_DOUBT = (
    " These data cannot tell cupping from a density that truly rises outward, so leave the option "
    "out if the object may be like that."
)


class _Powers(NamedTuple):
    """What belongs to each of the first three powers of the data, along a last axis."""

    data: Array
    images: Array
    misfits: Array


class _Curve(NamedTuple):
    """A mix of the powers with any doubt about it, or else None with the reason."""

    mix: Array | None
    remark: str
    evidence: str


class Linearising(NamedTuple):
    """The step that undoes hardening, if any, with its reason."""

    steps: tuple[Hardening, ...] = ()
    notes: tuple[Note, ...] = ()

    @property
    def reported(self) -> tuple[float, ...] | bool:
        """The value of the option that does the same again."""
        return self.steps[0].coefficients if self.steps else False


def _solved_powers(sample: Sample, margin: Widths, peak: float, tally: Tally) -> _Powers:
    """Solve the powers of a binned scan, which is first divided by its `peak`."""
    miniature = Miniature.of([sample.pyramid], _COLUMNS[len(margin)], tally).widened(margin)
    powers = np.concatenate([(miniature.data / np.float32(peak)) ** k for k in (1, 2, 3)], axis=-1)
    fit, geometry = miniature.solve(powers), miniature.geometry
    images, misfits = (
        scipy.ndimage.gaussian_filter(each, (blur,) * geometry.ndim + (0,), mode="nearest")
        for each, blur in ((fit.image, _IMAGE_BLUR), (fit.misfit, _MISFIT_BLUR))
    )
    return _Powers(powers.reshape(-1, 3), images[seen_by_all(geometry)], misfits.reshape(-1, 3))


def _entropy(values: Array) -> float:
    """Return the entropy of grey values at any scale. Each is shared between two bins."""
    places = values / (_BIN * np.sqrt(np.square(values).mean()) or 1)
    places -= np.floor(places.min())
    low = places.astype(int)
    counts = np.append(np.bincount(low, 1 - (places - low)), 0)
    counts[1:] += np.bincount(low, places - low)
    return float(scipy.stats.entropy(counts))


def _slopes(mix: Array, values: Array | float) -> Array:
    """Return the slope of a curve at some data, which are divided by their peak."""
    return np.polynomial.polynomial.polyval(values, mix * [1, 2, 3])


def _most_uniform(images: Array, reach: float) -> tuple[Array, float]:
    """Return the mix of least entropy that rises up to `reach`, and by how much it lowers that."""

    def cost(bends: Array) -> float:
        second, third = (mix := np.array([1, *bends]))[1:]
        # Hardening never lets a longer path read higher, so the curve must bend upward.
        rises = second >= 0 and second + 2 * third >= 0 and _slopes(mix, reach) > 0
        return _entropy(images @ mix) if rises else math.inf

    # A steep enough curve makes any image look uniform, by darkening all but its densest part. So
    # the search begins in the first dip that is worth having.
    costs = np.array([cost(np.array([bend, 0])) for bend in _BENDS])
    is_dip = (np.diff(costs, append=math.inf) > 0) & (costs < costs[0] - _LEAST_GAIN)
    start = np.array([_BENDS[is_dip.argmax() if is_dip.any() else costs.argmin()], 0])
    simplex = start + (0.1 + 0.2 * start[0]) * np.array([[0, 0], [1, 0], [0, 1]])
    options = {"initial_simplex": simplex, "xatol": 3e-3}
    best = scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    return np.array([1, *best.x]), cost(np.zeros(2)) - best.fun


def _by_entropy(
    samples: list[Sample], margin: Widths, peak: float, highest: float, is_asked: bool, tally: Tally
) -> _Curve:
    """Fit the curve that makes the materials most uniform, and put it on trial.

    A curve that clearly lowers the misfit is proven. One that leaves it alone, as for a round
    object, is taken only if it `is_asked` for and the detector sees the whole object. No curve is
    taken that bends more than a spectrum can.
    """
    solved = [_solved_powers(sample, margin, peak, tally) for sample in samples]
    data, images, misfits = (
        np.concatenate(each, dtype=float) for each in zip(*solved, strict=True)
    )
    mix, gain = _most_uniform(images, highest / peak)
    if _slopes(mix, 1) > _STEEPEST:  # Such a curve flattens rings and streaks in the air, too.
        mix, gain = _most_uniform(images[images[:, 0] > _AIR * images[:, 0].max()], highest / peak)
    # The misfit is measured in the unit of the readings, so that no curve wins by squeezing them.
    left = misfits @ mix / _slopes(mix, data[:, 0].clip(0))
    change = float(np.square(left).sum() / (np.square(misfits[:, 0]).sum() or 1))
    evidence = (
        f"The best curve lowers the entropy of the grey values by {gain:.2g}, and leaves "
        f"{change:.2g} times the misfit that no image explains."
    )
    if _slopes(mix, 1) > _STEEPEST:
        return _Curve(None, "no spectrum would bend the data as far as the best curve", evidence)
    mix *= np.abs(data[:, 0]).sum() / (np.abs(data @ mix).sum() or 1)
    if change * _CLEARLY <= 1:
        return _Curve(mix, "", evidence)
    if change > _CLEARLY or not is_asked:
        return _Curve(None, "the views agree no better with a curve", evidence)
    if gain < _LEAST_GAIN:
        return _Curve(None, "no curve makes the materials more uniform", evidence)
    if data[:, 0].min() > _AIR:
        return _Curve(None, "the detector cuts the object off, which causes cupping too", evidence)
    return _Curve(mix, _DOUBT, evidence)


def _by_bound(samples: list[Sample], margin: Widths, peak: float, tally: Tally) -> _Curve:
    """Fit the curve under which the lowest upper bound explains the data."""
    if not (knee := find_knee(samples, margin, tally, peak)):
        return _Curve(None, "the data show no material", "")
    evidence = (
        f"For images between 0 and {knee.level:.4g}, the best curve leaves {knee.change:.2g} times "
        "the misfit of the data as they are."
    )
    if knee.change > 1 / _CLEARLY:
        return _Curve(None, "no curve lets a bounded image explain the data better", evidence)
    return _Curve(knee.mix, _DOUBT, evidence)


def _peak(block: Rows) -> float:
    return float(block.values.max())


def fitted_curve(
    problem: Problem, samples: list[Sample], settings: Settings, tally: Tally
) -> Linearising:
    """Return the curve for a scan, from samples whose faults have been repaired."""
    status.stage("fitting the beam hardening")
    if (peak := max(max(over_rows(each.pyramid.scan, _peak)) for each in samples)) <= 0:
        return Linearising()
    # The curve comes before the repairs, so it must also take the readings that those leave out.
    highest, margin = max(over_rows(problem, _peak)), widest_margin(samples, tally).value
    by_bound = settings.finds_bound and problem.geometry.limited_angle
    if by_bound:
        mix, remark, evidence = _by_bound(samples, margin, peak := highest, tally)
    else:
        is_asked = settings.beam_hardening == "auto"
        mix, remark, evidence = _by_entropy(samples, margin, peak, highest, is_asked, tally)
    if mix is None:
        note = Note("hardening", f"No beam hardening is corrected, since {remark}.", evidence)
        return Linearising((), (note,))
    step = Hardening(tuple(float(f"{each:.6g}") for each in mix / peak ** np.arange(3)))
    listed = ",".join(f"{each:g}" for each in step.coefficients)
    headline = (
        f"Beam hardening is corrected, and the image's mean value is kept. Set "
        f"{settings.option('beam_hardening')} to {listed} to use this curve again, or to "
        f"false to do without.{remark}"
    )
    return Linearising((step,), (Note("hardening", headline, evidence),))


def given_curve(problem: Problem, settings: Settings) -> Linearising:
    """Return the option's own coefficients, if it has any. Refuse a second curve for one scan."""
    if settings.beam_hardening not in (None, False, "proven") and is_linearised(problem):
        raise ValueError(
            "The curve against beam hardening that the scan's file gives has been applied, and a "
            "second would correct too much. Give astra_wmg.read beam_hardening=False in order to "
            f"use another, or leave out {settings.option('beam_hardening')}."
        )
    given = settings.beam_hardening
    return Linearising((Hardening(given),) if isinstance(given, tuple) else ())


def is_linearised(problem: Problem) -> bool:
    """Say whether a curve has been applied to a scan."""
    return Hardening.topic in problem.readings.applied
