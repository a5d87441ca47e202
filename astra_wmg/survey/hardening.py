"""`BeamHardening`: find the curve under which the image's materials are most uniform.

With lambda fixed, the image is linear in the data. So the first three powers of a binned scan are
solved once, and any curve is then tried by mixing their images. The best mix has the least entropy
of grey values. That assumes uniform materials, so it is checked against the part of the data that
no image explains, which assumes nothing but is blind to a round object.

The image of a wedge is too smeared for that. If an upper bound is to be found too, the curve is
fitted along with it.
"""

import math
from dataclasses import replace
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
from .samples import Allowance, Sample, take_sample, telling_slices, widest_margin

# The binned scan has at most this many columns, with a 2D and with a 3D geometry.
_COLUMNS = {2: 160, 3: 80}
# Images are smoothed over this many pixels, so that noise does not blur their grey values.
_IMAGE_BLUR = 0.7
# Misfits are smoothed over this many readings, since those of hardening are broader than noise.
_MISFIT_BLUR = 2.0
# Grey values are counted in bins of this share of their root mean square.
_BIN = 0.02
# The search begins at the best of these weights of the second power.
_BENDS = np.concatenate([[0], np.geomspace(0.03, 10, 24)])
# A curve must lower the entropy by this much, or else the misfit clearly.
_LEAST_GAIN = 0.1
# A curve changes the misfit clearly from this factor.
_CLEARLY = 2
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
    """The step that undoes hardening, if any, with its reason and its cost in projections."""

    steps: tuple[Hardening, ...] = ()
    notes: tuple[Note, ...] = ()
    projections: float = 0.0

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


def _most_uniform(images: Array) -> tuple[Array, float]:
    """Return the rising mix of least entropy, and by how much it lowers that."""

    def cost(bends: Array) -> float:
        second, third = bends
        # Hardening never lets a longer path read higher, so the curve must bend upward.
        rises = second >= 0 and second + 2 * third >= 0
        return _entropy(images @ np.array([1, second, third])) if rises else math.inf

    start = min((np.array([bend, 0]) for bend in _BENDS), key=cost)
    simplex = start + (0.1 + 0.2 * start[0]) * np.array([[0, 0], [1, 0], [0, 1]])
    options = {"initial_simplex": simplex, "xatol": 3e-3}
    best = scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    return np.array([1, *best.x]), cost(np.zeros(2)) - best.fun


def _by_entropy(samples: list[Sample], margin: Widths, peak: float, tally: Tally) -> _Curve:
    solved = [_solved_powers(sample, margin, peak, tally) for sample in samples]
    data, images, misfits = (
        np.concatenate(each, dtype=float) for each in zip(*solved, strict=True)
    )
    mix, gain = _most_uniform(images)
    mix *= np.abs(data[:, 0]).sum() / (np.abs(data @ mix).sum() or 1)
    change = float(np.square(misfits @ mix).sum() / (np.square(misfits[:, 0]).sum() or 1))
    evidence = (
        f"The best curve lowers the entropy of the grey values by {gain:.2g}, and leaves "
        f"{change:.2g} times the misfit that no image explains."
    )
    if change > _CLEARLY:
        return _Curve(None, "the views agree better without a curve", evidence)
    if change <= 1 / _CLEARLY:
        return _Curve(mix, "", evidence)
    if gain < _LEAST_GAIN:
        return _Curve(None, "no curve makes the materials more uniform", evidence)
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


def _fitted(problem: Problem, settings: Settings, allowance: Allowance) -> Linearising:
    status.stage("fitting the beam hardening")
    is_stack, in_memory = (problem.slices or 1) > 1, allowance.whole or problem.geometry.ndim == 2
    problem = problem.in_memory() if in_memory and not is_stack else problem
    if (peak := max(over_rows(problem, _peak))) <= 0:
        return Linearising()
    parts, tally = [problem], Tally()
    if is_stack:
        parts = [problem.rows(slice(k, k + 1)) for k in telling_slices(problem, allowance.slices)]
    # A repair could take the disagreement of the views for a fault.
    plain = replace(settings, rings=False)
    samples = [take_sample(part, plain, in_memory, allowance.scratch) for part in parts]
    margin = widest_margin(samples, tally).value
    by_bound = settings.finds_bound and problem.geometry.limited_angle
    mix, remark, evidence = (_by_bound if by_bound else _by_entropy)(samples, margin, peak, tally)
    cost = tally.take() / (problem.slices or 1)
    if mix is None:
        note = Note("hardening", f"No beam hardening is corrected, since {remark}.", evidence)
        return Linearising((), (note,), cost)
    step = Hardening(tuple(float(f"{each:.6g}") for each in mix / peak ** np.arange(3)))
    listed = ",".join(f"{each:g}" for each in step.coefficients)
    headline = (
        f"Beam hardening is corrected, and the image's mean value is kept. Set "
        f"{settings.option('beam_hardening')} to {listed} to use this curve again.{remark}"
    )
    return Linearising((step,), (Note("hardening", headline, evidence),), cost)


def linearising(problem: Problem, settings: Settings, allowance: Allowance) -> Linearising:
    """Return what the option asks for: nothing, its own coefficients, or a fit."""
    if settings.beam_hardening and Hardening.topic in problem.readings.applied:
        raise ValueError(
            "The curve against beam hardening that the scan's file gives has been applied, and a "
            "second would correct too much. Give astra_wmg.read beam_hardening=False in order to "
            f"use another, or leave out {settings.option('beam_hardening')}."
        )
    if isinstance(settings.beam_hardening, tuple):
        return Linearising((Hardening(settings.beam_hardening),))
    return _fitted(problem, settings, allowance) if settings.beam_hardening else Linearising()
